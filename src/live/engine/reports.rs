//! What front ends say about their tasks.

use super::Engine;
use crate::live::state::Serial;
use crate::live::{Cause, LiveError, Move, Name, Outcome, Pace, Receipt, Report, Run, TaskState};
use crate::model::{TaskId, limits};

/// What a task that claimed next to nothing gets after it was killed for memory.
const LEAST_RAISED_MEMORY: u64 = 64 << 20;

impl Engine {
    /// Applies the reports in order. An unknown task refuses the whole batch.
    pub fn report(
        &mut self,
        name: &str,
        reports: &[Report],
        now: f64,
    ) -> Result<Receipt, LiveError> {
        let run = self.state.run(name)?;
        let serial = run.serial;
        let tasks = reports.iter().map(|report| run.find(&report.task));
        let tasks = tasks.collect::<Result<Vec<_>, _>>()?;
        let (mut applied, mut moves) = (0, Vec::new());
        for (task, report) in tasks.into_iter().zip(reports) {
            if self.is_news(serial, task, report) {
                applied += 1;
                moves.extend(self.apply(serial, task, report, now));
            }
        }
        if !moves.is_empty() {
            self.revise(serial, "tasks were started on other nodes".to_owned(), moves, now);
        }
        if applied > 0 {
            self.watch(serial).retry = true;
            self.conclude_if_over(serial, now);
        }
        let receipt = Receipt { applied, ignored: reports.len() - applied };
        self.counters.reports_applied += receipt.applied as u64;
        self.counters.reports_ignored += receipt.ignored as u64;
        Ok(receipt)
    }

    fn is_news(&self, serial: Serial, task: TaskId, report: &Report) -> bool {
        let row = &self.run(serial).rows[task];
        let is_past = report.attempt.is_some_and(|attempt| attempt <= row.retries);
        if is_past || (row.state.is_over() && row.state != TaskState::Cancelled) {
            return false;
        }
        // Without a number, a report on a retried task may be about the attempt before.
        let is_current = report.attempt.is_some() || row.retries == 0;
        let node = report.node.as_deref();
        let is_elsewhere = node.is_some_and(|node| Some(node) != row.node.as_deref());
        match report.outcome {
            Outcome::Running if row.state == TaskState::Running && !is_elsewhere => false,
            Outcome::Running => {
                is_current || node.is_none_or(|node| self.state.node(node).is_some())
            }
            Outcome::Failed | Outcome::OutOfMemory if row.state.is_over() => false,
            Outcome::Failed | Outcome::OutOfMemory => {
                is_current || (row.state == TaskState::Running && !is_elsewhere)
            }
            Outcome::Succeeded | Outcome::Skipped | Outcome::Abandoned => true,
        }
    }

    fn apply(&mut self, serial: Serial, task: TaskId, report: &Report, now: f64) -> Option<Move> {
        self.note_departure(serial, task);
        if let Some(attempt) = report.attempt {
            self.run_mut(serial).rows[task].retries = attempt.min(u32::MAX / 2) - 1;
        }
        match report.outcome {
            Outcome::Running => return self.start(serial, task, report.node.as_deref(), now),
            Outcome::Succeeded => {
                let moved = self.start(serial, task, report.node.as_deref(), now);
                self.end(serial, task, TaskState::Succeeded, now);
                self.check_outputs(serial, task);
                return moved;
            }
            Outcome::Failed => self.retry(serial, task, Cause::Failed),
            Outcome::OutOfMemory => self.retry(serial, task, Cause::OutOfMemory),
            Outcome::Skipped => self.end(serial, task, TaskState::Skipped, now),
            Outcome::Abandoned => self.abandon(serial, task, now),
        }
        None
    }

    fn start(&mut self, serial: Serial, task: TaskId, on: Option<&str>, now: f64) -> Option<Move> {
        let run = self.run(serial);
        let (before, work) = (run.rows[task].clone(), run.workflow().task(task).work);
        let elsewhere = on.filter(|&node| Some(node) != before.node.as_deref()).map(Name::from);
        if before.state == TaskState::Running && elsewhere.is_none() {
            return None;
        }
        let node = elsewhere.clone().or(before.node.clone());
        let host = node.as_ref().and_then(|node| self.state.node(node)).cloned();
        let head = &mut self.run_mut(serial).head;
        if !std::mem::replace(&mut head.begun, true) {
            (head.lag, head.origin) = (head.lag + (now - head.origin).max(0.0), now);
        }
        head.deviated |=
            elsewhere.is_some() || before.displaced.is_some() || before.state.is_over();
        let start = now - head.origin;
        self.note_drift(serial, start - before.start);
        self.change(serial, task, |row| {
            (row.state, row.node, row.waits) = (TaskState::Running, node.clone(), Box::default());
            (row.start, row.finish) =
                (start, start + work / host.as_ref().map_or(1.0, |h| h.speed));
            (row.displaced, row.leased_at, row.pinned) = (None, None, false);
        });
        if let Some(node) =
            node.filter(|_| before.state != TaskState::Released || elsewhere.is_some())
        {
            self.check_unasked_start(serial, &node);
        }
        let task = self.run(serial).id(task).to_owned();
        elsewhere.map(|to| Move { task, from: before.node, to, cause: Cause::FrontEnd })
    }

    fn check_unasked_start(&mut self, serial: Serial, node: &Name) {
        self.counters.overcommits += u64::from(self.is_overfull(node));
        if self.outgrows(serial, node) {
            self.call_for_repair(
                serial,
                format!("a task was started out of turn on node {node:?}"),
            );
        }
    }

    /// News of a success may arrive after the node that held the outputs has gone.
    fn check_outputs(&mut self, serial: Serial, task: TaskId) {
        let node = self.run(serial).rows[task].node.clone();
        if let Some(node) = node.filter(|node| self.state.node(node).is_none()) {
            self.rerun_producers(serial, &self.tasks_on(serial, &node));
            if self.run(serial).rows[task].state == TaskState::Pending {
                self.call_for_repair(serial, format!("node {node:?} was removed"));
            }
        }
    }

    fn end(&mut self, serial: Serial, task: TaskId, state: TaskState, now: f64) {
        let run = self.run(serial);
        let at = if run.head.begun { now - run.head.origin } else { 0.0 };
        self.note_drift(serial, at - run.rows[task].finish);
        self.change(serial, task, |row| {
            (row.state, row.start, row.finish) = (state, row.start.min(at), at);
            (row.waits, row.displaced, row.leased_at) = (Box::default(), None, None);
        });
    }

    fn abandon(&mut self, serial: Serial, task: TaskId, now: f64) {
        self.end(serial, task, TaskState::Abandoned, now);
        self.cancel_descendants(serial, vec![task], now);
    }

    pub(super) fn cancel_descendants(&mut self, serial: Serial, mut doomed: Vec<TaskId>, now: f64) {
        let spec = self.run(serial).spec.clone();
        while let Some(parent) = doomed.pop() {
            for child in spec.submission.workflow.dag().children(parent) {
                if self.run(serial).rows[child.task].state == TaskState::Pending {
                    self.note_departure(serial, child.task);
                    self.end(serial, child.task, TaskState::Cancelled, now);
                    doomed.push(child.task);
                }
            }
        }
    }

    fn retry(&mut self, serial: Serial, task: TaskId, cause: Cause) {
        let run = self.run(serial);
        let (own, id) = (run.workflow().task(task).memory, run.id(task));
        let mut memory = own + run.rows[task].extra_memory;
        let reason = if cause == Cause::OutOfMemory {
            memory = self.raise(run, task, memory);
            format!("task {id:?} was killed for memory")
        } else {
            format!("task {id:?} failed")
        };
        self.displace(serial, task, cause);
        self.change(serial, task, |row| {
            (row.retries, row.extra_memory) = (row.retries + 1, memory - own);
        });
        self.call_for_repair(serial, reason);
    }

    /// A need beyond every node stops the whole workflow, so the largest node is tried first. Pods
    /// never go beyond it: their engine may want no retry, and would wait for the other pods.
    fn raise(&self, run: &Run, task: TaskId, memory: u64) -> u64 {
        let raised = (memory as f64 * self.settings.memory_factor).ceil() as u64;
        let raised = if memory == 0 { LEAST_RAISED_MEMORY } else { raised.min(limits::BYTES) };
        let hosts = self.state.inventory.nodes.values().filter(|node| run.suits(task, node));
        let spare = hosts.map(|node| node.memory - run.need(task)).max().unwrap_or(0);
        let is_capped = spare > 0 || run.head.pace == Pace::Requested;
        raised.clamp(memory, if is_capped { memory + spare } else { u64::MAX })
    }

    /// Takes a task back, to be placed again by the repair that the caller asks for.
    pub(super) fn displace(&mut self, serial: Serial, task: TaskId, cause: Cause) {
        let run = self.run_mut(serial);
        run.head.deviated |= run.rows[task].state != TaskState::Pending;
        run.head.finished_at = None;
        let needs_new_pod =
            run.head.pace == Pace::Requested && run.rows[task].state == TaskState::Running;
        self.change(serial, task, |row| {
            row.dormant |= needs_new_pod;
            (row.state, row.pinned, row.leased_at) = (TaskState::Pending, false, None);
            row.displaced.get_or_insert(cause);
        });
    }

    fn note_drift(&mut self, serial: Serial, seconds: f64) {
        let watch = self.watch(serial);
        watch.drift = watch.drift.max(seconds.abs());
    }

    pub(super) fn conclude_if_over(&mut self, serial: Serial, now: f64) {
        let run = self.run_mut(serial);
        let is_over = run.count(TaskState::Pending) + run.in_flight() == 0;
        run.head.finished_at = is_over.then_some(now);
        if is_over {
            let head = &mut run.head;
            head.makespan = if head.begun { (now - head.origin).max(0.0) } else { 0.0 };
            (head.lower_bound, head.waiting) = (head.lower_bound.min(head.makespan), None);
            // Lanes that are empty but open would slow down every look at their nodes.
            self.ledger.open(&self.state.runs[&serial]);
        }
    }
}
