//! Releases the tasks that their plan ties to a node: blocks, and tasks with data in memory.

use super::hosts::Hosts;
use super::verdict::{Release, Verdict};
use crate::live::cache::Cache;
use crate::live::safety::banker;
use crate::live::state::{Run, Serial};
use crate::model::{Model, TaskId};

/// How many ready tasks of one workflow are looked at on one node.
const LOOKAHEAD: usize = 16;

/// The first ready tasks of every workflow that has a lane on `node`.
pub fn candidates(cache: &Cache, node: &str) -> Vec<(Serial, TaskId)> {
    let mut candidates = Vec::new();
    for (serial, lane) in cache.ledger.accounts.get(node).into_iter().flat_map(|a| a.busy_lanes()) {
        let run = cache.run(serial);
        let ready = lane.ready.iter().map(|&slot| (serial, lane.tasks[slot as usize]));
        let ready = ready.take_while(|_| run.takes_releases());
        match run.model() {
            // A block runs one task at a time, in order.
            Model::Block => candidates.extend(
                ready
                    .take(1)
                    .filter(|&(_, task)| run.open_wait(task).is_none() && lane.in_flight == 0),
            ),
            Model::Task => {
                let (mut asked_for, mut lapsed) = (0, 0);
                for key @ (_, task) in ready {
                    let count = if run.rows[task].dormant { &mut lapsed } else { &mut asked_for };
                    *count += 1;
                    candidates.extend((*count <= LOOKAHEAD).then_some(key));
                    if asked_for == LOOKAHEAD {
                        break;
                    }
                }
            }
        }
    }
    candidates
}

pub fn decide(cache: &Cache, hosts: &Hosts, run: &Run, task: TaskId, now: f64) -> Verdict {
    let row = &run.rows[task];
    let Some(id) = row.node.as_ref().and_then(|node| hosts.id(node)) else { return Verdict::Wait };
    let (host, mut takes) = (&hosts[id], cache.ledger.demand(run, task));
    takes.memory -= i128::from(cache.ledger.entry(run.serial, task).held_inputs);
    let (seconds, is_estimated) = (row.finish - row.start, !run.task(task).work_is_assumed);
    let has_room = host.has_room(&takes, is_estimated.then_some(seconds));
    let is_worth_a_look = has_room || host.reservation.is_none();
    if !is_worth_a_look
        || !run.admits(task, &host.node)
        || !banker::may_keep_outputs(cache, run, task, &host.node)
    {
        return Verdict::Wait;
    }
    match has_room {
        true => {
            Verdict::Release(Release { host: id, takes, seconds, is_estimated, sized_memory: None })
        }
        false => host
            .next_room(cache, &takes, now)
            .map_or(Verdict::Wait, |room| Verdict::Reserve(id, room)),
    }
}
