//! The inventory, the submitted workflows and their progress. Knows nothing of gRPC or Kubernetes.
//!
//! Each folder builds only on those before it:
//!
//! | folder | job |
//! |---|---|
//! | `state` | The [`Snapshot`]: everything that must survive a crash. Immutable, and cheap to clone. |
//! | `ledger` | Who takes up what on each node, derived from the snapshot. |
//! | `cache` | The working copy of both, which every change goes through. |
//! | `safety` | Why no workflow deadlocks, and why followers of plans stay safe. |
//! | `planning` | Jobs that make and repair plans, without holding up the engine. |
//! | `dispatch` | The cycle that releases tasks, and the policy that says whose turn it is. |
//! | `engine` | The state machine: each event changes the cache, and a cycle follows. |
//! | `view` | What a snapshot tells its readers. |
//! | `store`, `handle` | Durability, and [`Live`], which threads share. |
//!
//! docs/live.md explains the rules.

mod cache;
mod dispatch;
mod engine;
mod error;
mod estimate;
mod handle;
mod ledger;
mod order;
mod planning;
mod request;
mod safety;
mod settings;
mod state;
pub mod store;
#[cfg(test)]
mod tests;
mod view;

pub use engine::Engine;
pub use error::LiveError;
pub use handle::{Clock, Live, Target};
pub use request::{
    Addition, Amendment, DEFAULT_TENANT, NodeUpdate, Outcome, Pace, Report, Shortcut, Submission,
};
pub use settings::Settings;
pub use state::{Cause, Move, Name, Revision, Run, Snapshot, TaskState};
#[cfg(fuzzing)]
pub use store::fuzz_store;
pub use view::{
    Answer, Changes, KindSummary, NodeUsage, Phase, Placement, PlanView, SpeedSummary, Summary,
};
