//! Room that was promised and is not used goes to those who wait for it.

use std::collections::BTreeMap;

use super::tasks;
use crate::live::cache::{Cache, is_protected};
use crate::live::request::Pace;
use crate::live::safety::followers;
use crate::live::state::{Run, Serial};
use crate::model::{Node, TaskId};

/// The ready tasks of one workflow that are asked whether they want a node.
const ASKED: usize = 64;
/// Among workflows that have all missed releases, each miss doubles the lease, up to so many times.
/// A front end that is merely slow then gets to start.
const DOUBLINGS: u32 = 4;

/// Who waits for which node, worked out when it is first needed.
pub struct Demand {
    present: Takers,
    /// Those that have missed a release, and show that they are back only by using another.
    lapsed: Option<Takers>,
}

#[derive(Default)]
struct Takers {
    tasks: Option<Vec<(Serial, TaskId)>>,
    /// The first that wants the node, leaving out the workflow in the key.
    by_node: BTreeMap<(String, Option<Serial>), Option<Serial>>,
}

impl Demand {
    pub fn new(counts_lapsed: bool) -> Self {
        Self { present: Takers::default(), lapsed: counts_lapsed.then(Takers::default) }
    }

    /// A workflow whose front end is there, with a task that is asked for and could use the node.
    fn present(&mut self, cache: &Cache, node: &Node) -> Option<Serial> {
        self.present.tasks.get_or_insert_with(|| ready_tasks(cache, false));
        self.present.first(cache, node, None)
    }

    fn lapsed(&mut self, cache: &Cache, node: &Node, holder: Serial) -> Option<Serial> {
        let takers = self.lapsed.as_mut()?;
        takers.tasks.get_or_insert_with(|| ready_tasks(cache, true));
        match takers.first(cache, node, None)? {
            first if first == holder => takers.first(cache, node, Some(holder)),
            first => Some(first),
        }
    }

    /// Whether the `holder` of a release whose lease ended `overdue` seconds ago must give way.
    fn takes(&mut self, cache: &Cache, node: &Node, holder: Serial, overdue: f64) -> bool {
        let has_follower = |is_absent| {
            let account = cache.ledger.accounts.get(node.name.as_str());
            account.into_iter().flat_map(|account| account.lanes.keys()).any(|&serial| {
                let run = cache.run(serial);
                run.head.absent == is_absent && run.is_contended_on(&node.name)
            })
        };
        let misses = cache.progress.get(&holder).map_or(0, |progress| progress.misses);
        let grace = cache.settings.lease_seconds * f64::from((1 << misses.min(DOUBLINGS)) - 1);
        self.present(cache, node).is_some()
            || has_follower(false)
            || (overdue >= grace
                && (has_follower(true) || self.lapsed(cache, node, holder).is_some()))
    }
}

impl Takers {
    fn first(&mut self, cache: &Cache, node: &Node, except: Option<Serial>) -> Option<Serial> {
        let mut tasks = self.tasks.iter().flatten().filter(|key| Some(key.0) != except);
        let find = || tasks.find(|&&key| wants(cache, key, node)).map(|key| key.0);
        *self.by_node.entry((node.name.clone(), except)).or_insert_with(find)
    }
}

fn ready_tasks(cache: &Cache, lapsed: bool) -> Vec<(Serial, TaskId)> {
    let queued = cache.ledger.books.iter().filter(|(_, book)| book.ready > 0);
    let runs = queued.map(|(&serial, book)| (cache.run(serial), book));
    let tasks = runs.filter(|(run, _)| run.takes_releases()).flat_map(|(run, book)| {
        let ready = book
            .entries
            .iter_enumerated()
            .filter(move |&(task, entry)| entry.is_ready && lapsed == run.is_lapsed(task));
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
        let overdue = now - lease_end(cache, run, task, now);
        overdue >= 0.0 && node().is_none_or(|node| demand.takes(cache, node, serial, overdue))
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
    cache.progress(serial).misses += u32::from(!freed.is_empty());
    // The cycle serves followers last, when it would have given this room straight back.
    for node in freed {
        if cache.state.node(&node).is_some_and(|node| demand.present(cache, node).is_none()) {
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
        let host = cache.state.node(node)?;
        let other = demand.present(cache, host).or_else(|| demand.lapsed(cache, host, serial))?;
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
