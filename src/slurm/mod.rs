//! Runs a workflow on Slurm, with the service as its planner and its memory of earlier runs.
//!
//! Jobs join the queue early, with dependencies, so that Slurm starts each without the runner's
//! help, and keeps every node within its memory. The runner pins a job only where the service
//! knows a faster node whose room is free (`pins`). Where Slurm counts no memory, or the user asks
//! for it, a task instead becomes a job only when the service releases it, and is always pinned.
//!
//! The runner keeps nothing that it could lose. Jobs name their task in their comment (`queue`),
//! and leave their exit status in the run's folder (`folder`). `runner` has the steps of a round.

mod accounts;
mod batch;
mod cluster;
mod commands;
mod ends;
mod error;
mod folder;
mod given;
mod legacy;
mod load;
mod pace;
mod pins;
mod private;
mod progress;
mod queue;
mod record;
mod released;
mod report;
mod run;
mod runner;
mod service;
mod settings;
mod sizing;
mod submitter;
mod tracker;
mod workload;

pub use cluster::Cluster;
pub use error::RunError;
pub use private::{PrivateService, is_own_listener};
pub use run::cancel;
pub use runner::run;
pub use settings::{Pin, Settings};
