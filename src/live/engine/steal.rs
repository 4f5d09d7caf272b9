//! A node with nothing of its own to start takes over tasks that are overdue elsewhere.
//!
//! This answers a late task at once and costs no planning. A task is released as it moves, so the
//! order in which the pending tasks fit their nodes is never disturbed.

use std::collections::BTreeMap;

use super::Engine;
use crate::live::ledger::Room;
use crate::live::state::Serial;
use crate::live::{Cause, Move, Name, Run};
use crate::model::{Model, Node, TaskId};

/// A task moves only if it should then need at most this share of the time until its end.
const WORTHWHILE: f64 = 0.9;

/// A ready task that should have started by now, but lacks room.
#[derive(Debug, Clone, Copy)]
pub struct Overdue {
    pub serial: Serial,
    pub task: TaskId,
    pub turn: f64,
    pub work: f64,
    pub demand: Room,
    /// When it should end if it stays.
    pub finish: f64,
}

/// What was left on each node when it was last filled.
#[derive(Debug, Default)]
pub struct Leftovers {
    pub overdue: BTreeMap<Name, Vec<Overdue>>,
    /// The nodes on which nothing waits, each with its speed and its free room.
    pub vacant: BTreeMap<Name, (f64, Room)>,
}

/// A move, and when the task would then end.
struct Theft<'a> {
    overdue: Overdue,
    to: &'a Name,
    finish: f64,
}

impl Engine {
    /// Makes the best move to or from `node`, and returns it with its workflow.
    pub(super) fn steal(&mut self, node: &Name, now: f64) -> Option<(Serial, Move)> {
        let Theft { overdue: Overdue { serial, task, .. }, to, .. } = self.best_theft(node, now)?;
        let (run, to) = (self.run(serial), to.clone());
        let (id, from) = (run.id(task).to_owned(), run.rows[task].node.clone());
        self.run_mut(serial).head.deviated = true;
        self.release(serial, task, Some(to.clone()), now);
        Some((serial, Move { task: id, from, to, cause: Cause::Rebalanced }))
    }

    /// The task whose turn is first, to where it ends first.
    fn best_theft(&self, node: &Name, now: f64) -> Option<Theft<'_>> {
        let Leftovers { overdue, vacant } = &self.leftovers;
        if let Some(own) = overdue.get(node) {
            return own.iter().find_map(|&task| self.best_host(task, now));
        }
        let (&room, host) = vacant.get(node).zip(self.state.node(node))?;
        let mut first: Option<&Overdue> = None;
        for task in overdue.values().flatten() {
            if first.is_none_or(|first| task.turn < first.turn)
                && task.might_gain(room, now)
                && self.finish_after_move(*task, host, now).is_some()
            {
                first = Some(task);
            }
        }
        self.best_host(*first?, now)
    }

    fn best_host(&self, overdue: Overdue, now: f64) -> Option<Theft<'_>> {
        let mut best: Option<Theft> = None;
        for (to, &room @ (speed, _)) in &self.leftovers.vacant {
            let to_beat = best.as_ref().map_or(f64::INFINITY, |best| best.finish);
            if now + overdue.work / speed < to_beat && overdue.might_gain(room, now) {
                let finish = self.finish_after_move(overdue, self.state.node(to)?, now);
                let theft = finish.filter(|&end| end < to_beat);
                best = theft.map(|finish| Theft { overdue, to, finish }).or(best);
            }
        }
        best
    }

    /// `None` if the task may not go to `host`, would leave data in its memory, or gains nothing.
    fn finish_after_move(&self, overdue: Overdue, host: &Node, now: f64) -> Option<f64> {
        let (run, task) = (self.run(overdue.serial), overdue.task);
        let workflow = run.workflow();
        let is_there = |task: TaskId| run.rows[task].node.as_deref() == Some(&host.name);
        let mut outputs = workflow.dag().children(task).iter();
        if self.churn.probation.contains_key(host.name.as_str())
            || !run.admits(task, host)
            || outputs.any(|output| workflow.footprint(output.bytes) > 0 && is_there(output.task))
        {
            return None;
        }
        let bandwidth = host.bandwidth.unwrap_or(self.state.network().bandwidth);
        let inputs = workflow.dag().parents(task).iter().filter(|input| !is_there(input.task));
        let transfer = inputs.map(|input| input.bytes).max().unwrap_or(0) as f64 / bandwidth;
        Some(now + transfer + overdue.work / host.speed).filter(|&end| overdue.gains_by(end, now))
    }

    /// Tells each workflow of its moves in one revision.
    pub(super) fn announce_thefts(&mut self, thefts: Vec<(Serial, Move)>, now: f64) {
        let mut moves: BTreeMap<Serial, Vec<Move>> = BTreeMap::new();
        thefts.into_iter().for_each(|(serial, moved)| moves.entry(serial).or_default().push(moved));
        for (serial, moves) in moves {
            self.revise(serial, "idle nodes took over overdue tasks".to_owned(), moves, now);
        }
    }
}

impl Overdue {
    fn might_gain(&self, (speed, free): (f64, Room), now: f64) -> bool {
        free.holds(self.demand) && self.gains_by(now + self.work / speed, now)
    }

    fn gains_by(&self, finish: f64, now: f64) -> bool {
        finish - now < WORTHWHILE * (self.finish - now)
    }
}

/// Whether a ready task that lacks room may be taken to another node.
pub fn is_overdue(run: &Run, task: TaskId, now: f64) -> bool {
    run.model() == Model::Task && !run.rows[task].pinned && run.turn(task) < now
}
