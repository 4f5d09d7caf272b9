//! What all workflows together have on the nodes, read from a snapshot alone.

use std::sync::Arc;

use rustc_hash::FxHashMap;

use super::ledger::Room;
use super::{Name, Pace, Run, Snapshot, TaskState};
use crate::model::{Cores, Node, TaskId};

/// A node, and what all workflows have on it.
#[derive(Debug, Clone, PartialEq)]
pub struct NodeUsage {
    pub node: Arc<Node>,
    /// Taken up by running and released tasks, and by held data.
    pub memory: u64,
    pub cores: Cores,
    /// Running or released.
    pub tasks_in_flight: usize,
    pub tasks_pending: usize,
}

impl Snapshot {
    /// Every node by name. This takes time in proportion to the unfinished workflows.
    pub fn usage(&self) -> Vec<NodeUsage> {
        let mut totals: FxHashMap<&Name, (Room, usize, usize)> = FxHashMap::default();
        for run in self.runs.values() {
            for (task, node) in run.open_tasks() {
                let (used, in_flight, pending) = totals.entry(node).or_default();
                *used += run.occupies(task);
                *if run.rows[task].state.is_in_flight() { in_flight } else { pending } += 1;
            }
        }
        let usage = |(name, node): (&Name, &Arc<Node>)| {
            let (used, tasks_in_flight, tasks_pending) =
                totals.get(name).copied().unwrap_or_default();
            NodeUsage {
                node: node.clone(),
                memory: used.memory.try_into().unwrap_or(u64::MAX),
                cores: Cores::from_nanos(used.cores.try_into().unwrap_or(u64::MAX)),
                tasks_in_flight,
                tasks_pending,
            }
        };
        self.inventory.nodes.iter().map(usage).collect()
    }

    /// A node that could overflow if `run` went on by its plan alone, and a workflow in its way.
    ///
    /// `waitsFor` orders the tasks of one workflow only. So a node is safe to share only if all that
    /// is on it fits at once, leaving out what younger followers of plans are told to hold back.
    pub(super) fn contention(&self, run: &Run) -> Option<(Name, &Run)> {
        if run.head.pace != Pace::Plan || self.runs.len() == 1 {
            return None;
        }
        let mut wanted: FxHashMap<&Name, (Room, bool)> = FxHashMap::default();
        for (task, node) in run.open_tasks() {
            let (room, has_pending) = wanted.entry(node).or_default();
            *room += run.demand(task);
            *has_pending |= run.rows[task].state == TaskState::Pending;
        }
        wanted.retain(|_, (_, has_pending)| *has_pending);
        for other in self.runs.values().filter(|other| other.serial != run.serial) {
            let goes_first = other.head.waiting.is_none()
                && (other.serial < run.serial || other.head.pace != Pace::Plan);
            for (task, node) in other.open_tasks() {
                let Some((room, _)) = wanted.get_mut(node) else { continue };
                let taken = if goes_first { other.demand(task) } else { other.occupies(task) };
                *room += taken;
                let overflows = self.node(node).is_some_and(|host| !Room::of(host).holds(*room));
                if taken != Room::default() && overflows {
                    return Some((node.clone(), other));
                }
            }
        }
        None
    }
}

impl Run {
    /// The tasks that have a node and are not over.
    fn open_tasks(&self) -> impl Iterator<Item = (TaskId, &Name)> {
        let rows = self.rows.iter().take_while(|_| self.head.finished_at.is_none());
        let open = rows.filter(|(_, row)| !row.state.is_over());
        open.filter_map(|(task, row)| Some((task, row.node.as_ref()?)))
    }

    fn demand(&self, task: TaskId) -> Room {
        let cores = self.workflow().task(task).cores.nanos().into();
        Room { memory: self.need(task).into(), cores }
    }

    /// What an open task takes up now: its demand, or else the inputs that wait for it.
    fn occupies(&self, task: TaskId) -> Room {
        if self.rows[task].state.is_in_flight() {
            return self.demand(task);
        }
        let held = self.workflow().dag().parents(task).iter().filter(|input| {
            self.rows[input.task].state == TaskState::Succeeded && self.is_local(input.task, task)
        });
        Room::memory(held.map(|input| input.bytes).sum::<u64>())
    }
}
