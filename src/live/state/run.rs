//! A submitted workflow at one moment.

use std::sync::Arc;

use imbl::OrdSet;

use super::pages::Pages;
use super::revision::Revision;
use super::row::{Row, TaskState};
use super::spec::Spec;
use super::{Name, Serial};
use crate::live::error::LiveError;
use crate::live::request::Pace;
use crate::model::{Constraints, Model, Node, Resources, Task, TaskId, Workflow};
use crate::shared::Shared;

/// A task that has run for some time is expected to need at least this share of it again.
const OVERRUN: f64 = 0.3;

/// The first plan or the repair that a workflow is owed.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Agenda {
    /// Counts the calls for planning, and those that a finished job had seen.
    pub asked: u64,
    pub answered: u64,
    /// The plan may no longer be valid.
    pub broken: bool,
    pub reasons: Vec<String>,
}

/// Why following a plan without asking could overflow a node.
#[derive(Debug, Clone, PartialEq)]
pub struct Contention {
    pub node: Name,
    /// Another workflow that is there, unless that is another tenant's.
    pub workflow: Option<String>,
}

/// What was left of a workflow at the time `at`, in seconds.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Forecast {
    pub at: f64,
    /// How long it would take with the cluster to itself.
    pub alone: f64,
    /// How long its tasks would fill the whole cluster.
    pub load: f64,
    /// When it would end if it had had the cluster to itself from the start.
    pub deadline: f64,
}

/// The small part of a workflow's state, which is stored whole whenever it changes.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Head {
    pub pace: Pace,
    pub priority: i32,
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
    /// The clock when the current blocks were planned. What ended before has sent its outputs.
    pub blocks_began: u64,
    pub revision: u64,
    pub makespan: f64,
    pub lower_bound: f64,
    /// Makespan over lower bound when last planned in full, or 0 if it never was.
    pub quality: f64,
    /// Tasks have left the planned order, so the rows' waits prove nothing any more.
    pub deviated: bool,
    /// Why there is no valid plan.
    pub waiting: Option<String>,
    /// Why the first of its unplaceable tasks fits no node.
    pub misfit: Option<String>,
    /// Only unplaceable tasks and their descendants are left.
    pub stalled: bool,
    /// Its front end let a lease run out, and has not been heard from since.
    pub absent: bool,
    pub contention: Option<Contention>,
    pub forecast: Forecast,
    pub warnings: Vec<String>,
    pub agenda: Agenda,
}

#[derive(Debug, Clone, PartialEq)]
pub struct Run {
    pub(in crate::live) serial: Serial,
    pub(in crate::live) head: Head,
    pub(in crate::live) spec: Shared<Spec>,
    pub(in crate::live) rows: Pages<Row>,
    /// The latest revisions, oldest first.
    pub(in crate::live) history: Shared<Vec<Arc<Revision>>>,
    /// Tasks in each of [`TaskState::ALL`]. Like the two sets, this follows from the rows.
    pub(in crate::live) counts: [usize; TaskState::ALL.len()],
    pub(in crate::live) released: OrdSet<TaskId>,
    pub(in crate::live) unplaceable: OrdSet<TaskId>,
}

impl Run {
    /// A run without rows.
    pub(in crate::live) fn new(serial: Serial, spec: Spec, head: Head) -> Self {
        let (rows, counts, history, released, unplaceable) = Default::default();
        Self { serial, spec: Shared::new(spec), head, rows, counts, history, released, unplaceable }
    }

    pub(in crate::live) fn push(&mut self, row: Row) {
        self.tally(TaskId::new(self.counts.iter().sum()), &row, true);
        self.rows.push(row);
    }

    /// Replaces one row, and all that follows from it within the run.
    pub(in crate::live) fn put(&mut self, task: TaskId, mut row: Row) {
        let before = self.rows[task].clone();
        if row == before {
            return;
        }
        self.head.clock += 1;
        if row.node != before.node {
            row.arrived = self.head.clock;
        }
        if row.state == TaskState::Succeeded && before.state != row.state {
            row.ended = self.head.clock;
        }
        if !row.looks_like(&before) {
            row.touched = self.head.revision;
        }
        row.unplaceable &= row.state == TaskState::Pending;
        self.head.deviated |= self.deviates(task, &before, &row);
        self.tally(task, &before, false);
        self.tally(task, &row, true);
        self.rows[task] = row;
    }

    /// Whether the planned waits do not allow for this change.
    fn deviates(&self, task: TaskId, before: &Row, after: &Row) -> bool {
        let is_early = || self.open_parent(task).is_some() || self.open_wait(task).is_some();
        match (before.state, after.state) {
            _ if self.head.deviated || before.node != after.node => true,
            (TaskState::Pending, TaskState::Pending) => before.extra_memory != after.extra_memory,
            (TaskState::Pending, _) => before.displaced.is_some() || is_early(),
            (_, TaskState::Pending) => true,
            (before, after) => before.is_over() && !after.is_over(),
        }
    }

    fn tally(&mut self, task: TaskId, row: &Row, is_added: bool) {
        let count = &mut self.counts[row.state as usize];
        *count = if is_added { *count + 1 } else { *count - 1 };
        let is_released = row.state == TaskState::Released;
        for (set, applies) in
            [(&mut self.released, is_released), (&mut self.unplaceable, row.unplaceable)]
        {
            match (applies, is_added) {
                (true, true) => _ = set.insert(task),
                (true, false) => _ = set.remove(&task),
                (false, _) => {}
            }
        }
    }

    pub fn name(&self) -> &str {
        self.spec.submission.workflow.name()
    }

    pub fn tenant(&self) -> &Name {
        &self.spec.submission.tenant
    }

    /// The tasks and edges as one graph. After an addition, this is built anew once.
    pub fn workflow(&self) -> &Workflow {
        self.spec.workflow()
    }

    #[inline]
    pub fn task(&self, task: TaskId) -> &Task {
        self.spec.task(task)
    }

    #[inline]
    pub fn state(&self, task: TaskId) -> TaskState {
        self.rows[task].state
    }

    pub fn find(&self, id: &str) -> Result<TaskId, LiveError> {
        self.spec.find(id).ok_or_else(|| LiveError::UnknownTask {
            workflow: self.name().to_owned(),
            task: id.to_owned(),
        })
    }

    pub(in crate::live) fn model(&self) -> Model {
        self.spec.submission.options.effective_model()
    }

    /// Whether its tasks get their node only when they are released, so that its plan is advice.
    /// Blocks, data in memory and front ends that follow the plan tie tasks to their nodes sooner.
    pub fn is_placed_late(&self) -> bool {
        self.head.pace != Pace::Plan && self.model() == Model::Task && !self.spec.holds_data()
    }

    pub(in crate::live) fn takes_releases(&self) -> bool {
        self.head.pace != Pace::Plan && self.head.waiting.is_none()
    }

    /// Whether the task goes behind others, because it or its workflow has missed a release.
    pub(in crate::live) fn is_lapsed(&self, task: TaskId) -> bool {
        self.head.absent || self.rows[task].dormant
    }

    pub(in crate::live) fn is_contended_on(&self, node: &str) -> bool {
        self.head.contention.as_ref().is_some_and(|known| *known.node == *node)
    }

    pub(in crate::live) fn count(&self, state: TaskState) -> usize {
        self.counts[state as usize]
    }

    pub(in crate::live) fn in_flight(&self) -> usize {
        self.count(TaskState::Released) + self.count(TaskState::Running)
    }

    /// The memory that the task is given, without its edges.
    pub(in crate::live) fn memory(&self, task: TaskId) -> u64 {
        let row = &self.rows[task];
        row.sized_memory.unwrap_or(self.task(task).memory + row.extra_memory)
    }

    /// All that the task takes up while it runs.
    pub fn demand(&self, task: TaskId) -> Resources {
        let memory = self.memory(task) + self.spec.edge_memory(task);
        Resources { memory: memory.into(), ..self.task(task).request() }
    }

    /// The same without sizing.
    pub(in crate::live) fn requested(&self, task: TaskId) -> Resources {
        let memory =
            self.task(task).memory + self.rows[task].extra_memory + self.spec.edge_memory(task);
        Resources { memory: memory.into(), ..self.task(task).request() }
    }

    /// Whether `task` could be started on `node` if nothing else were there.
    pub(in crate::live) fn suits(&self, task: TaskId, node: &Node) -> bool {
        node.capacity().holds(&self.demand(task)) && self.admits(task, node)
    }

    pub(in crate::live) fn admits(&self, task: TaskId, node: &Node) -> bool {
        let constraints = self.task(task).constraints.as_deref();
        !node.cordoned && constraints.unwrap_or(Constraints::NONE).admit(node)
    }

    /// Whether the data of an edge stays in the memory of one node. It does not if the consumer
    /// came there only after the producer had sent it off.
    pub(in crate::live) fn is_local(&self, from: TaskId, to: TaskId) -> bool {
        if !self.spec.holds_data() {
            return false;
        }
        let (from, to) = (&self.rows[from], &self.rows[to]);
        let kept = match from.state {
            TaskState::Succeeded => to.arrived < from.ended,
            state => !state.is_over(),
        };
        kept && from.node.is_some() && from.node == to.node
    }

    /// Whether the data of an edge leaves a block, and so stays on its node until the block ends.
    pub(in crate::live) fn leaves_block(&self, from: TaskId, to: TaskId) -> bool {
        let (producer, consumer) = (&self.rows[from], &self.rows[to]);
        let is_unsent = match producer.state {
            TaskState::Succeeded => producer.ended > self.head.blocks_began,
            state => !state.is_over() && consumer.state == TaskState::Pending,
        };
        self.model() == Model::Block
            && self.spec.holds_data()
            && is_unsent
            && consumer.node.is_some()
            && producer.node != consumer.node
    }

    pub(in crate::live) fn open_parent(&self, task: TaskId) -> Option<TaskId> {
        let mut parents = self.spec.parents(task).iter().map(|parent| parent.task);
        parents.find(|&parent| !self.state(parent).is_over())
    }

    /// The first of the task's `waitsFor` that is not over.
    pub(in crate::live) fn open_wait(&self, task: TaskId) -> Option<TaskId> {
        self.rows[task].waits.iter().copied().find(|&other| !self.state(other).is_over())
    }

    /// When the plan wanted the task to start.
    pub(in crate::live) fn planned_start(&self, task: TaskId) -> f64 {
        self.head.origin - self.head.lag + self.rows[task].start
    }

    /// When a task in flight began, or was released, and when it was then expected to end.
    pub(in crate::live) fn span(&self, task: TaskId) -> Span {
        let row = &self.rows[task];
        let began = row.leased_at.unwrap_or(self.head.origin + row.start);
        Span { began, expected_end: began + (row.finish - row.start).max(0.0) }
    }
}

#[derive(Debug, Clone, Copy)]
pub struct Span {
    pub began: f64,
    pub expected_end: f64,
}

impl Span {
    /// The seconds that the task is expected to need yet.
    pub fn left(self, now: f64) -> f64 {
        (self.expected_end - now).max(OVERRUN * (now - self.began)).max(0.0)
    }
}
