//! Which ready tasks may start now.
//!
//! On each node they go by turn. The first that lacks room is promised the next room that comes
//! free, and later ones pass it only if they leave that promise intact.

use std::collections::BTreeSet;

use super::Engine;
use super::steal::{Overdue, is_overdue};
use crate::live::job::share;
use crate::live::ledger::{Account, Room};
use crate::live::residual::time_left;
use crate::live::state::Serial;
use crate::live::{Name, Pace, Run, TaskState};
use crate::model::{Model, Node, TaskId};

/// How many ready tasks of one workflow are looked at on one node.
const LOOKAHEAD: usize = 16;

/// Room that is kept free for a task from `seconds` on, and what is to `spare` beside it.
#[derive(Clone, Copy)]
struct Promise {
    seconds: f64,
    spare: Room,
}

impl Engine {
    /// Releases every task that may start after the changes so far.
    pub fn dispatch(&mut self, now: f64) {
        let (mut filled, mut thefts) = (BTreeSet::new(), Vec::new());
        loop {
            while let Some(name) = self.ledger.stirred.pop_first() {
                self.leftovers.overdue.remove(&name);
                self.leftovers.vacant.remove(&name);
                if let Some(node) = self.state.node(&name).filter(|node| !node.cordoned).cloned() {
                    self.fill(&name, &node, now);
                    filled.insert(name);
                }
            }
            let Some(name) = filled.pop_first() else { break };
            if let Some(theft) = self.steal(&name, now) {
                thefts.push(theft);
                filled.insert(name);
            }
        }
        self.announce_thefts(thefts, now);
    }

    fn fill(&mut self, name: &Name, node: &Node, now: f64) {
        self.ledger.accounts.get_mut(name).into_iter().for_each(Account::forget_idle_lanes);
        let account = self.ledger.accounts.get(name);
        let mut free = Room::of(node) - account.map_or(Room::default(), Account::used);
        let (mut promise, mut blocked) = (None::<Promise>, Vec::new());
        for (serial, slot, task) in account.map_or(Vec::new(), |account| self.queue(account)) {
            let run = self.run(serial);
            let inputs = self.ledger.entry(run, task).local_inputs;
            let wanted = self.ledger.demand(run, task) - Room::memory(inputs);
            let seconds = run.workflow().task(task).work / node.speed;
            let is_in_the_way = promise.is_some_and(|first| seconds >= first.seconds);
            let must_yield = promise.is_some_and(|first| {
                !free.holds(wanted) || (is_in_the_way && !first.spare.holds(wanted))
            });
            if must_yield || !self.may_keep_outputs(run, task, slot, node) {
                blocked.push((serial, task));
            } else if !free.holds(wanted) {
                promise = self.promise(node, free, wanted, now);
                blocked.push((serial, task));
            } else {
                free = free - wanted;
                if let Some(first) = promise.as_mut().filter(|_| is_in_the_way) {
                    first.spare = first.spare - wanted;
                }
                self.release(serial, task, None, now);
            }
        }
        // What was released here has been allowed for already.
        self.ledger.stirred.remove(name);
        if blocked.is_empty() && free.cores > 0 {
            self.leftovers.vacant.insert(name.clone(), (node.speed, free));
        }
        // A task that is late is expected to be as late again.
        let wait = promise.map_or(0.0, |first| first.seconds.abs());
        let overdue = self.overdue(&blocked, node, now + wait, now);
        if !overdue.is_empty() {
            self.leftovers.overdue.insert(name.clone(), overdue);
        }
    }

    /// Those of the `blocked` tasks that another node may take. The first can begin at `start`.
    fn overdue(
        &self,
        blocked: &[(Serial, TaskId)],
        node: &Node,
        mut start: f64,
        now: f64,
    ) -> Vec<Overdue> {
        let line_up = |&(serial, task): &(Serial, TaskId)| {
            let run = self.run(serial);
            let (demand, work) = (self.ledger.demand(run, task), run.workflow().task(task).work);
            let finish = start + work / node.speed;
            start += share(demand, Room::of(node)) * work / node.speed;
            let turn = run.turn(task);
            is_overdue(run, task, now).then_some(Overdue {
                serial,
                task,
                turn,
                work,
                demand,
                finish,
            })
        };
        blocked.iter().filter_map(line_up).take(LOOKAHEAD).collect()
    }

    /// Releases a task on its own node, or `elsewhere`.
    pub(super) fn release(
        &mut self,
        serial: Serial,
        task: TaskId,
        elsewhere: Option<Name>,
        now: f64,
    ) {
        self.counters.releases += 1;
        self.note_departure(serial, task);
        self.change(serial, task, |row| {
            (row.state, row.leased_at) = (TaskState::Released, Some(now));
            (row.node, row.waits) = (elsewhere.or(row.node.take()), Box::default());
        });
    }

    /// The first ready tasks of every workflow on a node, with their slots, by turn.
    fn queue(&self, account: &Account) -> Vec<(Serial, usize, TaskId)> {
        let mut queue = Vec::new();
        for (serial, lane) in account.busy_lanes().filter(|(_, lane)| !lane.ready.is_empty()) {
            let run = self.run(serial);
            let ready = lane.ready.iter().take(if takes_releases(run) { LOOKAHEAD } else { 0 });
            for (slot, task) in ready.map(|&slot| (slot as usize, lane.tasks[slot as usize])) {
                // A block runs one task at a time, in order.
                if run.model() == Model::Block {
                    let is_next = run.open_wait(task).is_none() && lane.in_flight.is_empty();
                    queue.extend(is_next.then(|| (run.turn(task), serial, slot, task)));
                    break;
                }
                queue.push((run.turn(task), serial, slot, task));
            }
        }
        queue.sort_by(|a, b| a.0.total_cmp(&b.0));
        queue.into_iter().map(|(_, serial, slot, task)| (serial, slot, task)).collect()
    }

    /// When `wanted` should be free, unless held data is in the way even then.
    fn promise(&self, node: &Node, mut free: Room, wanted: Room, now: f64) -> Option<Promise> {
        let mut ends = Vec::new();
        for (serial, lane) in self.ledger.accounts.get(node.name.as_str())?.busy_lanes() {
            ends.extend(lane.in_flight.iter().map(|&task| {
                let run = self.run(serial);
                let outputs = Room::memory(self.ledger.entry(run, task).local_outputs);
                let row = &run.rows[task];
                // Estimates are taken as they are, so that late tasks end all passing.
                let end = match row.leased_at {
                    Some(since) => since + run.workflow().task(task).work / node.speed,
                    None => run.head.origin + row.finish,
                };
                (end - now, self.ledger.demand(run, task) - outputs)
            }));
        }
        ends.sort_by(|a, b| a.0.total_cmp(&b.0));
        ends.into_iter().find_map(|(seconds, freed)| {
            free += freed;
            free.holds(wanted).then_some(Promise { seconds, spare: free - wanted })
        })
    }

    pub(super) fn is_overfull(&self, name: &str) -> bool {
        let parts = self.state.node(name).zip(self.ledger.accounts.get(name));
        parts.is_some_and(|(node, account)| !Room::of(node).holds(account.used()))
    }
}

pub fn takes_releases(run: &Run) -> bool {
    run.head.pace != Pace::Plan && run.head.waiting.is_none()
}

/// The seconds that a task in flight on `node` is expected to need yet.
pub fn seconds_left(run: &Run, task: TaskId, node: &Node, now: f64) -> f64 {
    match &run.rows[task] {
        row if row.state == TaskState::Running => time_left(run, row, now),
        _ => run.workflow().task(task).work / node.speed,
    }
}
