//! Runs a workflow on Slurm through the service.
//!
//! The service releases a task once its parents have succeeded and its node has room, and only then
//! does it become a job. So jobs need no dependencies, and the queue holds few of them.
//!
//! The runner keeps nothing that it could lose. In every round it compares the service's placements
//! with Slurm's jobs, which name their task in their comment, and mends the differences.

mod commands;
mod decide;
mod folder;
mod load;
mod queue;
mod runner;
mod service;
mod workload;

pub use runner::run;

use std::collections::BTreeMap;
use std::io;
use std::path::PathBuf;
use std::time::Duration;

use tonic::{Code, Status};

use crate::formats::FormatError;
use crate::model::{Cores, DisplayBytes};
use crate::proto;

pub struct Settings {
    /// The workflow's key in the service.
    pub name: String,
    pub options: proto::PlanOptions,
    /// The most jobs in the queue at once, pending or running.
    pub max_jobs: usize,
    /// How often a task is tried again after it ran out of memory or lost its node.
    pub retries: usize,
    pub poll: Duration,
    /// Empty means all.
    pub partitions: Vec<String>,
    /// Offers the service whole nodes, so that jobs queue behind those of others.
    pub ignore_load: bool,
    pub speeds: BTreeMap<String, f64>,
    pub bandwidth: Option<f64>,
    /// Every run gets a folder in this one.
    pub log_dir: PathBuf,
    pub sbatch_options: Vec<String>,
}

#[derive(Debug, thiserror::Error)]
pub enum RunError {
    #[error("cannot run {program}: {error}")]
    Spawn { program: &'static str, error: io::Error },
    #[error("{program} failed: {message}")]
    Command { program: &'static str, message: String },
    #[error("{}", .0.message())]
    Service(#[from] Status),
    #[error("{}: {error}", .path.display())]
    Folder { path: PathBuf, error: io::Error },
    #[error(transparent)]
    Format(#[from] FormatError),
    #[error("task {task:?} (memory {memory}, cores {cores}) fits no Slurm node that it may use")]
    TooLarge { task: String, memory: DisplayBytes, cores: Cores },
    #[error("the service no longer has workflow {0:?}, so its jobs were cancelled")]
    Deleted(String),
    #[error("failed: {tasks}; never ran: {cancelled}; logs: {}", .logs.display())]
    Failed { tasks: String, cancelled: i32, logs: PathBuf },
}

impl RunError {
    /// Whether the next round may well go better.
    fn is_passing(&self) -> bool {
        /// What sbatch says of a full queue or a controller out of reach, in lower case.
        const PASSING: [&str; 7] = [
            "temporarily",
            "maxsubmit",
            "grpsubmit",
            "timed out",
            "unable to contact",
            "zero bytes",
            "not available (down",
        ];
        match self {
            Self::Command { program: "sbatch", message } => {
                PASSING.iter().any(|sign| message.to_lowercase().contains(sign))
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
