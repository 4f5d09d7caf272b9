//! What the service has yet to hear. Each round compares its view with the runner's, so a report
//! that is lost is made again.

use std::collections::HashMap;

use super::accounts::Account;
use super::queue::{Ending, Job};
use super::tracker::{End, Stage, Tracker};
use crate::model::{PerTask, TaskId};
use crate::proto::{Placement, TaskEvent, TaskState};

/// Slurm counts whole seconds, so this is what a job of none took on average.
const LEAST_SECONDS: f64 = 0.5;

pub fn is_over(placement: &Placement) -> bool {
    !matches!(placement.state(), TaskState::Pending | TaskState::Released | TaskState::Running)
}

/// The ends of jobs, which no comparison could bring back.
#[derive(Default)]
pub struct Outbox(HashMap<TaskId, TaskEvent>);

impl Outbox {
    pub fn add(&mut self, end: &End, account: Option<&Account>, edge_memory: u64) {
        let state = match end.ending {
            Ending::Succeeded => TaskState::Succeeded,
            _ if !end.runs_again => TaskState::Abandoned,
            Ending::OutOfMemory => TaskState::OutOfMemory,
            _ => TaskState::Failed,
        };
        let seconds = account.map_or(end.job.seconds, |account| account.seconds);
        let given = (end.job.share.mib << 20).saturating_sub(edge_memory);
        let event = TaskEvent {
            state: state.into(),
            node: end.job.node.clone(),
            runtime_seconds: Some((seconds as f64).max(LEAST_SECONDS)),
            peak_memory_bytes: account.and_then(|account| account.peak?.try_into().ok()),
            given_memory_bytes: given.try_into().ok(),
            ..TaskEvent::default()
        };
        self.0.insert(end.task, event);
    }

    /// Once the service has acknowledged the events.
    pub fn clear(&mut self) {
        self.0.clear();
    }

    /// The events for the tasks in `order`, which has parents first.
    ///
    /// If jobs `hold_room`, a task counts as running once it has a job, since Slurm may start that
    /// at any moment and its room must stay held however long that takes.
    pub fn events(
        &mut self,
        order: &[TaskId],
        tracker: &Tracker,
        placements: &PerTask<Placement>,
        hold_room: bool,
    ) -> Vec<TaskEvent> {
        let mut events = Vec::new();
        for (task, placement) in order.iter().map(|&task| (task, &placements[task])) {
            let is_running = placement.state() == TaskState::Running;
            if let Some(end) = self.0.get_mut(&task) {
                // A report that is repeated must name the attempt that it named at first.
                if end.attempt == 0 {
                    (end.task, end.attempt) = (placement.task.clone(), placement.attempt());
                }
                let is_unheard = !is_running && !end.node.is_empty();
                let start = TaskEvent {
                    attempt: end.attempt,
                    ..event(placement, TaskState::Running, &end.node)
                };
                events.extend(is_unheard.then_some(start).into_iter().chain([end.clone()]));
                continue;
            }
            let (state, node) = match &tracker.tracks[task].stage {
                _ if is_over(placement) => continue,
                Stage::Done => (TaskState::Skipped, ""),
                Stage::Failed => (TaskState::Abandoned, ""),
                Stage::Cancelled if is_running => (TaskState::Abandoned, ""),
                Stage::Waiting if is_running => (TaskState::Failed, ""),
                Stage::Queued(job) if !is_running => match node_of(job, hold_room) {
                    Some(node) => (TaskState::Running, node),
                    None => continue,
                },
                _ => continue,
            };
            events.push(event(placement, state, node));
        }
        events
    }
}

fn node_of(job: &Job, holds_room: bool) -> Option<&str> {
    if job.is_pending() { job.pin.as_deref().filter(|_| holds_room) } else { Some(&job.node) }
}

fn event(placement: &Placement, state: TaskState, node: &str) -> TaskEvent {
    let (task, attempt) = (placement.task.clone(), placement.attempt());
    TaskEvent { task, state: state.into(), node: node.to_owned(), attempt, ..TaskEvent::default() }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::formats::testing::workflow;

    #[test]
    fn an_end_has_slurms_figures_and_keeps_its_attempt_when_it_is_repeated() {
        let (input, task) = (workflow("tasks: [{id: a}]").unwrap(), TaskId::new(0));
        let dag = input.workflow.dag();
        let tracker = Tracker::resume(dag, &dag.per_task(0), &[], |_| false);
        let (job, ending) = (Job::example(1, "OUT_OF_MEMORY", 0, 1), Ending::OutOfMemory);
        let account = Account { ending, seconds: 9, peak: Some(77), node: "n".into() };
        let mut outbox = Outbox::default();
        outbox.add(&End { task, job, ending, runs_again: true }, Some(&account), 1 << 20);
        for attempt in [1, 2] {
            let placements =
                dag.per_task(Placement { attempt: Some(attempt), ..Default::default() });
            let events = outbox.events(&[task], &tracker, &placements, false);
            let shown = events
                .iter()
                .map(|it| (it.state(), it.attempt, it.runtime_seconds, it.peak_memory_bytes));
            let expected = [
                (TaskState::Running, 1, None, None),
                (TaskState::OutOfMemory, 1, Some(9.0), Some(77)),
            ];
            assert_eq!(Vec::from_iter(shown), expected);
            assert_eq!(events[1].given_memory_bytes, Some(99 << 20));
        }
    }
}
