//! Keeps data that waits in memory from deadlocking workflows.
//!
//! This is the banker's algorithm with a fixed order, the workflows' seniority. A workflow's claim
//! on a node is the most that it needs there if its tasks run one by one. No task is released if the
//! data that it leaves behind would cut into the claim of a more senior workflow, so the most senior
//! can always finish. Seniority says nothing of whose turn it is, and no policy can change it.

use super::lost_data::rerun_producers;
use crate::live::cache::Cache;
use crate::live::request::Pace;
use crate::live::state::{Name, Run, Serial};
use crate::model::{Node, TaskId};

/// The seniority of a workflow that is not trying to run, so that nobody waits for it to finish.
const LAST: i64 = i64::MAX;

/// Whether the outputs of `task` may stay on `node`, its planned one.
pub fn may_keep_outputs(cache: &Cache, run: &Run, task: TaskId, node: &Node) -> bool {
    let entry = cache.ledger.entry(run.serial, task);
    if entry.kept_outputs == 0 {
        return true;
    }
    if run.head.agenda.broken {
        return false;
    }
    let lanes = &cache.ledger.accounts[node.name.as_str()].lanes;
    let mut juniors_first: Vec<_> =
        lanes.iter().map(|(&serial, lane)| (seniority(cache, serial), serial, lane)).collect();
    juniors_first.sort_unstable_by_key(|&(seniority, ..)| std::cmp::Reverse(seniority));
    let growth = i128::from(entry.kept_outputs - entry.held_inputs);
    let (mut room, mut is_senior) = (i128::from(node.memory), false);
    for (_, serial, lane) in juniors_first {
        if serial == run.serial {
            let raised = lane.peaks.highest_before(entry.slot as usize) + entry.kept_outputs;
            if i128::from(raised) > lane.peak().max(room) {
                return false;
            }
            is_senior = true;
        } else if is_senior && growth > 0 && lane.peak() + growth > room {
            return false;
        }
        room -= lane.kept();
    }
    true
}

/// Whether the workflow's own order no longer fits the node.
pub fn outgrows(cache: &Cache, serial: Serial, name: &str) -> bool {
    let parts = cache.state.node(name).zip(cache.ledger.lane(serial, name));
    parts.is_some_and(|(node, lane)| lane.peak() > node.memory.into())
}

fn seniority(cache: &Cache, serial: Serial) -> i64 {
    let run = cache.run(serial);
    let is_trying = run.in_flight() + cache.ledger.books[&serial].ready > 0;
    if run.takes_releases() && is_trying { run.head.seniority } else { LAST }
}

/// Releases keep the claims, but nodes shrink, needs grow and plans change. If that has stopped the
/// most senior workflow, one that is in its way goes first or else loses its data.
pub fn break_deadlock(cache: &mut Cache) {
    let with_lanes = cache.ledger.books.iter().filter(|(_, book)| !book.nodes.is_empty());
    let ranked = with_lanes.map(|(&serial, _)| (seniority(cache, serial), serial));
    let Some((rank, first)) = ranked.min().filter(|&(rank, _)| rank < LAST) else { return };
    if cache.run(first).in_flight() > 0 || cache.run(first).head.agenda.broken {
        return;
    }
    let Some(node) = cramped(cache, first).find(|node| is_stuck_on(cache, first, node)).cloned()
    else {
        return;
    };
    let lanes = cache.ledger.accounts[&node].lanes.iter();
    let holders = lanes.filter(|&(&serial, lane)| serial != first && lane.kept() > 0);
    let mut holders: Vec<_> =
        holders.map(|(&serial, _)| (seniority(cache, serial), serial)).collect();
    holders.sort_unstable();
    let can_finish =
        |&&(rank, serial): &&(i64, Serial)| rank < LAST && cramped(cache, serial).next().is_none();
    if let Some(&(_, serial)) = holders.iter().find(can_finish) {
        tracing::info!(
            workflow = cache.run(serial).name(),
            ?node,
            "a deadlock is broken: it goes first"
        );
        cache.run_mut(serial).head.seniority = rank - 1;
        cache.ledger.touch_lanes(serial);
    } else if holders.iter().all(|&(_, serial)| cache.run(serial).in_flight() == 0)
        && let Some(&(_, serial)) =
            holders.iter().rfind(|&&(_, serial)| cache.run(serial).head.pace != Pace::Plan)
    {
        tracing::warn!(
            workflow = cache.run(serial).name(),
            ?node,
            "a deadlock is broken: it loses data"
        );
        rerun_producers(cache, serial, &cache.tasks_on(serial, &node));
        cache.request_repair(serial, format!("its data blocked older workflows on node {node:?}"));
    }
}

/// The nodes on which the data of other workflows cuts into this one's claim.
fn cramped(cache: &Cache, serial: Serial) -> impl Iterator<Item = &Name> {
    let lanes = cache.ledger.lanes(serial).filter(|(_, lane)| lane.pending > 0);
    let short =
        lanes.filter(move |(name, lane)| lane.peak() > room_beside_others(cache, serial, name));
    short.map(|(name, _)| name)
}

/// Whether the workflow's next task on the node would not fit even if nothing ran there.
fn is_stuck_on(cache: &Cache, serial: Serial, name: &str) -> bool {
    let Some(lane) = cache.ledger.lane(serial, name) else { return false };
    lane.ready.first().is_some_and(|&slot| {
        let task = lane.tasks[slot as usize];
        let held_inputs = i128::from(cache.ledger.entry(serial, task).held_inputs);
        let wanted =
            cache.ledger.demand(cache.run(serial), task).memory - held_inputs + lane.kept();
        wanted > room_beside_others(cache, serial, name)
    })
}

fn room_beside_others(cache: &Cache, serial: Serial, name: &str) -> i128 {
    let lanes =
        cache.ledger.accounts.get(name).into_iter().flat_map(|account| account.busy_lanes());
    let kept = lanes.filter(|&(other, _)| other != serial).map(|(_, lane)| lane.kept());
    cache.state.node(name).map_or(0, |node| i128::from(node.memory)) - kept.sum::<i128>()
}

/// Asks for a repair of each workflow whose own order no longer fits the node, because the node has
/// shrunk or a task was started out of turn.
pub fn repair_outgrown(cache: &mut Cache, node: &Name) {
    let Some((account, host)) = cache.ledger.accounts.get(node).zip(cache.state.node(node)) else {
        return;
    };
    let outgrown = account.lanes.iter().filter(|(_, lane)| lane.peak() > host.memory.into());
    let is_unattended = |serial: &Serial| {
        !cache.repairs.contains(serial) && cache.run(*serial).head.waiting.is_none()
    };
    for serial in outgrown.map(|(&serial, _)| serial).filter(is_unattended).collect::<Vec<_>>() {
        cache.request_repair(
            serial,
            format!("its tasks no longer fit node {node:?} in their order"),
        );
    }
}
