//! Room that was promised and is not used goes to those who wait for it.

use std::cell::OnceCell;
use std::collections::BTreeMap;

use super::tasks;
use crate::live::cache::{Cache, is_protected};
use crate::live::request::Pace;
use crate::live::safety::followers;
use crate::live::state::{Run, Serial};
use crate::model::{Node, TaskId};

/// The ready tasks of one workflow that are asked whether they want a node.
const ASKED: usize = 64;

/// Who waits for which node, worked out when it is first needed.
#[derive(Default)]
pub struct Demand {
    present: OnceCell<Vec<(Serial, TaskId)>>,
    lapsed: OnceCell<Vec<(Serial, TaskId)>>,
    by_node: BTreeMap<String, Option<Serial>>,
}

impl Demand {
    /// A workflow whose front end is there, with a task that is asked for and could use the node.
    fn for_node(&mut self, cache: &Cache, node: &Node) -> Option<Serial> {
        let tasks = self.present.get_or_init(|| ready_tasks(cache, false));
        let find = || tasks.iter().find(|&&key| wants(cache, key, node)).map(|key| key.0);
        *self.by_node.entry(node.name.clone()).or_insert_with(find)
    }

    /// Also counts those who show that they are there only by using room once they have it: a
    /// contended follower, and another workflow that has missed a release too.
    fn has_taker(&mut self, cache: &Cache, node: &Node, holder: Serial) -> bool {
        let account = cache.ledger.accounts.get(node.name.as_str());
        let mut lanes = account.into_iter().flat_map(|account| account.lanes.keys());
        self.for_node(cache, node).is_some()
            || lanes.any(|&serial| {
                let head = &cache.run(serial).head;
                head.contention.is_some() && !head.absent
            })
            || (self.lapsed.get_or_init(|| ready_tasks(cache, true)).iter())
                .any(|&key| key.0 != holder && wants(cache, key, node))
    }
}

fn ready_tasks(cache: &Cache, lapsed: bool) -> Vec<(Serial, TaskId)> {
    let queued = cache.ledger.books.iter().filter(|(_, book)| book.ready > 0);
    let runs = queued.map(|(&serial, book)| (cache.run(serial), book));
    let tasks = runs.filter(|(run, _)| run.takes_releases()).flat_map(|(run, book)| {
        let ready = book.entries.iter_enumerated().filter(move |&(task, entry)| {
            entry.is_ready && lapsed == (run.head.absent || run.rows[task].dormant)
        });
        ready
            .take(if run.is_placed_late() { ASKED } else { usize::MAX })
            .map(|(task, _)| (run.serial, task))
    });
    tasks.collect()
}

fn wants(cache: &Cache, (serial, task): (Serial, TaskId), node: &Node) -> bool {
    let (run, row) = (cache.run(serial), &cache.run(serial).rows[task]);
    match run.is_placed_late() && !row.pinned {
        true => run.suits(task, node),
        false => row.node.as_deref() == Some(&node.name),
    }
}

pub fn lease_end(cache: &Cache, run: &Run, task: TaskId, now: f64) -> f64 {
    let since = run.rows[task].leased_at.unwrap_or(now).max(cache.listening_since);
    since + cache.settings.lease_seconds
}

/// A release that is not used in time lapses, if it keeps others from its node or that no longer
/// suits it. Its workflow then goes behind all others until its front end is heard from.
pub fn end_leases(cache: &mut Cache, demand: &mut Demand, serial: Serial, now: f64) {
    let run = cache.run(serial);
    let has_lapsed = |&task: &TaskId| {
        let (row, state) = (&run.rows[task], &cache.state);
        let node = || {
            row.node.as_ref().and_then(|node| state.node(node)).filter(|node| run.suits(task, node))
        };
        now >= lease_end(cache, run, task, now)
            && node().is_none_or(|node| demand.has_taker(cache, node, serial))
    };
    let mut freed = Vec::new();
    for task in run.released.iter().copied().filter(has_lapsed).collect::<Vec<_>>() {
        let run = cache.run_mut(serial);
        tracing::warn!(
            workflow = run.name(),
            task = run.task(task).id,
            "a release was not used, and lapses"
        );
        // Under requests, only the task goes back: each of the others has a pod that waits.
        run.head.absent |= run.head.pace == Pace::Released;
        freed.extend(run.rows[task].node.clone());
        cache.counters.lapses += 1;
        cache.progress(serial).last_lapse = cache.counters.lapses;
        tasks::withdraw_release(cache, serial, task, now);
    }
    // The cycle serves followers last, when it would have given this room straight back.
    for node in freed {
        if cache.state.node(&node).is_some_and(|node| demand.for_node(cache, node).is_none()) {
            followers::protect_waiting(cache, &node, now);
        }
    }
}

/// A follower that was told its plan is safe, and never began, loses its claims like a lease.
pub fn look_after_follower(cache: &mut Cache, demand: &mut Demand, serial: Serial, now: f64) {
    let since = cache.progress(serial).protected_at.max(cache.listening_since);
    let run = cache.run(serial);
    if run.head.contention.is_some() {
        return followers::judge(cache, serial, now);
    }
    // Where every workflow is expected to ask for its tasks, one that has not begun holds nothing.
    let patience = || match cache.settings.only_on_request {
        true => 0.0,
        false => cache.settings.lease_seconds + 2.0 * first_finish(cache, run),
    };
    if run.head.begun || !is_protected(run) || now < since + patience() {
        return;
    }
    let wanted = cache.ledger.lanes(serial).find_map(|(node, _)| {
        let other = demand.for_node(cache, cache.state.node(node)?)?;
        Some(followers::contention(cache, serial, node, other))
    });
    if wanted.is_some() {
        cache.run_mut(serial).head.absent = true;
        followers::declare(cache, serial, wanted, now);
    }
}

/// By when a follower that reports only successes should have been heard from.
fn first_finish(cache: &Cache, run: &Run) -> f64 {
    let firsts = cache.ledger.lanes(run.serial).filter_map(|(_, lane)| lane.tasks.first());
    firsts.map(|&task| run.rows[task].finish).reduce(f64::min).unwrap_or(0.0)
}
