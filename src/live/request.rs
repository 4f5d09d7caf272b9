//! What callers tell the service.

use crate::model::{Network, Node, Task, Workflow};
use crate::planner::Options;

/// How a workflow's front end decides when to start a task.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Pace {
    /// It follows the edges and `waitsFor` of the plan. Nothing is released, and so nothing keeps
    /// other workflows away. The first time it asks about a task, this turns into `Released`.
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

#[derive(Debug, Clone, Default, PartialEq)]
pub struct NodeUpdate {
    /// Memory and cores are what dagstow's tasks may use, so less whatever others occupy.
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
}

impl Report {
    pub fn new(task: impl Into<String>, outcome: Outcome) -> Self {
        Self { task: task.into(), outcome, node: None, attempt: None }
    }
}

/// What became of a batch of reports.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Receipt {
    pub applied: usize,
    /// Duplicates, and reports that events have overtaken.
    pub ignored: usize,
}
