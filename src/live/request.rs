//! What callers tell the service.

use std::sync::Arc;

use crate::model::{Network, Node, Task, Workflow};
use crate::planner::Options;

/// The tenant of whoever names none.
pub const DEFAULT_TENANT: &str = "default";

/// How a workflow's front end decides when to start a task.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Pace {
    /// It follows the edges and `waitsFor` of the plan. Nothing is released; its room is kept for it
    /// unless it is contended. The first time it asks about a task, this turns into `Released`.
    #[default]
    Plan,
    /// It starts every task that is released, and no other.
    Released,
    /// The same, but only tasks that it has asked for are released: those whose pods exist.
    Requested,
}

#[derive(Debug, Clone, PartialEq)]
pub struct Submission {
    /// Its name is the key.
    pub workflow: Workflow,
    pub options: Options,
    /// Seconds that the search for one plan may take.
    pub time_budget: Option<f64>,
    pub pace: Pace,
    /// Tenants share the cluster fairly, and each learns from its own tasks.
    pub tenant: Arc<str>,
    /// Within a tenant, the higher goes first.
    pub priority: i32,
    /// Whether a task may be given less memory than it asks for.
    pub sizes_memory: bool,
    /// Who may speak for the workflow, such as a Kubernetes namespace. Only stored and returned.
    pub owner: String,
    /// One for each task in order, or none at all. Only stored and returned.
    pub commands: Vec<String>,
    /// What its reader assumed. Shown with the plan, and no part of what a retry must repeat.
    pub warnings: Vec<String>,
}

impl Submission {
    pub fn new(workflow: Workflow) -> Self {
        Self {
            workflow,
            options: Options::default(),
            time_budget: None,
            pace: Pace::default(),
            tenant: DEFAULT_TENANT.into(),
            priority: 0,
            sizes_memory: false,
            owner: String::new(),
            commands: Vec::new(),
            warnings: Vec::new(),
        }
    }
}

/// More tasks for a workflow. Tasks and edges that it already has are passed over.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Addition {
    pub tasks: Vec<Task>,
    /// One for each of `tasks` in order, or none at all.
    pub commands: Vec<String>,
    /// `(from, to, bytes)`, between old and new tasks alike. No consumer may have started.
    pub edges: Vec<(String, String, u64)>,
}

/// What a task really asks for, now that its pod or job exists.
#[derive(Debug, Clone, PartialEq)]
pub struct Amendment {
    /// Replaces the task with the same id.
    pub task: Task,
    /// Whether it would be retried after a kill for memory, which sizing needs.
    pub may_be_sized: bool,
}

/// Where a task is released without waiting for its turn.
#[derive(Debug, Clone, Copy)]
pub enum Shortcut<'a> {
    /// Others have been evicted there for it, so it need not have room yet.
    Preempted(&'a str),
    /// The largest of these that has room. A task that fits no node takes the whole of one.
    FreeRoom(&'a [&'a str]),
}

#[derive(Debug, Clone, Default, PartialEq)]
pub struct NodeUpdate {
    /// Their resources are what dagstow's tasks may use, so less whatever others occupy.
    pub upsert: Vec<Node>,
    /// Names that are unknown or also in `upsert` are passed over, so an update can be repeated.
    pub remove: Vec<String>,
    /// Also removes every node that is not in `upsert`.
    pub resync: bool,
    pub network: Option<Network>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Outcome {
    Running,
    Succeeded,
    /// The task is placed again.
    Failed,
    /// The task is placed again, with more memory.
    OutOfMemory,
    /// The task will never run, but its children may.
    Skipped,
    /// The task has failed for good, and its descendants are cancelled.
    Abandoned,
}

#[derive(Debug, Clone, PartialEq)]
pub struct Report {
    pub task: String,
    pub outcome: Outcome,
    /// Where the task really runs or ran, if known.
    pub node: Option<String>,
    /// The attempt that its placement named. With it, a late report is never mistaken for news.
    pub attempt: Option<u32>,
    /// The most memory that the attempt used.
    pub peak_bytes: Option<u64>,
    /// The memory that it had, where the front end chose that.
    pub given_bytes: Option<u64>,
    /// How long it ran. Otherwise the time between its two reports counts.
    pub seconds: Option<f64>,
    /// It announces a start, and is void unless the release still holds.
    pub only_if_released: bool,
}

impl Report {
    pub fn new(task: impl Into<String>, outcome: Outcome) -> Self {
        Self {
            task: task.into(),
            outcome,
            node: None,
            attempt: None,
            peak_bytes: None,
            given_bytes: None,
            seconds: None,
            only_if_released: false,
        }
    }
}

/// What became of a batch of reports.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Receipt {
    pub applied: usize,
    /// Duplicates, and reports that events have overtaken.
    pub ignored: usize,
    /// What could not be taken as it was said.
    pub warnings: Vec<String>,
}
