//! Everything that survives a crash. Parts are shared between snapshots until they change.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::pages::Pages;
use super::{LiveError, Pace, Submission};
use crate::model::{Constraints, Model, Network, Node, Storage, TaskId, Workflow};

/// The name of a node or a workflow.
pub type Name = Arc<str>;
/// Tells workflows apart, even two that had the same name.
pub type Serial = u64;

/// The whole state at one moment.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Snapshot {
    pub(super) inventory: Arc<Inventory>,
    pub(super) runs: BTreeMap<Serial, Arc<Run>>,
    pub(super) names: Arc<BTreeMap<Name, Serial>>,
    pub(super) last_serial: Serial,
}

#[derive(Debug, Clone, PartialEq)]
pub struct Inventory {
    pub nodes: BTreeMap<Name, Arc<Node>>,
    pub network: Network,
}

impl Default for Inventory {
    fn default() -> Self {
        const GIGABIT: f64 = 125e6;
        Self { nodes: BTreeMap::new(), network: Network::uniform(GIGABIT) }
    }
}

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

/// A workflow as it was described, with what was added since.
#[derive(Debug, PartialEq)]
pub struct Spec {
    pub submission: Submission,
    /// How many tasks were there at first.
    pub submitted_tasks: usize,
    by_id: Vec<TaskId>,
}

impl Spec {
    pub fn new(submission: Submission, submitted_tasks: usize) -> Self {
        let workflow = &submission.workflow;
        let mut by_id: Vec<_> = workflow.dag().tasks().collect();
        by_id.sort_unstable_by_key(|&task| &workflow.task(task).id);
        Self { submission, submitted_tasks, by_id }
    }

    pub fn find(&self, id: &str) -> Option<TaskId> {
        let id_of = |&task: &TaskId| self.submission.workflow.task(task).id.as_str();
        self.by_id.binary_search_by_key(&id, id_of).ok().map(|at| self.by_id[at])
    }
}

/// The plan for one task, and its progress.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Row {
    pub state: TaskState,
    pub node: Option<Name>,
    /// Orders the pending tasks so that running them one by one fits every node.
    pub position: u32,
    pub waits: Box<[TaskId]>,
    /// Seconds from the workflow's origin: planned at first, and then as observed.
    pub start: f64,
    pub finish: f64,
    /// Attempts before the current one.
    pub retries: u32,
    /// Memory beyond the task's own, after it was killed for lack of it.
    pub extra_memory: u64,
    pub pinned: bool,
    /// Not to be released until the front end asks for it.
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
        (self.state, &self.node, &self.waits, self.retries, self.pinned)
            == (other.state, &other.node, &other.waits, other.retries, other.pinned)
    }
}

/// Planning that a workflow is owed.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Agenda {
    /// Counts the calls for planning, and those that a finished job had seen.
    pub asked: u64,
    pub answered: u64,
    /// The plan may no longer be valid.
    pub broken: bool,
    /// A better plan may exist.
    pub review: bool,
    pub reasons: Vec<String>,
}

/// The small part of a workflow's state, which is stored whole whenever it changes.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Head {
    pub pace: Pace,
    pub submitted_at: f64,
    pub finished_at: Option<f64>,
    /// The time that the rows count from. It follows the clock until a task has `begun`.
    pub origin: f64,
    pub begun: bool,
    /// How far behind the workflow was when last planned, which keeps its place in the queues.
    pub lag: f64,
    /// Held data never keeps a workflow with a lower number from finishing.
    pub seniority: i64,
    /// Counts events whose order matters.
    pub clock: u64,
    pub revision: u64,
    pub makespan: f64,
    pub lower_bound: f64,
    /// Makespan over lower bound when last planned in full, or 0 if it never was.
    pub quality: f64,
    /// Tasks have left the planned order, so the rows' waits prove nothing any more.
    pub deviated: bool,
    /// Why there is no valid plan.
    pub waiting: Option<String>,
    pub warnings: Vec<String>,
    pub agenda: Agenda,
}

/// A submitted workflow at one moment.
#[derive(Debug, Clone, PartialEq)]
pub struct Run {
    pub(super) serial: Serial,
    pub(super) spec: Arc<Spec>,
    pub(super) head: Head,
    pub(super) rows: Pages<Row>,
    /// Tasks in each of [`TaskState::ALL`].
    pub(super) counts: [usize; TaskState::ALL.len()],
    /// The latest revisions, oldest first.
    pub(super) history: Arc<Vec<Arc<Revision>>>,
}

impl Run {
    /// A run without rows.
    pub(super) fn new(serial: Serial, spec: Spec, head: Head) -> Self {
        let (rows, counts, history) = Default::default();
        Self { serial, spec: Arc::new(spec), head, rows, counts, history }
    }

    pub(super) fn push(&mut self, row: Row) {
        self.counts[row.state as usize] += 1;
        self.rows.push(row);
    }

    /// The tasks and edges, with those added since it was submitted.
    pub fn workflow(&self) -> &Workflow {
        &self.spec.submission.workflow
    }

    pub(super) fn model(&self) -> Model {
        self.spec.submission.options.effective_model()
    }

    pub fn find(&self, id: &str) -> Result<TaskId, LiveError> {
        self.spec.find(id).ok_or_else(|| LiveError::UnknownTask {
            workflow: self.workflow().name().to_owned(),
            task: id.to_owned(),
        })
    }

    pub(super) fn id(&self, task: TaskId) -> &str {
        &self.workflow().task(task).id
    }

    pub(super) fn count(&self, state: TaskState) -> usize {
        self.counts[state as usize]
    }

    pub(super) fn in_flight(&self) -> usize {
        self.count(TaskState::Released) + self.count(TaskState::Running)
    }

    pub(super) fn need(&self, task: TaskId) -> u64 {
        self.workflow().need(task) + self.rows[task].extra_memory
    }

    /// Whether `task` could be started on `node` if nothing else were there.
    pub(super) fn suits(&self, task: TaskId, node: &Node) -> bool {
        self.admits(task, node)
            && self.need(task) <= node.memory
            && self.workflow().task(task).cores <= node.cores
    }

    pub(super) fn admits(&self, task: TaskId, node: &Node) -> bool {
        let constraints = self.workflow().task(task).constraints.as_deref();
        !node.cordoned && constraints.unwrap_or(Constraints::NONE).admit(node)
    }

    /// Whether the data of an edge stays in the memory of one node. It does not if the consumer
    /// came there only after the producer had sent it off.
    pub(super) fn is_local(&self, from: TaskId, to: TaskId) -> bool {
        if self.workflow().storage() == Storage::Disk {
            return false;
        }
        let (from, to) = (&self.rows[from], &self.rows[to]);
        let kept = match from.state {
            TaskState::Succeeded => to.arrived < from.ended,
            state => !state.is_over(),
        };
        kept && from.node.is_some() && from.node == to.node
    }

    /// The first of the task's `waitsFor` that is not over.
    pub(super) fn open_wait(&self, task: TaskId) -> Option<TaskId> {
        self.rows[task].waits.iter().copied().find(|&other| !self.rows[other].state.is_over())
    }

    /// Tasks of all workflows get their turn on a node in this order.
    pub(super) fn turn(&self, task: TaskId) -> f64 {
        self.head.origin - self.head.lag + self.rows[task].start
    }
}
