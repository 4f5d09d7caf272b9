//! The timelines of all nodes, with summaries that spare most searches of them.

use index_vec::index_vec;

use super::timeline::{Amount, Timeline, later};
use crate::model::{NodeId, PerNode};

/// What a search costs before it has scanned anything, in steps of a timeline.
const SEARCH_OVERHEAD: i64 = 6;

/// Searching every gap for every task would be quadratic. So each task placed on a node earns that
/// node `patience` steps of searching, and a node that overdraws gives up the gaps just scanned.
///
/// The summaries are one array each, so that a scan of all nodes runs on vector instructions.
pub struct Calendar {
    timelines: PerNode<Timeline>,
    /// No task starts on a node before this.
    open: PerNode<f64>,
    /// The end of the last stretch without a free core.
    tail: PerNode<f64>,
    /// No gap before the tail ends later than this, or is longer than that.
    last_gap_end: PerNode<f64>,
    longest_gap: PerNode<f64>,
    credit: PerNode<i64>,
    patience: i64,
    /// A stretch with less than this free is of no use to any task.
    least_demand: Amount,
    pub steps: u64,
}

impl Calendar {
    pub fn new(nodes: usize, patience: u64, least_demand: Amount) -> Self {
        let zeros = index_vec![0.0; nodes];
        Self {
            timelines: index_vec![Timeline::default(); nodes],
            open: zeros.clone(),
            tail: zeros.clone(),
            last_gap_end: zeros.clone(),
            longest_gap: zeros,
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
        for times in [&mut self.open, &mut self.tail, &mut self.last_gap_end, &mut self.longest_gap]
        {
            times.raw.fill(0.0);
        }
        self.credit.raw.fill(4 * self.patience);
        self.steps += 500 + 10 * capacity.len() as u64;
    }

    pub fn timeline(&mut self, node: NodeId) -> &mut Timeline {
        &mut self.timelines[node]
    }

    /// For each node, a time before which `work` that is `ready` cannot end there.
    pub fn soonest_finishes(
        &self,
        ready: f64,
        work: f64,
        pace: &PerNode<f64>,
        finishes: &mut PerNode<f64>,
    ) {
        let gaps = self.last_gap_end.iter().zip(&self.longest_gap);
        let nodes = self.open.iter().zip(&self.tail).zip(gaps).zip(pace);
        for (finish, (((&open, &tail), (&last_gap_end, &longest_gap)), &pace)) in
            finishes.iter_mut().zip(nodes)
        {
            let duration = work * pace;
            *finish = soonest_start(later(open, ready), duration, tail, last_gap_end, longest_gap)
                + duration;
        }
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
        let from = soonest_start(
            later(self.open[node], ready),
            duration,
            self.tail[node],
            self.last_gap_end[node],
            self.longest_gap[node],
        );
        if from >= give_up {
            return None;
        }
        let slot = self.timelines[node].earliest(from, duration, demand, give_up);
        let cost = SEARCH_OVERHEAD + slot.steps_scanned as i64;
        self.steps += 20 + 3 * cost as u64;
        self.credit[node] -= cost;
        if self.credit[node] < 0 {
            (self.open[node], self.credit[node]) = (slot.start, 0);
        }
        slot.found.then_some(slot.start)
    }

    pub fn book(&mut self, node: NodeId, start: f64, finish: f64, demand: Amount) {
        let timeline = &mut self.timelines[node];
        let steps = timeline.take(start, finish, demand);
        self.steps += 2 * steps.len() as u64;
        for (from, until) in timeline.stretches_short_of(steps, self.least_demand.cores) {
            if from > self.tail[node] {
                self.longest_gap[node] = later(self.longest_gap[node], from - self.tail[node]);
                self.last_gap_end[node] = from;
            }
            self.tail[node] = later(self.tail[node], until);
        }
        self.credit[node] += self.patience;
        if start <= self.open[node] {
            self.open[node] =
                timeline.earliest(self.open[node], 0.0, self.least_demand, f64::INFINITY).start;
        }
    }
}

#[inline]
fn soonest_start(from: f64, duration: f64, tail: f64, last_gap_end: f64, longest_gap: f64) -> f64 {
    let may_fit_a_gap = (from + duration <= last_gap_end) & (duration <= longest_gap);
    later(from, if may_fit_a_gap { 0.0 } else { tail })
}
