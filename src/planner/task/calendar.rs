//! The timelines of all nodes, and how far back each is still searched for gaps.

use index_vec::index_vec;

use super::timeline::{Amount, Timeline};
use crate::model::{NodeId, PerNode};

/// What a search costs before it has scanned anything, in steps of a timeline.
const SEARCH_OVERHEAD: i64 = 6;

/// Searching every gap for every task would be quadratic. So each task placed on a node earns that
/// node `patience` steps of searching, and a node that overdraws gives up the gaps just scanned.
pub struct Calendar {
    timelines: PerNode<Timeline>,
    /// No task starts on a node before this.
    open: PerNode<f64>,
    credit: PerNode<i64>,
    patience: i64,
    /// A stretch with less than this free is of no use to any task.
    least_demand: Amount,
    pub steps: u64,
}

impl Calendar {
    pub fn new(nodes: usize, patience: u64, least_demand: Amount) -> Self {
        Self {
            timelines: index_vec![Timeline::default(); nodes],
            open: index_vec![0.0; nodes],
            credit: index_vec![0; nodes],
            patience: patience as i64,
            least_demand,
            steps: 0,
        }
    }

    pub fn reset(&mut self, capacity: &PerNode<Amount>) {
        self.timelines
            .iter_mut()
            .zip(capacity)
            .for_each(|(timeline, &capacity)| timeline.reset(capacity));
        self.open.raw.fill(0.0);
        self.credit.raw.fill(4 * self.patience);
        self.steps += 500 + 10 * capacity.len() as u64;
    }

    pub fn open(&self) -> &PerNode<f64> {
        &self.open
    }

    pub fn timeline(&mut self, node: NodeId) -> &mut Timeline {
        &mut self.timelines[node]
    }

    /// The earliest start on `node` from `ready` on, unless that is `give_up` or later.
    pub fn find(
        &mut self,
        node: NodeId,
        ready: f64,
        duration: f64,
        demand: Amount,
        give_up: f64,
    ) -> Option<f64> {
        if ready >= give_up {
            return None;
        }
        let slot =
            self.timelines[node].earliest(ready.max(self.open[node]), duration, demand, give_up);
        let cost = SEARCH_OVERHEAD + slot.steps_scanned as i64;
        self.steps += 3 * cost as u64;
        self.credit[node] -= cost;
        if self.credit[node] < 0 {
            (self.open[node], self.credit[node]) = (slot.start, 0);
        }
        slot.found.then_some(slot.start)
    }

    pub fn book(&mut self, node: NodeId, start: f64, finish: f64, demand: Amount) {
        self.timelines[node].take(start, finish, demand);
        self.credit[node] += self.patience;
        if start <= self.open[node] {
            self.open[node] = self.timelines[node]
                .earliest(self.open[node], 0.0, self.least_demand, f64::INFINITY)
                .start;
        }
    }
}
