use crate::model::InputError;

/// Why a call was refused. A refused call has changed nothing.
#[derive(Debug, Clone, PartialEq, thiserror::Error)]
pub enum LiveError {
    #[error(transparent)]
    Input(#[from] InputError),
    #[error("there is no workflow {0:?}")]
    UnknownWorkflow(String),
    #[error("workflow {workflow:?} has no task {task:?}")]
    UnknownTask { workflow: String, task: String },
    /// The name is taken by something with other content.
    #[error("{kind} {name:?} already exists, and differs from this one")]
    Conflict { kind: &'static str, name: String },
    #[error("task {task:?} {reason}")]
    Precondition { task: String, reason: String },
    #[error("the limit of {limit} {what} is reached")]
    Limit { what: &'static str, limit: usize },
    #[error("the state could not be stored: {0}")]
    Store(String),
    #[error("the state directory {directory:?} cannot be used: {reason}")]
    StateDir { directory: std::path::PathBuf, reason: String },
    #[error("the service is shutting down")]
    Closed,
    #[error("the call crashed, which is a bug in dagstow; nothing was changed")]
    Crashed,
}
