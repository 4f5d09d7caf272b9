//! What a snapshot tells its readers.

use std::collections::BTreeSet;
use std::ops::Bound;
use std::sync::Arc;

use super::job::{self, Step};
use super::pages::Pages;
use super::residual::Residual;
use super::state::Row;
use super::{LiveError, Name, Pace, Revision, Run, Snapshot, TaskState, order, waits};
use crate::model::{Cores, Model, Network, Node, TaskId};
use crate::planner;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Phase {
    /// Its plan is being made or repaired.
    Planning,
    Active,
    /// It has no valid plan, and resumes by itself once there is one.
    Waiting,
    Succeeded,
    /// Every task is over, but some were abandoned.
    Failed,
}

#[derive(Debug, Clone, PartialEq)]
pub struct Summary {
    pub name: String,
    /// Differs between two workflows that had the same name.
    pub serial: u64,
    pub owner: String,
    pub model: Model,
    pub pace: Pace,
    pub phase: Phase,
    /// Why it is waiting.
    pub reason: Option<String>,
    pub revision: u64,
    /// Tasks in each of [`TaskState::ALL`].
    pub counts: [usize; TaskState::ALL.len()],
    /// Seconds since the Unix epoch.
    pub submitted_at: f64,
    pub finished_at: Option<f64>,
    /// Seconds from the start of its first task, as if it had the nodes to itself from now on.
    pub makespan: f64,
    pub lower_bound: f64,
}

#[derive(Debug, Clone, PartialEq)]
pub struct Placement {
    pub task: String,
    pub state: TaskState,
    /// Missing until the task is first planned.
    pub node: Option<Name>,
    /// Seconds from the start of the workflow's first task: planned, and then as observed.
    pub start: f64,
    pub finish: f64,
    pub waits_for: Vec<String>,
    /// Counts from 1.
    pub attempt: u32,
    /// The task's own memory, raised if it was killed for lack of it.
    pub memory: u64,
    pub cores: Cores,
    pub pinned: bool,
    pub command: String,
}

/// Whether a task may start now.
#[derive(Debug, Clone, PartialEq)]
pub struct Answer {
    pub placement: Placement,
    pub revision: u64,
    /// Why not, in words. A task that is released or running has no hindrance.
    pub hindrance: Option<String>,
}

#[derive(Debug, Clone, PartialEq)]
pub struct PlanView {
    pub summary: Summary,
    /// Every task, after its parents and those it waits for. Unless the workflow is planning or
    /// waiting, they keep the promise given what has started.
    pub placements: Vec<Placement>,
    pub warnings: Vec<String>,
    /// Following this plan without asking could overflow a node that another workflow uses too.
    /// The last of the warnings names them.
    pub contended: bool,
}

/// What happened to a workflow since some earlier moment.
#[derive(Debug, Clone, PartialEq)]
pub struct Changes {
    pub summary: Summary,
    pub revisions: Vec<Arc<Revision>>,
    /// The tasks whose state, node, attempt or waits changed. Waits are those of the last revision.
    pub placements: Vec<Placement>,
}

impl Snapshot {
    pub fn run(&self, name: &str) -> Result<&Arc<Run>, LiveError> {
        let run = self.names.get(name).and_then(|serial| self.runs.get(serial));
        run.ok_or_else(|| LiveError::UnknownWorkflow(name.to_owned()))
    }

    /// The workflows whose names come after `name`, in order. Pass `""` for all, and `take` a page.
    pub fn runs_after(&self, name: &str) -> impl Iterator<Item = &Arc<Run>> + use<'_> {
        let later = self.names.range::<str, _>((Bound::Excluded(name), Bound::Unbounded));
        later.filter_map(|(_, serial)| self.runs.get(serial))
    }

    pub fn node(&self, name: &str) -> Option<&Arc<Node>> {
        self.inventory.nodes.get(name)
    }

    pub fn network(&self) -> &Network {
        &self.inventory.network
    }

    /// The feed of released, moved and ended tasks: every workflow that is new or has changed.
    /// It costs in proportion to the changes, and a slow reader holds on to one snapshot at most.
    pub fn changes_since(&self, older: &Self) -> Vec<Changes> {
        let changes = |(serial, run): (_, &Arc<Run>)| match older.runs.get(serial) {
            Some(old) if Arc::ptr_eq(old, run) => None,
            Some(old) => run.changes_since(old),
            None => Some(run.changes(0, run.rows.iter().map(|(task, _)| task))),
        };
        self.runs.iter().filter_map(changes).collect()
    }

    /// The whole plan. This takes time in proportion to the workflow.
    pub fn plan(&self, name: &str, now: f64) -> Result<PlanView, LiveError> {
        let run = self.run(name)?;
        let (mut summary, mut rows) = (run.summary(), run.rows.clone());
        if run.head.deviated && summary.phase == Phase::Active && run.count(TaskState::Pending) > 0
        {
            match self.rederive(run, now) {
                Some(steps) => summary.makespan = overlay(run, &mut rows, steps, now),
                None => summary.phase = Phase::Planning,
            }
        }
        let placements =
            listing(run, &rows).into_iter().map(|task| run.describe(task, &rows[task])).collect();
        let mut warnings = [&run.spec.submission.warnings[..], &run.head.warnings].concat();
        let contention = self.contention(run);
        warnings.extend(contention.iter().map(|(node, other)| {
            format!(
                "node {node:?} is shared with workflow {:?}, which waitsFor does not keep away; \
                 ask for each task with GetPlacement, or start none until this warning is gone",
                other.workflow().name()
            )
        }));
        Ok(PlanView { summary, placements, warnings, contended: contention.is_some() })
    }

    fn rederive(&self, run: &Run, now: f64) -> Option<Vec<Step>> {
        let residual = Residual::new(run, &self.inventory, now).ok()?;
        let cluster = residual.cluster(&self.inventory, &BTreeSet::new(), false).ok()?;
        let problem = residual.problem(&cluster, Vec::new()).ok()?;
        let mapping = waits::derive(&residual, &problem)?;
        let plan = planner::evaluate(&problem, Model::Task, mapping).ok()?;
        Some(job::steps(run, &residual, &plan))
    }
}

/// Writes `steps` into `rows`, and returns the makespan.
fn overlay(run: &Run, rows: &mut Pages<Row>, steps: Vec<Step>, now: f64) -> f64 {
    let elapsed = if run.head.begun { (now - run.head.origin).max(0.0) } else { 0.0 };
    let mut makespan = elapsed;
    for (step, position) in steps.into_iter().zip(0..) {
        let row = &mut rows[step.task];
        (row.position, row.waits, row.finish) = (position, step.waits, elapsed + step.finish);
        if row.state != TaskState::Running {
            row.start = elapsed + step.start;
        }
        makespan = makespan.max(row.finish);
    }
    makespan
}

/// Ended tasks, then those in flight, then the others, but each after its predecessors.
fn listing(run: &Run, rows: &Pages<Row>) -> Vec<TaskId> {
    let (dag, is_pending) = (run.workflow().dag(), |task| rows[task].state == TaskState::Pending);
    let mut wished: Vec<_> = dag.tasks().collect();
    wished.sort_by_cached_key(|&task| {
        (!rows[task].state.is_over(), is_pending(task), rows[task].position)
    });
    let before = |task| {
        dag.parents(task).iter().map(|parent| parent.task).chain(rows[task].waits.iter().copied())
    };
    let order = order::respecting(&wished, before);
    let mut listed = dag.per_task(false);
    let is_sound = order.iter().all(|&task| {
        listed[task] = true;
        before(task).all(|on| listed[on])
    });
    // A producer that runs again may wait for a consumer that started on its first output.
    match is_sound {
        true => order,
        false => order::respecting(&wished, |task| {
            before(task).filter(move |&on| is_pending(task) || !is_pending(on))
        }),
    }
}

impl Run {
    pub fn owner(&self) -> &str {
        &self.spec.submission.owner
    }

    /// The latest revisions, oldest first.
    pub fn history(&self) -> &[Arc<Revision>] {
        &self.history
    }

    pub fn state(&self, task: TaskId) -> TaskState {
        self.rows[task].state
    }

    pub fn submitted_at(&self) -> f64 {
        self.head.submitted_at
    }

    pub fn placement(&self, task: TaskId) -> Placement {
        self.describe(task, &self.rows[task])
    }

    /// Whether the task is not released unless it is asked for.
    pub fn awaits_request(&self, task: TaskId) -> bool {
        let row = &self.rows[task];
        row.state == TaskState::Pending && (row.dormant || self.head.pace == Pace::Plan)
    }

    /// Whether the task had a release, and lost it or could not use it.
    pub fn was_put_back(&self, task: TaskId) -> bool {
        self.rows[task].dormant && self.rows[task].leased_at.is_some()
    }

    pub fn phase(&self) -> Phase {
        match &self.head {
            head if head.finished_at.is_none() && head.waiting.is_some() => Phase::Waiting,
            head if head.finished_at.is_none() && head.agenda.broken => Phase::Planning,
            head if head.finished_at.is_none() => Phase::Active,
            _ if self.count(TaskState::Abandoned) > 0 => Phase::Failed,
            _ => Phase::Succeeded,
        }
    }

    pub fn summary(&self) -> Summary {
        Summary {
            name: self.workflow().name().to_owned(),
            serial: self.serial,
            owner: self.owner().to_owned(),
            model: self.model(),
            pace: self.head.pace,
            phase: self.phase(),
            reason: self.head.waiting.clone(),
            revision: self.head.revision,
            counts: self.counts,
            submitted_at: self.head.submitted_at,
            finished_at: self.head.finished_at,
            makespan: self.head.makespan,
            lower_bound: self.head.lower_bound,
        }
    }

    /// Looks at one task without asking for it, which is what `Live::ask` adds.
    pub fn answer(&self, task: &str) -> Result<Answer, LiveError> {
        let task = self.find(task)?;
        let placement = self.describe(task, &self.rows[task]);
        Ok(Answer { placement, revision: self.head.revision, hindrance: self.hindrance(task) })
    }

    /// What differs from an earlier moment of the same workflow, if anything does.
    pub fn changes_since(&self, older: &Self) -> Option<Changes> {
        let pages = self.rows.changed_since(&older.rows);
        let rows = pages.flat_map(|(first, rows)| (first.index()..).map(TaskId::new).zip(rows));
        let changed = rows
            .filter(|&(task, row)| !older.rows.get(task).is_some_and(|old| old.looks_like(row)));
        let changes = self.changes(older.head.revision, changed.map(|(task, _)| task));
        (!changes.placements.is_empty() || changes.summary != older.summary()).then_some(changes)
    }

    /// All that a watcher may have missed who saw `revision`, unless the history no longer has it.
    pub fn resume_from(&self, revision: u64) -> Option<Changes> {
        let known = self.history.first()?.number - 1..=self.head.revision;
        let touched = self.rows.iter().filter(|(_, row)| row.touched >= revision);
        known.contains(&revision).then(|| self.changes(revision, touched.map(|(task, _)| task)))
    }

    fn changes(&self, after: u64, tasks: impl Iterator<Item = TaskId>) -> Changes {
        Changes {
            summary: self.summary(),
            revisions: self.history.iter().filter(|later| later.number > after).cloned().collect(),
            placements: tasks.map(|task| self.describe(task, &self.rows[task])).collect(),
        }
    }

    fn describe(&self, task: TaskId, row: &Row) -> Placement {
        let spec = self.workflow().task(task);
        Placement {
            task: spec.id.clone(),
            state: row.state,
            node: row.node.clone(),
            start: row.start,
            finish: row.finish,
            waits_for: row.waits.iter().map(|&on| self.id(on).to_owned()).collect(),
            attempt: row.retries + 1,
            memory: spec.memory + row.extra_memory,
            cores: spec.cores,
            pinned: row.pinned,
            command: self.spec.submission.commands.get(task.index()).cloned().unwrap_or_default(),
        }
    }

    fn hindrance(&self, task: TaskId) -> Option<String> {
        let over = match self.rows[task].state {
            TaskState::Pending => return Some(self.why_pending(task)),
            TaskState::Released | TaskState::Running => return None,
            TaskState::Succeeded => "it has already succeeded",
            TaskState::Skipped => "it was skipped",
            TaskState::Abandoned => "it has failed for good",
            TaskState::Cancelled => "a task that it depends on has failed for good",
        };
        Some(over.to_owned())
    }

    fn why_pending(&self, task: TaskId) -> String {
        let row = &self.rows[task];
        if let Some(reason) = &self.head.waiting {
            return format!("its workflow is waiting: {reason}");
        }
        let Some(node) = row.node.as_ref().filter(|_| row.displaced.is_none()) else {
            return "it is being placed".to_owned();
        };
        let mut parents = self.workflow().dag().parents(task).iter().map(|parent| parent.task);
        if let Some(parent) = parents.find(|&parent| !self.rows[parent].state.is_over()) {
            return format!("it needs the output of task {:?}", self.id(parent));
        }
        if row.dormant || self.head.pace == Pace::Plan {
            return format!("it has not been asked for on node {node:?}");
        }
        match self.open_wait(task) {
            Some(other) => {
                format!("it waits for room on node {node:?}, after task {:?}", self.id(other))
            }
            None => format!("it waits for room on node {node:?}"),
        }
    }
}
