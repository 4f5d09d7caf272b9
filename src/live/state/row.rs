//! The plan for one task, and its progress.

use super::Name;
use super::revision::Cause;
use crate::model::TaskId;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum TaskState {
    #[default]
    Pending,
    /// It may start, and its room is held for it.
    Released,
    Running,
    Succeeded,
    Skipped,
    /// It failed for good.
    Abandoned,
    /// An ancestor was abandoned.
    Cancelled,
}

impl TaskState {
    pub const ALL: [Self; 7] = [
        Self::Pending,
        Self::Released,
        Self::Running,
        Self::Succeeded,
        Self::Skipped,
        Self::Abandoned,
        Self::Cancelled,
    ];

    /// Whether the task takes up room on its node.
    pub fn is_in_flight(self) -> bool {
        matches!(self, Self::Released | Self::Running)
    }

    /// Whether nothing waits for the task any more.
    pub fn is_over(self) -> bool {
        self != Self::Pending && !self.is_in_flight()
    }
}

#[derive(Debug, Clone, Default, PartialEq)]
pub struct Row {
    pub state: TaskState,
    /// Only advice while a task that is placed late is pending.
    pub node: Option<Name>,
    /// Orders the pending tasks so that running them one by one fits every node.
    pub position: u32,
    pub waits: Box<[TaskId]>,
    /// Seconds from the workflow's origin: planned at first, and then as observed.
    pub start: f64,
    pub finish: f64,
    /// The two as they stood before its first attempt.
    pub planned: Option<[f32; 2]>,
    /// Attempts before the current one.
    pub retries: u32,
    /// Memory beyond the task's own, after it was killed for lack of it.
    pub extra_memory: u64,
    /// Less memory than its own, which sizing gave this attempt.
    pub sized_memory: Option<u64>,
    /// The front end could not retry it after a kill, so it is never sized.
    pub keeps_request: bool,
    /// It fits no node. It has none, and neither it nor its descendants are planned.
    pub unplaceable: bool,
    pub pinned: bool,
    /// The front end has not asked for it, or did not use its release. Under [`Pace::Requested`] it
    /// is then not released, and otherwise only after all other tasks.
    ///
    /// [`Pace::Requested`]: crate::live::Pace::Requested
    pub dormant: bool,
    /// When its lease began or, while it is dormant, when that ran out.
    pub leased_at: Option<f64>,
    /// The workflow's clock when the task came to its node, and when it succeeded.
    pub arrived: u64,
    pub ended: u64,
    /// Why the task awaits a new place.
    pub displaced: Option<Cause>,
    /// The revision that was current when the task last changed.
    pub touched: u64,
}

impl Row {
    /// Whether a front end would see no difference, planned times aside.
    pub fn looks_like(&self, other: &Self) -> bool {
        (self.state, &self.node, &self.waits, self.retries, self.pinned, self.sized_memory)
            == (
                other.state,
                &other.node,
                &other.waits,
                other.retries,
                other.pinned,
                other.sized_memory,
            )
    }
}
