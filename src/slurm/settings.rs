use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::Duration;

use crate::proto;

pub struct Settings {
    /// The workflow's key in the service.
    pub name: String,
    /// The workflow's file.
    pub file: PathBuf,
    pub tenant: String,
    pub options: proto::PlanOptions,
    /// Runs every task, whatever has succeeded before.
    pub fresh: bool,
    pub pin: Pin,
    /// The most jobs in the queue at once, pending or running.
    pub max_jobs: usize,
    /// How often a task is tried again after it ran out of memory or time, or lost its node.
    pub retries: usize,
    /// The longest pause between two looks at the queue.
    pub poll: Duration,
    /// Empty leaves the choice to the options of sbatch, and then to Slurm's default.
    pub partitions: Vec<String>,
    /// Offers the service whole nodes, whatever others have of them.
    pub ignore_load: bool,
    pub speeds: BTreeMap<String, f64>,
    pub bandwidth: Option<f64>,
    /// Every run gets a folder in this one.
    pub log_dir: PathBuf,
    pub sbatch_options: Vec<String>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Pin {
    /// Where a faster node has room now, and always if Slurm counts no memory
    Auto,
    /// For nodes of your own: a task becomes a job when its node has room
    Always,
    /// Slurm chooses every node
    Never,
}
