//! The history of a plan.

use super::Name;

/// Why a task changed node or must run again.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Cause {
    /// It is new to the workflow.
    Added,
    NodeLost,
    /// Its node is cordoned, or no longer admits it or has room for it.
    NodeChanged,
    Failed,
    OutOfMemory,
    /// It had succeeded, but its output was only in memory that is gone.
    DataLost,
    /// The front end started it elsewhere, pinned it elsewhere, or was not offered its node.
    FrontEnd,
    /// The workflow ends sooner this way.
    Rebalanced,
}

#[derive(Debug, Clone, PartialEq)]
pub struct Move {
    pub task: String,
    pub from: Option<Name>,
    pub to: Name,
    pub cause: Cause,
}

/// One change of a workflow's plan.
#[derive(Debug, Clone, PartialEq)]
pub struct Revision {
    /// Counts from 1.
    pub number: u64,
    /// Seconds since the Unix epoch.
    pub at: f64,
    /// What happened, in words.
    pub reason: String,
    /// Empty for a first plan.
    pub moves: Vec<Move>,
}
