//! Keeps data that waits in memory from shutting workflows out for good.
//!
//! This is the banker's algorithm with a fixed order. A workflow's claim on a node is the most that
//! it needs there if its tasks run one by one. No task is released if the data that it leaves behind
//! would cut into the claim of a more senior workflow, so the most senior can always finish.

use super::Engine;
use super::release::takes_releases;
use crate::live::state::Serial;
use crate::live::{Name, Pace, Run};
use crate::model::{Node, TaskId};

impl Engine {
    /// Whether the outputs of `task` may stay on `node` until their consumers have run.
    pub(super) fn may_keep_outputs(
        &self,
        run: &Run,
        task: TaskId,
        slot: usize,
        node: &Node,
    ) -> bool {
        let entry = self.ledger.entry(run, task);
        if entry.local_outputs == 0 {
            return true;
        }
        if run.head.agenda.broken {
            return false;
        }
        let lanes = &self.ledger.accounts[node.name.as_str()].lanes;
        let mut juniors_first: Vec<_> =
            lanes.iter().map(|(&serial, lane)| (self.rank(serial), serial, lane)).collect();
        juniors_first.sort_unstable_by_key(|&(rank, ..)| std::cmp::Reverse(rank));
        let growth = entry.local_outputs - entry.local_inputs;
        let (mut room, mut is_senior) = (i128::from(node.memory), false);
        for (_, serial, lane) in juniors_first {
            let claim = lane.peaks.highest();
            if serial == run.serial {
                let raised = lane.peaks.highest_before(slot) + entry.local_outputs;
                if raised > claim && i128::from(raised) > room {
                    return false;
                }
                is_senior = true;
            } else if is_senior && growth > 0 && i128::from(claim) + i128::from(growth) > room {
                return false;
            }
            room -= i128::from(lane.kept);
        }
        true
    }

    /// Whether the workflow's own order no longer fits the node.
    pub(super) fn outgrows(&self, serial: Serial, name: &str) -> bool {
        let parts = self.state.node(name).zip(self.ledger.lane(serial, name));
        parts.is_some_and(|(node, lane)| lane.peaks.highest() > node.memory as i64)
    }

    /// A workflow that is not trying to run comes last, so that nobody waits for it to finish.
    fn rank(&self, serial: Serial) -> i64 {
        let run = self.run(serial);
        let is_trying = run.in_flight() + self.ledger.books[&serial].ready > 0;
        if takes_releases(run) && is_trying { run.head.seniority } else { i64::MAX }
    }

    /// Claims are kept by releases, but nodes shrink, needs grow and plans change. If that has
    /// stopped the most senior workflow, one that is in its way goes first or else loses its data.
    pub(super) fn break_jam(&mut self) {
        let ranks = self.state.runs.keys().map(|&serial| (self.rank(serial), serial));
        let Some((rank, first)) = ranks.min().filter(|&(rank, _)| rank < i64::MAX) else { return };
        if self.run(first).in_flight() > 0 || self.run(first).head.agenda.broken {
            return;
        }
        let Some(node) = self.cramped(first).find(|node| self.is_stuck_on(first, node)).cloned()
        else {
            return;
        };
        let lanes = self.ledger.accounts[&node].lanes.iter();
        let holders = lanes.filter(|&(&serial, lane)| serial != first && lane.kept > 0);
        let mut holders: Vec<_> = holders.map(|(&serial, _)| (self.rank(serial), serial)).collect();
        holders.sort_unstable();
        let can_finish = |&&(rank, serial): &&(i64, Serial)| {
            rank < i64::MAX && self.cramped(serial).next().is_none()
        };
        if let Some(&(_, serial)) = holders.iter().find(can_finish) {
            self.run_mut(serial).head.seniority = rank - 1;
            self.ledger.stir(serial);
        } else if holders.iter().all(|&(_, serial)| self.run(serial).in_flight() == 0)
            && let Some(&(_, serial)) =
                holders.iter().rfind(|&&(_, serial)| self.run(serial).head.pace != Pace::Plan)
        {
            self.rerun_producers(serial, &self.tasks_on(serial, &node));
            self.call_for_repair(
                serial,
                format!("its data blocked older workflows on node {node:?}"),
            );
        }
    }

    /// The nodes on which the data of other workflows cuts into this one's claim.
    fn cramped(&self, serial: Serial) -> impl Iterator<Item = &Name> {
        let lanes = self.ledger.lanes(serial).filter(|(_, lane)| lane.pending > 0);
        let short = lanes.filter(move |(name, lane)| {
            i128::from(lane.peaks.highest()) > self.room_beside_others(serial, name)
        });
        short.map(|(name, _)| name)
    }

    /// Whether the workflow's next task on the node would not fit even if nothing ran there.
    fn is_stuck_on(&self, serial: Serial, name: &str) -> bool {
        let Some(lane) = self.ledger.lane(serial, name) else { return false };
        lane.ready.first().is_some_and(|&slot| {
            let entry = self.ledger.entry(self.run(serial), lane.tasks[slot as usize]);
            let wanted = entry.need as i64 - entry.local_inputs + lane.kept;
            i128::from(wanted) > self.room_beside_others(serial, name)
        })
    }

    fn room_beside_others(&self, serial: Serial, name: &str) -> i128 {
        let lanes = self.ledger.accounts.get(name).into_iter().flat_map(|account| &account.lanes);
        let kept =
            lanes.filter(|&(&other, _)| other != serial).map(|(_, lane)| i128::from(lane.kept));
        self.state.node(name).map_or(0, |node| i128::from(node.memory)) - kept.sum::<i128>()
    }
}
