//! Everything that survives a crash. Parts are shared between snapshots until they change.

mod pages;
mod revision;
mod row;
mod run;
mod snapshot;
mod spec;

pub use pages::Pages;
pub use revision::{Cause, Move, Revision};
pub use row::{Row, TaskState};
pub use run::{Agenda, Contention, Forecast, Head, Run, Span};
pub use snapshot::{Inventory, Snapshot, changes};
pub use spec::{Edit, Spec};

/// The name of a node, a workflow or a tenant.
pub type Name = std::sync::Arc<str>;
/// Tells workflows apart, even two that had the same name.
pub type Serial = u64;
