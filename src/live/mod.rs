//! The inventory, the submitted workflows and their progress. Knows nothing of gRPC or Kubernetes.
//!
//! - A [`Snapshot`] is everything that must survive a crash. It is immutable, cheap to clone, and
//!   answers every question about workflows.
//! - The `Engine` turns one snapshot into the next. It is a single-threaded state machine that is
//!   told the time, and keeps a `Ledger` of the room on each node.
//! - A `Job` is planning that the engine wants done. It runs without the engine.
//! - [`Live`] is the blocking, thread-safe handle that wires these to a store: it changes the
//!   engine, stores the difference between two snapshots, and only then shows the new one.
//!
//! docs/live.md explains the rules.

mod engine;
mod error;
mod handle;
mod job;
mod ledger;
mod order;
mod pages;
mod peaks;
mod request;
mod residual;
mod settings;
mod state;
mod store;
#[cfg(test)]
mod tests;
mod usage;
mod view;
mod waits;

pub use engine::Counters;
pub use engine::Engine;
pub use error::LiveError;
pub use handle::{Live, now};
pub use request::{Addition, NodeUpdate, Outcome, Pace, Receipt, Report, Submission};
pub use settings::Settings;
pub use state::{Cause, Move, Name, Revision, Run, Snapshot, TaskState};
pub use usage::NodeUsage;
pub use view::{Answer, Changes, Phase, Placement, PlanView, Summary};
