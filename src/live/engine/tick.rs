//! What happens because time passes.

use super::Engine;
use super::release::takes_releases;
use crate::live::state::Serial;
use crate::live::{Pace, Run, TaskState};
use crate::model::TaskId;

/// A plan is reviewed once a task is off by this share of the time that was left.
const DRIFT: f64 = 0.03;
/// The least time between two reviews of a workflow grows by a second for this many tasks.
const TASKS_PER_SECOND: f64 = 1000.0;
/// After this many leases, a task that lost its release gets another without being asked for.
const SLEEP_LEASES: f64 = 10.0;

impl Engine {
    /// To be called about once a second.
    pub fn tick(&mut self, now: f64) {
        self.settle_churn(now);
        for serial in self.state.runs.keys().copied().collect::<Vec<_>>() {
            let run = self.run(serial);
            match run.head.finished_at {
                Some(at) if now >= at + self.settings.retention_seconds => {
                    let name = run.workflow().name().to_owned();
                    self.delete(&name);
                    self.counters.expired += 1;
                }
                Some(_) => {}
                None => self.look_after(serial, now),
            }
        }
        self.break_jam();
    }

    fn look_after(&mut self, serial: Serial, now: f64) {
        let watch = *self.watch(serial);
        let run = self.run(serial);
        let mut drift = watch.drift;
        let (mut lapsed, mut queued) = (Vec::new(), Vec::new());
        for (node, lane) in self.ledger.lanes(serial) {
            for &task in &lane.in_flight {
                match run.rows[task].leased_at {
                    Some(since) if now < since + self.settings.lease_seconds => {}
                    Some(_) => lapsed.extend(self.is_in_demand(run, task).then_some(task)),
                    None => drift = drift.max(now - run.head.origin - run.rows[task].finish),
                }
            }
            if let Some(&slot) = lane.ready.first().filter(|_| takes_releases(run)) {
                drift =
                    drift.max(now - run.head.origin - run.rows[lane.tasks[slot as usize]].start);
                queued.push(node.clone());
            }
        }
        self.ledger.stirred.extend(queued);
        for task in lapsed {
            self.counters.lapses += 1;
            self.put_to_sleep(serial, task, now);
        }
        self.wake_sleepers(serial, now);

        let (run, head) = (self.run(serial), &self.run(serial).head);
        let pending = run.count(TaskState::Pending);
        let pause = self.settings.coalesce_seconds + pending as f64 / TASKS_PER_SECOND;
        if pending == 0 || now < watch.planned_at + pause || self.due.contains(&serial) {
            return;
        }
        // A client that never reports starts may be running any task, so its plan must stay.
        let sees_starts = head.pace != Pace::Plan || run.count(TaskState::Running) > 0;
        let time_left = head.origin + head.makespan - watch.planned_at.max(head.origin);
        if head.waiting.is_some() {
            if watch.retry {
                self.call_for_repair(serial, "tasks have ended".to_owned());
            }
        } else if sees_starts && drift > DRIFT * time_left {
            self.call_for_review(serial, "tasks ran earlier or later than planned".to_owned());
        } else if head.deviated && head.pace == Pace::Plan {
            self.call_for_repair(serial, "tasks ran out of turn".to_owned());
        }
    }

    /// Whether a released task keeps others from its node, or is on one that no longer suits it.
    fn is_in_demand(&self, run: &Run, task: TaskId) -> bool {
        let Some(name) = &run.rows[task].node else { return false };
        let mut lanes = self.ledger.accounts[name].busy_lanes();
        lanes.any(|(serial, lane)| !lane.ready.is_empty() && takes_releases(self.run(serial)))
            || !self.state.node(name).is_some_and(|node| run.suits(task, node))
    }

    /// A front end that only listens for releases would never ask for the tasks that lost theirs.
    fn wake_sleepers(&mut self, serial: Serial, now: f64) {
        let run = self.run(serial);
        if run.head.pace != Pace::Released || run.in_flight() > 0 {
            return;
        }
        let before = now - SLEEP_LEASES * self.settings.lease_seconds;
        let rested =
            run.rows.iter().filter(|(_, row)| row.dormant && row.leased_at <= Some(before));
        for task in rested.map(|(task, _)| task).collect::<Vec<_>>() {
            self.change(serial, task, |row| (row.dormant, row.leased_at) = (false, None));
        }
    }
}
