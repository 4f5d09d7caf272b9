//! Whether a job is pinned, where Slurm would keep every node within its memory anyway.
//!
//! A pin gains time only if nodes differ in speed, and loses time if others have the node. So a
//! job gets the service's node while that has room, and otherwise queues for all that suit it.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use super::queue::{Job, JobId, JobState};
use super::sizing::Learnt;
use super::tracker::{Stage, Tracker};
use super::workload::Workload;
use crate::formats::slurm::job::pins_pay;
use crate::model::{Node, PerTask, TaskId};
use crate::proto::{Placement, TaskState};

/// A job that Slurm has looked at and not started by then is held up by something that the runner
/// cannot see, such as a node that is kept free for a larger job.
const PATIENCE: Duration = Duration::from_secs(5);
/// Slurm looks at every job at least this often, by default.
const PATIENCE_UNSEEN: Duration = Duration::from_secs(60);

/// The nodes that take jobs, with what others leave of them.
pub type Rooms = HashMap<String, Node>;

pub struct Pins<'a> {
    pub workload: &'a Workload,
    pub tracker: &'a Tracker,
    pub placements: &'a PerTask<Placement>,
    pub rooms: &'a Rooms,
    pub learnt: &'a Learnt,
}

impl<'a> Pins<'a> {
    /// The node that the task's job should be pinned to now.
    pub fn choose(&self, task: TaskId) -> Option<&'a str> {
        if !self.workload.class(task).may_pin || self.tracker.tracks[task].forgoes_pin {
            return None;
        }
        let placement = &self.placements[task];
        let mut open =
            self.workload.candidates(task).filter(|it| self.rooms.contains_key(&it.name));
        let room = self.rooms.get(&placement.node)?;
        if !room.capacity().holds(&self.workload.input.workflow.demand(task))
            || !open.clone().any(|node| node.name == room.name)
            || !pins_pay(open.clone().map(|node| self.learnt.speed(node)))
        {
            return None;
        }
        // Where others come and go, a job would miss their room if it waited for one of its own,
        // or for one of the slowest nodes.
        let must_wait = self.tracker.is_ready(task) && placement.state() != TaskState::Released;
        let beats = |node: &Node| {
            let speeds = [node, room].map(|node| self.learnt.speed(node));
            speeds[0] < speeds[1] && pins_pay(speeds)
        };
        let is_shared = |node: &Node| self.rooms[&node.name].capacity() != node.capacity();
        let pays = (!must_wait && open.clone().any(beats)) || !open.any(is_shared);
        pays.then_some(&placement.node)
    }

    /// The pending jobs that could start soon and need another pin, or none.
    pub fn changes(&self) -> Vec<(TaskId, JobId, Option<&'a str>)> {
        let change = |(task, job): (TaskId, &Job)| {
            let has_started =
                |stage: &Stage| !matches!(stage, Stage::Queued(job) if job.is_pending());
            if !job.is_pending() || !self.tracker.parents(task).all(|it| has_started(&it.stage)) {
                return None;
            }
            // A job that already queues for every node is about to get one, or is best left so.
            let stays_wide =
                job.pin.is_none() && (job.id.index.is_some() || self.tracker.is_ready(task));
            if stays_wide || !self.workload.class(task).may_pin {
                return None;
            }
            Some((task, job.id, self.choose(task))).filter(|(.., pin)| *pin != job.pin.as_deref())
        };
        self.tracker.queued().filter_map(change).collect()
    }
}

/// Since when each pinned job has had the room to start.
#[derive(Default)]
pub struct Stalls(HashMap<TaskId, Instant>);

impl Stalls {
    /// The tasks whose jobs should have started on their nodes by now.
    pub fn overdue(
        &mut self,
        tracker: &Tracker,
        placements: &PerTask<Placement>,
        now: Instant,
    ) -> Vec<TaskId> {
        let running = tracker.queued().filter(|(_, job)| job.state != JobState::Pending);
        let (earlier, mut overdue) = (std::mem::take(&mut self.0), Vec::new());
        for (task, job) in
            tracker.queued().filter(|&(task, job)| job.is_pending() && tracker.is_ready(task))
        {
            let Some(pin) = &job.pin else { continue };
            let is_behind_own = running.clone().any(|(_, other)| other.node == *pin);
            if is_behind_own && placements[task].state() != TaskState::Released {
                continue;
            }
            let since = earlier.get(&task).copied().unwrap_or(now);
            self.0.insert(task, since);
            let patience = if job.reason == "None" { PATIENCE_UNSEEN } else { PATIENCE };
            overdue.extend((now - since >= patience).then_some(task));
        }
        overdue
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::Cores;
    use crate::slurm::workload::tests::workload;

    const FLOW: &str = "tasks: [{id: a}, {id: b}]\nedges: [{from: a, to: b}]";

    /// The service puts both tasks on `fast`, where their jobs are pinned and pending.
    fn pinned(state: TaskState) -> (Workload, Tracker, PerTask<Placement>) {
        let workload = workload(FLOW, &[]).unwrap();
        let (pin, reason) = (Some("fast".to_owned()), "Resources".to_owned());
        let job = |slot: u32| Job {
            pin: pin.clone(),
            reason: reason.clone(),
            ..Job::example(slot.into(), "PENDING", slot, 1)
        };
        let dag = workload.input.workflow.dag();
        let tracker = Tracker::resume(dag, &(0..2).collect(), &[&job(0), &job(1)], |_| false);
        let placement =
            Placement { node: "fast".into(), state: Some(state.into()), ..Default::default() };
        let placements = dag.per_task(placement);
        (workload, tracker, placements)
    }

    /// Whether the ready job keeps its pin, while others leave these cores of `fast` and `slow`.
    fn keeps_pin(state: TaskState, cores: [u64; 2], slow_speed: f64) -> bool {
        let (workload, tracker, placements) = pinned(state);
        let room = |(node, cores): (&Node, u64)| {
            (
                node.name.clone(),
                Node { cores: Cores::from_nanos(cores * Cores::ONE.nanos()), ..node.clone() },
            )
        };
        let rooms: Rooms = workload.candidates(TaskId::new(0)).zip(cores).map(room).collect();
        let learnt =
            Learnt { speeds: [("2c-1g".to_owned(), slow_speed)].into(), ..Learnt::default() };
        let pins = Pins {
            workload: &workload,
            tracker: &tracker,
            placements: &placements,
            rooms: &rooms,
            learnt: &learnt,
        };
        pins.changes().is_empty()
    }

    #[test]
    fn a_pin_needs_a_faster_node_with_room() {
        assert!(keeps_pin(TaskState::Released, [1, 0], 1.0));
        assert!(!keeps_pin(TaskState::Released, [0, 2], 1.0));
        assert!(!keeps_pin(TaskState::Released, [2, 2], 3.9));
    }

    #[test]
    fn a_job_is_kept_on_a_slow_node_only_where_nobody_else_runs() {
        assert!(keeps_pin(TaskState::Released, [2, 2], 9.0));
        assert!(!keeps_pin(TaskState::Released, [2, 1], 9.0));
    }

    #[test]
    fn a_job_waits_for_its_node_only_where_nobody_else_runs() {
        assert!(keeps_pin(TaskState::Pending, [2, 2], 1.0));
        assert!(!keeps_pin(TaskState::Pending, [2, 1], 1.0));
    }

    #[test]
    fn a_job_that_does_not_start_on_its_free_node_is_overdue() {
        let (_, tracker, placements) = pinned(TaskState::Released);
        let (mut stalls, start) = (Stalls::default(), Instant::now());
        assert_eq!(stalls.overdue(&tracker, &placements, start), [] as [TaskId; 0]);
        assert_eq!(stalls.overdue(&tracker, &placements, start + PATIENCE), [TaskId::new(0)]);
    }
}
