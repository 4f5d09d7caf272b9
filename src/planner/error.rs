use super::Violation;
use crate::model::InputError;

/// Why there is no plan.
#[derive(Debug, Clone, PartialEq, thiserror::Error)]
pub enum PlanError {
    #[error(transparent)]
    Input(#[from] InputError),
    #[error("no plan can exist: task {task:?} {reason}")]
    Impossible { task: String, reason: String },
    #[error("no plan was found, though one may exist: {0}")]
    NotFound(String),
    #[error("planning was cancelled")]
    Cancelled,
    #[error("the verifier rejected the planner's result, which is a bug in dagstow: {0}")]
    Unsound(Violation),
}
