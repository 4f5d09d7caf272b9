//! New `waitsFor` for tasks whose nodes and order are settled.
//!
//! Releases overtake the planned order, after which the planner's waits prove nothing. But the
//! engine keeps the pending tasks in an order that fits every node one by one, so each can be handed
//! its room by tasks before it. Unlike the planner's quick pass, this never moves a task.

use std::collections::VecDeque;

use super::ledger::Room;
use super::residual::Residual;
use crate::model::{Mapping, PerNode, PerTask, Resource, TaskId};
use crate::planner::Problem;

/// Room that is free from `since` on, once `giver` has ended.
struct Gift {
    since: f64,
    giver: Option<TaskId>,
    room: Room,
}

/// Fails if a task has no node, or the order does not fit.
pub fn derive(residual: &Residual, problem: &Problem) -> Option<Mapping> {
    let node: PerTask<_> = residual.node.iter().copied().collect::<Option<_>>()?;
    let (dag, cluster) = (problem.dag(), problem.cluster);
    let turnover = |task| {
        let [memory, cores] =
            Resource::ALL.map(|resource| problem.turnover(task, &node, &resource));
        let taken = Room { memory: memory.taken.into(), cores: cores.taken.into() };
        (taken, Room { memory: memory.freed.into(), cores: cores.freed.into() })
    };
    let unused = |node| Gift { since: 0.0, giver: None, room: residual.capacity(node) };
    let mut gifts: PerNode<VecDeque<_>> =
        cluster.nodes().indices().map(|node| [unused(node)].into()).collect();
    let (mut finish, mut waits) = (dag.per_task(0.0), dag.per_task(Vec::new()));
    // Where the started tasks overfill a node, no other starts until enough of them have ended.
    let mut relief = cluster.per_node(None);
    for (position, &task) in residual.order.iter().enumerate() {
        let (gifts, (taken, freed)) = (&mut gifts[node[task]], turnover(task));
        let mut start = 0.0_f64;
        if position < residual.started.len() {
            gifts[0].room = gifts[0].room - taken;
        } else {
            for parent in dag.parents(task) {
                let delay = cluster.transfer_seconds(node[parent.task], node[task], parent.bytes);
                start = start.max(finish[parent.task] + delay);
            }
            let (since, debtors) = match &mut relief[node[task]] {
                Some(known) => known,
                unknown => unknown.insert(settle_debt(gifts)?),
            };
            waits[task].clone_from(debtors);
            start = start.max(*since).max(collect(gifts, taken, &mut waits[task])?);
            waits[task].sort_unstable();
            waits[task].dedup();
            waits[task].retain(|&giver| dag.parents(task).iter().all(|link| link.task != giver));
        }
        finish[task] = start + problem.duration(task, node[task]);
        let gift = Gift { since: finish[task], giver: Some(task), room: freed };
        gifts.insert(gifts.partition_point(|other| other.since <= gift.since), gift);
    }
    Some(Mapping { order: residual.order.clone(), node, waits })
}

/// Evens out the unused room where that is negative. Returns when, and at whose ends.
fn settle_debt(gifts: &mut VecDeque<Gift>) -> Option<(f64, Vec<TaskId>)> {
    let (unused, mut debtors) = (&mut gifts[0].room, Vec::new());
    let debt = Room { memory: (-unused.memory).max(0), cores: (-unused.cores).max(0) };
    *unused += debt;
    Some((collect(gifts, debt, &mut debtors)?, debtors))
}

/// Takes `owed` from the earliest gifts, and returns when the last of them is free.
fn collect(gifts: &mut VecDeque<Gift>, mut owed: Room, givers: &mut Vec<TaskId>) -> Option<f64> {
    let (mut since, mut at) = (0.0, 0);
    while owed != Room::default() {
        let gift = gifts.get_mut(at)?;
        let paid = Room {
            memory: gift.room.memory.min(owed.memory),
            cores: gift.room.cores.min(owed.cores),
        };
        if paid != Room::default() {
            (gift.room, owed, since) = (gift.room - paid, owed - paid, gift.since);
            givers.extend(gift.giver);
        }
        if gift.room == Room::default() {
            gifts.remove(at);
        } else {
            at += 1;
        }
    }
    Some(since)
}
