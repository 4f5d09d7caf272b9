//! One task: where it goes, and whether it may start.

use crate::live::error::LiveError;
use crate::live::request::Pace;
use crate::live::state::{Name, Row, Run, Snapshot, TaskState, changes};
use crate::model::{Cores, TaskId};

#[derive(Debug, Clone, PartialEq)]
pub struct Placement {
    pub task: String,
    pub state: TaskState,
    /// Missing until the task is first planned, and while it or an ancestor fits no node.
    pub node: Option<Name>,
    /// Seconds from the start of the workflow's first task: planned, and then as observed.
    pub start: f64,
    pub finish: f64,
    pub waits_for: Vec<String>,
    /// Counts from 1.
    pub attempt: u32,
    /// The task's own memory: raised if it was killed for lack of it, and lowered by sizing.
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

impl Snapshot {
    /// The names of the workflows that are new, changed or gone, at a cost in proportion to them.
    pub fn runs_changed_since<'a>(&'a self, older: &'a Self) -> impl Iterator<Item = &'a str> {
        changes(&older.runs, &self.runs).filter_map(|(_, old, new)| Some(new.or(old)?.name()))
    }
}

impl Run {
    pub fn task_ids(&self) -> impl ExactSizeIterator<Item = TaskId> + use<> {
        (0..self.spec.len()).map(TaskId::new)
    }

    pub fn parents(&self, task: TaskId) -> impl Iterator<Item = TaskId> {
        self.spec.parents(task).iter().map(|link| link.task)
    }

    pub fn children(&self, task: TaskId) -> impl Iterator<Item = TaskId> {
        self.spec.children(task).iter().map(|link| link.task)
    }

    /// Whether all of the task's parents are over.
    pub fn has_inputs(&self, task: TaskId) -> bool {
        self.open_parent(task).is_none()
    }

    pub fn fits_no_node(&self, task: TaskId) -> bool {
        self.rows[task].unplaceable
    }

    /// Where a task that is released or running takes up room.
    pub fn occupied_node(&self, task: TaskId) -> Option<&str> {
        let row = &self.rows[task];
        row.node.as_deref().filter(|_| row.state.is_in_flight())
    }

    pub fn placement(&self, task: TaskId) -> Placement {
        self.describe(task, &self.rows[task])
    }

    /// The start and finish that had been planned for a task that has begun.
    pub fn as_planned(&self, task: TaskId) -> Option<[f32; 2]> {
        self.rows[task].planned.filter(|_| self.state(task) != TaskState::Pending)
    }

    /// The tasks that are released and have not been reported running.
    pub fn releases(&self) -> impl Iterator<Item = Placement> {
        self.released.iter().map(|&task| self.placement(task))
    }

    /// Whether asking for the task would change anything.
    pub fn awaits_request(&self, task: TaskId) -> bool {
        let row = &self.rows[task];
        row.state == TaskState::Pending
            && (row.dormant || self.head.absent || self.head.pace == Pace::Plan)
    }

    /// Whether the task had a release, and lost it or could not use it.
    pub fn was_put_back(&self, task: TaskId) -> bool {
        let row = &self.rows[task];
        row.state == TaskState::Pending && row.dormant && row.leased_at.is_some()
    }

    /// Looks at one task without asking for it, which is what `Live::ask` adds.
    pub fn answer(&self, task: &str) -> Result<Answer, LiveError> {
        let task = self.find(task)?;
        Ok(Answer {
            placement: self.placement(task),
            revision: self.head.revision,
            hindrance: self.hindrance(task),
        })
    }

    pub(super) fn describe(&self, task: TaskId, row: &Row) -> Placement {
        let spec = self.task(task);
        Placement {
            task: spec.id.clone(),
            state: row.state,
            node: row.node.clone(),
            start: row.start,
            finish: row.finish,
            waits_for: row.waits.iter().map(|&on| self.task(on).id.clone()).collect(),
            attempt: row.retries + 1,
            memory: self.memory(task),
            cores: spec.cores,
            pinned: row.pinned,
            command: self.spec.command(task).to_owned(),
        }
    }

    pub(super) fn hindrance(&self, task: TaskId) -> Option<String> {
        let over = match self.state(task) {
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
        let (row, head) = (&self.rows[task], &self.head);
        if let Some(reason) = &head.waiting {
            return format!("its workflow is waiting: {reason}");
        }
        if row.unplaceable {
            let own_reason =
                head.misfit.as_ref().filter(|_| self.unplaceable.get_min() == Some(&task));
            return own_reason.map_or("it fits no node".to_owned(), |reason| {
                format!("it fits no node: {reason}")
            });
        }
        if let Some(parent) = self.open_parent(task) {
            return format!("it needs the output of task {:?}", self.task(parent).id);
        }
        let is_unasked = head.pace == Pace::Plan || (row.dormant && head.pace == Pace::Requested);
        match (&row.node, self.open_wait(task)) {
            _ if self.is_placed_late() && is_unasked => "it has not been asked for".to_owned(),
            _ if self.is_placed_late() && !row.pinned => "it waits for room".to_owned(),
            (None, _) => "it is being placed".to_owned(),
            _ if row.displaced.is_some() => "it is being placed".to_owned(),
            (Some(node), _) if is_unasked => format!("it has not been asked for on node {node:?}"),
            (Some(node), Some(other)) if !self.is_placed_late() => {
                format!("it waits for room on node {node:?}, after task {:?}", self.task(other).id)
            }
            (Some(node), _) => format!("it waits for room on node {node:?}"),
        }
    }
}
