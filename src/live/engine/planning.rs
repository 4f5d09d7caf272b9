//! Hands out jobs, and takes their results back into a state that may have moved on.

use std::collections::BTreeSet;

use super::release::seconds_left;
use super::{Engine, Watch, edit_row, run_mut};
use crate::live::job::{Crowd, Job, Proposal, Step, share};
use crate::live::ledger::Room;
use crate::live::state::Serial;
use crate::live::{Cause, Move, Run, TaskState};
use crate::model::Node;
use crate::planner::{Control, PlanError};

impl Engine {
    /// The planning that one of the [`Self::due`] workflows is owed.
    pub fn job(&self, serial: Serial, now: f64) -> Job {
        let (run, inventory) = (self.state.runs[&serial].clone(), self.state.inventory.clone());
        let waiting = self.waiting();
        let crowds = inventory
            .nodes
            .values()
            .map(|node| self.crowd(node, Some(serial), &waiting, now))
            .collect();
        let avoid = self.churn.probation.keys().cloned().collect();
        Job { run, inventory, now, crowds, avoid, min_gain: self.settings.min_gain }
    }

    /// Does all planning that is owed, on this thread and in no time, and then dispatches.
    pub fn settle(&mut self, now: f64) {
        while let Some(&serial) = self.due.first() {
            let job = self.job(serial, now);
            self.commit(&job, job.compute(&Control::default()), now);
        }
        self.dispatch(now);
    }

    fn waiting(&self) -> BTreeSet<Serial> {
        let waiting = self.state.runs.values().filter(|run| run.head.waiting.is_some());
        waiting.map(|run| run.serial).collect()
    }

    /// What the workflows other than `except` want of a node. Those `waiting` have no backlog.
    pub(super) fn crowd(
        &self,
        node: &Node,
        except: Option<Serial>,
        waiting: &BTreeSet<Serial>,
        now: f64,
    ) -> Crowd {
        let (whole, mut crowd) = (Room::of(node), Crowd::default());
        let (mut backlog, mut weight) = ([0.0; 2], 0.0);
        let lanes = self.ledger.accounts.get(node.name.as_str()).into_iter().flat_map(|a| &a.lanes);
        for (&serial, lane) in lanes.filter(|&(&serial, _)| Some(serial) != except) {
            for &task in &lane.in_flight {
                let run = self.run(serial);
                let demand = self.ledger.demand(run, task);
                crowd.used += demand;
                crowd.used_seconds += share(demand, whole) * seconds_left(run, task, node, now);
                weight += share(demand, whole);
            }
            if lane.pending > 0 && !waiting.contains(&serial) {
                backlog = [backlog[0] + lane.backlog[0], backlog[1] + lane.backlog[1]];
            }
        }
        crowd.used_seconds /= weight.max(f64::MIN_POSITIVE);
        let backlog = Room { memory: backlog[0] as i128, cores: backlog[1] as i128 };
        Crowd { backlog_seconds: share(backlog, whole) / node.speed, ..crowd }
    }

    /// A result is used even if tasks have started or ended since, so that planning never starves.
    /// Whatever called for planning meanwhile is still owed it afterwards.
    pub fn commit(&mut self, job: &Job, result: Result<Proposal, PlanError>, now: f64) {
        let (serial, seen) = (job.run.serial, &job.run.head.agenda);
        if !self.state.runs.contains_key(&serial) || matches!(result, Err(PlanError::Cancelled)) {
            return;
        }
        let run = self.run_mut(serial);
        let is_idle = run.count(TaskState::Pending) == 0;
        let agenda = &mut run.head.agenda;
        let reason = seen.reasons.join("; ");
        agenda.answered = seen.asked;
        let is_current = agenda.asked == seen.asked;
        if is_current {
            (agenda.broken, agenda.review, agenda.reasons) = (false, false, Vec::new());
            self.due.remove(&serial);
        }
        *self.watch(serial) = Watch { planned_at: now, drift: 0.0, retry: false };
        match result {
            _ if is_idle => self.run_mut(serial).head.waiting = None,
            Ok(proposal) => self.adopt(job, proposal, reason, now),
            // The plan in hand is still good, or a newer job will tell.
            Err(_) if !seen.broken && job.run.head.waiting.is_none() => {}
            Err(error) => self.suspend(job, &error, &reason, now),
        }
    }

    fn suspend(&mut self, job: &Job, error: &PlanError, reason: &str, now: f64) {
        let (serial, why) = (job.run.serial, error.to_string());
        self.counters.plan_failures += 1;
        self.ledger.stir(serial);
        if self.run_mut(serial).head.waiting.replace(why.clone()).is_none() {
            self.revise(
                serial,
                format!("{reason}; the workflow waits, since {why}"),
                Vec::new(),
                now,
            );
        }
        let run = self.run(serial);
        let has_moved_on = run.counts != job.run.counts || self.state.inventory != job.inventory;
        self.watch(serial).retry = has_moved_on;
    }

    fn adopt(&mut self, job: &Job, proposal: Proposal, reason: String, now: f64) {
        let serial = job.run.serial;
        let first_turn = self.ledger.lanes(serial).filter_map(|(_, lane)| {
            Some(self.run(serial).turn(lane.tasks[*lane.ready.first()? as usize]))
        });
        let lag = now - first_turn.fold(now, f64::min);
        match proposal.quality {
            Some(_) => self.counters.full_plans += 1,
            None => self.counters.repairs += 1,
        }
        let run = run_mut(&mut self.state, serial);
        let head = &mut run.head;
        if !head.begun {
            head.origin = job.now;
        }
        let elapsed = (job.now - head.origin).max(0.0);
        (head.makespan, head.lower_bound) =
            (elapsed + proposal.makespan, elapsed + proposal.lower_bound);
        (head.lag, head.warnings) = (lag, proposal.warnings);
        let mut is_new = head.waiting.take().is_some() || head.quality == 0.0;
        head.quality = proposal.quality.unwrap_or(head.quality);
        head.deviated = head.agenda.broken;

        let mut moves = Vec::new();
        for (step, position) in proposal.steps.into_iter().zip(1..) {
            is_new |= take_step(run, &job.run, step, position, elapsed, &mut moves);
        }
        self.ledger.open(run);
        if is_new || !moves.is_empty() {
            self.revise(serial, reason, moves, now);
        }
        if let Some(node) = self.misfit(job) {
            self.call_for_repair(serial, format!("node {node:?} changed during planning"));
        }
    }

    /// A node on which the adopted plan does not hold, because of what happened during the job.
    fn misfit(&mut self, job: &Job) -> Option<String> {
        let serial = job.run.serial;
        let (mut misfit, mut displaced, mut has_shrunk) = (None, Vec::new(), false);
        let run = self.run(serial);
        for (name, _) in self.ledger.lanes(serial).filter(|(_, lane)| lane.pending > 0) {
            let (then, node) = (job.inventory.nodes.get(name), self.state.node(name));
            if node != then {
                let cause = if node.is_some() { Cause::NodeChanged } else { Cause::NodeLost };
                let unsuited = self.tasks_on(serial, name).into_iter().filter(|&task| {
                    run.rows[task].state == TaskState::Pending
                        && !node.is_some_and(|node| run.suits(task, node))
                });
                let before = displaced.len();
                displaced.extend(unsuited.map(|task| (task, cause)));
                has_shrunk |= node.zip(then).is_some_and(|(a, b)| !Room::of(a).holds(Room::of(b)));
                misfit = misfit.or((displaced.len() > before).then(|| name.to_string()));
            }
            if self.outgrows(serial, name) {
                misfit = Some(name.to_string());
            }
        }
        self.run_mut(serial).head.deviated |= has_shrunk;
        displaced.into_iter().for_each(|(task, cause)| self.displace(serial, task, cause));
        misfit
    }
}

/// Writes one step of a plan that was made for `then` into `run`. Returns whether its waits changed.
fn take_step(
    run: &mut Run,
    then: &Run,
    step: Step,
    position: u32,
    elapsed: f64,
    moves: &mut Vec<Move>,
) -> bool {
    let (task, was) = (step.task, &then.rows[step.task]);
    let row = &run.rows[task];
    let stays = row.node.as_ref() == Some(&step.node);
    let is_disturbed = (row.retries, &row.node, row.displaced)
        != (was.retries, &was.node, was.displaced)
        || (row.state == TaskState::Pending && was.state != row.state)
        || (row.pinned && !was.pinned && !stays);
    if row.state != TaskState::Pending || is_disturbed {
        let waited = step.waits.iter().all(|&on| run.rows[on].state.is_over());
        let parents = run.workflow().dag().parents(task);
        let was_ready = || parents.iter().all(|on| run.rows[on.task].state.is_over());
        let is_as_planned = stays && !is_disturbed && waited && was_ready();
        run.head.deviated |= !is_as_planned;
        let row = &mut run.rows[task];
        row.position = position;
        if row.state == was.state {
            row.finish = elapsed + step.finish;
        }
        return false;
    }
    let open = |waits: &[_]| -> Vec<_> {
        waits.iter().copied().filter(|&on| !run.rows[on].state.is_over()).collect()
    };
    let waits_changed = row.waits != step.waits && open(&row.waits) != open(&step.waits);
    let cause = match row.displaced {
        Some(Cause::NodeChanged) if stays => None,
        None if stays || row.node.is_none() => None,
        cause => cause.or(Some(Cause::Rebalanced)),
    };
    if let Some(cause) = cause {
        let (task, from) = (run.id(task).to_owned(), row.node.clone());
        moves.push(Move { task, from, to: step.node.clone(), cause });
    }
    edit_row(run, task, |row| {
        (row.node, row.position, row.displaced) = (Some(step.node), position, None);
        (row.start, row.finish) = (elapsed + step.start, elapsed + step.finish);
        row.pinned &= stays;
        if waits_changed {
            row.waits = step.waits;
        }
    });
    waits_changed
}
