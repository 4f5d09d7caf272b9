use std::io;
use std::path::PathBuf;

use tonic::{Code, Status};

use crate::formats::FormatError;

#[derive(Debug, thiserror::Error)]
pub enum RunError {
    #[error("cannot run {program}: {error}")]
    Spawn { program: &'static str, error: io::Error },
    #[error("{program} failed: {message}")]
    Command { program: &'static str, message: String },
    #[error("sbatch refused task {task:?}: {message}; earlier jobs go on, and a rerun resumes")]
    Refused { task: String, message: String },
    #[error("{}", .0.message())]
    Service(#[from] Status),
    #[error("the private service does not start; see {}", .log.display())]
    PrivateService { log: PathBuf },
    #[error("{}: {error}", .path.display())]
    Folder { path: PathBuf, error: io::Error },
    #[error(transparent)]
    Format(#[from] FormatError),
    #[error("task {task:?} ({demand}) fits no Slurm node that it may use")]
    TooLarge { task: String, demand: String },
    #[error(
        "the service has a workflow {0:?} from another user, file or folder; use --name, or delete it"
    )]
    NameTaken(String),
    #[error(
        "a run of dagstow 0.1 still has jobs ({}). To continue it, start its service first; \
         to end it, use scancel; to run this workflow beside it, use --fresh", .logs.display()
    )]
    LegacyRun { logs: PathBuf },
    #[error("the service no longer has workflow {0:?}, so its jobs were cancelled")]
    Deleted(String),
    #[error("failed: {tasks}; never ran: {cancelled}; logs: {}", .logs.display())]
    Failed { tasks: String, cancelled: usize, logs: PathBuf },
}

impl RunError {
    /// For `map_err`.
    pub(super) fn at(path: impl Into<PathBuf>) -> impl FnOnce(io::Error) -> Self {
        |error| Self::Folder { path: path.into(), error }
    }

    /// Whether the next round may well go better.
    pub(super) fn is_passing(&self) -> bool {
        const OUT_OF_REACH: [&str; 4] =
            ["timed out", "unable to contact", "zero bytes", "not available (down"];
        match self {
            Self::Command { program: "sbatch", .. } => {
                self.is_full_queue() || self.sbatch_says(&OUT_OF_REACH)
            }
            Self::Command { .. } => true,
            Self::Service(status) => matches!(
                status.code(),
                Code::Unavailable
                    | Code::Unknown
                    | Code::Cancelled
                    | Code::DeadlineExceeded
                    | Code::ResourceExhausted
            ),
            _ => false,
        }
    }

    pub(super) fn is_full_queue(&self) -> bool {
        self.sbatch_says(&["temporarily", "maxsubmit", "grpsubmit"])
    }

    /// `signs` are in lower case.
    pub(super) fn sbatch_says(&self, signs: &[&str]) -> bool {
        let Self::Command { program: "sbatch", message } = self else { return false };
        signs.iter().any(|sign| message.to_lowercase().contains(sign))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_full_queue_is_waited_out_but_a_bad_account_is_not() {
        let passes = |said: &str| {
            RunError::Command { program: "sbatch", message: said.to_owned() }.is_passing()
        };
        assert!(passes("Batch job submission failed: Resource temporarily unavailable"));
        assert!(passes("sbatch: error: QOSMaxSubmitJobPerUserLimit"));
        assert!(!passes("Invalid account or account/partition combination specified"));
    }
}
