//! What holds a workflow up.

use crate::live::request::Pace;
use crate::live::state::{Run, TaskState};
use crate::model::TaskId;

/// Tasks that wait for one sort of reason.
#[derive(Debug, Clone, PartialEq)]
pub struct Holdup {
    pub tasks: usize,
    pub example: String,
    /// That of the example.
    pub reason: String,
}

impl Run {
    /// The tasks that fit no node, those that lack only a release, and those that nobody has started.
    pub fn holdups(&self) -> Vec<Holdup> {
        let gather = |tasks: &mut dyn Iterator<Item = TaskId>| {
            let first = tasks.next()?;
            let unused = || "it is released, and its front end has not started it".to_owned();
            let reason = self.hindrance(first).unwrap_or_else(unused);
            Some(Holdup { tasks: 1 + tasks.count(), example: self.task(first).id.clone(), reason })
        };
        // A follower of its plan starts tasks without being told to.
        let is_held = self.head.finished_at.is_none()
            && (self.head.pace != Pace::Plan || self.head.waiting.is_some());
        let rows = self.rows.iter().take_while(|_| is_held);
        let mut ready = rows
            .filter(|(_, row)| row.state == TaskState::Pending && !row.unplaceable)
            .map(|(task, _)| task)
            .filter(|&task| self.open_parent(task).is_none());
        let (mut unplaceable, mut released) =
            (self.unplaceable.iter().copied(), self.released.iter().copied());
        [gather(&mut unplaceable), gather(&mut ready), gather(&mut released)]
            .into_iter()
            .flatten()
            .collect()
    }
}
