//! What is on one node.

use std::collections::{BTreeMap, BTreeSet};

use super::peaks::Peaks;
use crate::live::state::Serial;
use crate::model::{Resources, TaskId};

/// One workflow's tasks on a node that its plan ties them to.
#[derive(Debug, Default)]
pub struct Lane {
    /// Its unfinished tasks when the lane was opened, by position. An index in here is a slot.
    pub tasks: Vec<TaskId>,
    /// The memory in use at each slot, if the pending tasks ran one by one from now on.
    pub peaks: Peaks,
    /// The slots of the tasks that lack only room.
    pub ready: BTreeSet<u32>,
    pub in_flight: usize,
    pub pending: usize,
    /// What the tasks in flight take up, and what the pending ones would all at once.
    pub running: Resources,
    pub wanted: Resources,
    /// The pending tasks' demands, each times its work.
    pub backlog: Resources,
    /// Bytes of finished tasks' outputs that wait here.
    pub(super) held: i64,
    /// The same, once the tasks in flight have ended too.
    pub(super) kept: i64,
}

impl Lane {
    /// The outputs of a block are sent when its last task ends.
    fn while_open(&self, bytes: i64) -> i128 {
        if self.pending + self.in_flight > 0 { bytes.into() } else { 0 }
    }

    pub fn held(&self) -> i128 {
        self.while_open(self.held)
    }

    pub fn kept(&self) -> i128 {
        self.while_open(self.kept)
    }

    /// The most memory that the workflow needs here if its tasks run one by one.
    pub fn peak(&self) -> i128 {
        if self.pending > 0 { self.peaks.highest().into() } else { 0 }
    }

    pub fn used(&self) -> Resources {
        &self.running + &Resources::of_memory(self.held())
    }

    /// What a follower of its plan may yet take beyond what it uses. Its waits keep it within
    /// `capacity`, but say no more than that.
    pub fn claim(&self, capacity: &Resources) -> Resources {
        self.wanted.min(&(capacity - &self.used())).max(&Resources::default())
    }
}

#[derive(Debug, Default)]
pub struct Account {
    /// The released and running tasks of all workflows, and what they take up.
    pub in_flight: BTreeSet<(Serial, TaskId)>,
    pub(super) running: Resources,
    /// Pending tasks that are placed late, and for now are expected here.
    pub advised: BTreeSet<(Serial, TaskId)>,
    pub lanes: BTreeMap<Serial, Lane>,
    /// The followers of plans whose claims are kept free.
    pub protected: BTreeSet<Serial>,
    /// Every lane that holds data or has ready tasks, and perhaps some that did. Most have neither.
    pub(super) busy: BTreeSet<Serial>,
}

impl Account {
    pub fn used(&self) -> Resources {
        let held: i128 = self.busy_lanes().map(|(_, lane)| lane.held()).sum();
        Resources { memory: self.running.memory + held, ..self.running.clone() }
    }

    /// What is neither used nor claimed. It is negative where the node is overfull.
    pub fn free(&self, capacity: &Resources) -> Resources {
        let claims = self.protected.iter().map(|serial| self.lanes[serial].claim(capacity));
        &(capacity - &self.used()) - &claims.sum()
    }

    pub fn busy_lanes(&self) -> impl Iterator<Item = (Serial, &Lane)> {
        self.busy.iter().filter_map(|&serial| Some((serial, self.lanes.get(&serial)?)))
    }

    pub fn forget_idle_lanes(&mut self) {
        let is_busy = |lane: &Lane| !lane.ready.is_empty() || lane.kept() > 0;
        self.busy.retain(|serial| self.lanes.get(serial).is_some_and(is_busy));
    }

    pub(super) fn is_empty(&self) -> bool {
        self.in_flight.is_empty() && self.advised.is_empty() && self.lanes.is_empty()
    }
}
