//! Work stealing: an idle node takes a task that is overdue on the node that it was planned for.
//!
//! This answers a late task at once and costs no planning. A task is released as it moves, so the
//! order in which the pending tasks fit their nodes is never disturbed.

use std::collections::BTreeMap;

use super::hosts::{Host, Hosts};
use super::verdict::Release;
use crate::live::cache::Cache;
use crate::live::state::{Name, Run, Serial};
use crate::model::{Model, Node, Resources, TaskId};

/// A task moves only if it should then need at most this share of the time until its end.
const WORTHWHILE: f64 = 0.9;
/// The overdue tasks that are remembered for one node, and looked at in one cycle.
const PER_NODE: usize = 16;
const PER_CYCLE: usize = 512;
/// The idle nodes that are compared.
const THIEVES: usize = 64;

/// A ready task that should have started by now, but lacks room.
#[derive(Debug, Clone)]
pub struct Overdue {
    pub serial: Serial,
    pub task: TaskId,
    planned_start: f64,
    work: f64,
    demand: Resources,
    /// When it should end if it stays.
    finish: f64,
}

/// What was left waiting on each node when it was last looked at. A node without an entry is idle.
#[derive(Debug, Default)]
pub struct Backlog(BTreeMap<Name, Vec<Overdue>>);

impl Backlog {
    pub fn clear(&mut self, node: &str) {
        self.0.remove(node);
    }

    /// Notes the tasks that were left on `host`, in the order of their turns.
    pub fn note(&mut self, cache: &Cache, host: &Host, left: &[(Serial, TaskId)], now: f64) {
        let mut start = now + host.reservation.as_ref().map_or(0.0, |first| first.seconds);
        let line_up = |&(serial, task): &(Serial, TaskId)| {
            let run = cache.run(serial);
            let (demand, row) = (cache.ledger.demand(run, task), &run.rows[task]);
            let (seconds, planned_start) = (row.finish - row.start, run.planned_start(task));
            let finish = start + seconds;
            start += demand.dominant_share(&host.capacity) * seconds;
            let may_move =
                run.model() == Model::Task && !row.pinned && !row.dormant && !run.head.absent;
            let work = seconds * host.node.speed;
            (may_move && planned_start < now).then_some(Overdue {
                serial,
                task,
                planned_start,
                work,
                demand,
                finish,
            })
        };
        self.0.insert(host.name.clone(), left.iter().filter_map(line_up).take(PER_NODE).collect());
    }

    /// The most overdue task that gains by a move, released where it would end first.
    pub fn best_move(
        &mut self,
        cache: &Cache,
        hosts: &Hosts,
        now: f64,
    ) -> Option<(Overdue, Release)> {
        if self.0.values().take(PER_CYCLE).all(Vec::is_empty) {
            return None;
        }
        let some_cores = Resources { cores: 1, ..Resources::default() };
        let is_idle = |host: &Host| {
            host.reservation.is_none()
                && !self.0.contains_key(&host.name)
                && !cache.probation.contains_key(&host.name)
        };
        let idle: Vec<_> =
            hosts.with_free(&some_cores).filter(|(_, host)| is_idle(host)).take(THIEVES).collect();
        let mut best: Option<(&Overdue, _, f64)> = None;
        for overdue in self.0.values().flatten().take(if idle.is_empty() { 0 } else { PER_CYCLE }) {
            if best.is_some_and(|(first, ..)| first.planned_start <= overdue.planned_start) {
                continue;
            }
            let ends = idle
                .iter()
                .filter_map(|&(id, host)| Some((id, overdue.seconds_on(cache, host, now)?)));
            best = ends
                .min_by(|a, b| a.1.total_cmp(&b.1))
                .map(|(id, seconds)| (overdue, id, seconds))
                .or(best);
        }
        let (overdue, host, seconds) =
            best.map(|(overdue, host, seconds)| (overdue.clone(), host, seconds))?;
        let origin = cache.run(overdue.serial).rows[overdue.task].node.as_ref()?;
        self.0
            .get_mut(origin)?
            .retain(|other| (other.serial, other.task) != (overdue.serial, overdue.task));
        let takes = cache.ledger.demand(cache.run(overdue.serial), overdue.task);
        Some((overdue, Release { host, takes, seconds, is_estimated: true, sized_memory: None }))
    }
}

impl Overdue {
    /// `None` if the task may not go to `host`, would leave data in its memory, or gains nothing.
    fn seconds_on(&self, cache: &Cache, host: &Host, now: f64) -> Option<f64> {
        let gains = |seconds: f64| seconds < WORTHWHILE * (self.finish - now);
        if !host.free.holds(&self.demand) || !gains(host.node.runtime(self.work)) {
            return None;
        }
        let run = cache
            .state
            .runs
            .get(&self.serial)
            .filter(|run| run.takes_releases() && !run.is_placed_late())?;
        let is_there = |task: TaskId| run.rows[task].node.as_ref() == Some(&host.name);
        let mut outputs = run.spec.children(self.task).iter();
        let may_go = cache.ledger.entry(self.serial, self.task).is_ready
            && run.admits(self.task, &host.node)
            && !outputs.any(|output| output.bytes > 0 && is_there(output.task));
        let seconds = may_go
            .then(|| transfer(cache, run, self.task, &host.node) + host.node.runtime(self.work));
        seconds.filter(|&seconds| gains(seconds))
    }
}

fn transfer(cache: &Cache, run: &Run, task: TaskId, to: &Node) -> f64 {
    let seconds = |input: &crate::model::Link| {
        let from = cache
            .state
            .node(run.rows[input.task].node.as_ref()?)
            .filter(|from| from.name != to.name)?;
        Some(input.bytes as f64 / cache.state.network().between(from, to))
    };
    run.spec.parents(task).iter().filter_map(seconds).fold(0.0, f64::max)
}
