//! The timelines of all nodes, with summaries that spare most searches of them.

use index_vec::index_vec;

use super::headroom::Headroom;
use super::timeline::{Timeline, later};
use crate::model::{NodeId, PerNode};
use crate::planner::projection::Projection;

/// What a search costs before it has scanned anything, in steps of a timeline.
const SEARCH_OVERHEAD: i64 = 6;

/// What a task looks for on a node.
#[derive(Clone, Copy)]
pub struct Wanted<'a> {
    pub class: usize,
    pub demand: &'a [i64],
    /// What it must leave to other tasks.
    pub headroom: Option<&'a Headroom>,
}

/// Searching every gap for every task would be quadratic. So each task placed on a node earns its
/// size class `patience` steps of searching there, and a class that overdraws gives up the gaps
/// just scanned.
pub struct Calendar<'a> {
    timelines: PerNode<Timeline>,
    gaps: Vec<Gaps<'a>>,
    patience: i64,
    pub steps: u64,
}

/// Where the tasks of one size class may still fit. The summaries are one array each, so that a
/// scan of all nodes runs on vector instructions.
struct Gaps<'a> {
    /// A stretch with less than this free is of no use to the class.
    least_demand: &'a [i64],
    /// No task starts on a node before this.
    open: PerNode<f64>,
    /// The end of the last stretch that is of no use.
    tail: PerNode<f64>,
    /// No gap before the tail ends later than this, or is longer than that.
    last_end: PerNode<f64>,
    longest: PerNode<f64>,
    credit: PerNode<i64>,
}

impl<'a> Calendar<'a> {
    pub fn new(nodes: usize, patience: u64, least_demands: &'a [Vec<i64>]) -> Self {
        let zeros = || index_vec![0.0; nodes];
        let gaps = |least_demand: &'a Vec<i64>| Gaps {
            least_demand,
            open: zeros(),
            tail: zeros(),
            last_end: zeros(),
            longest: zeros(),
            credit: index_vec![0; nodes],
        };
        Self {
            timelines: index_vec![Timeline::default(); nodes],
            gaps: least_demands.iter().map(gaps).collect(),
            patience: patience as i64,
            steps: 0,
        }
    }

    pub fn reset(&mut self, projection: &Projection) {
        let timelines = self.timelines.iter_mut().zip(projection.capacities());
        timelines.for_each(|(timeline, capacity)| timeline.reset(capacity));
        for gaps in &mut self.gaps {
            for times in [&mut gaps.open, &mut gaps.tail, &mut gaps.last_end, &mut gaps.longest] {
                times.raw.fill(0.0);
            }
            gaps.credit.raw.fill(4 * self.patience);
        }
        self.steps += 500 + 10 * self.timelines.len() as u64;
    }

    pub fn timeline(&mut self, node: NodeId) -> &mut Timeline {
        &mut self.timelines[node]
    }

    /// For each node, a time before which `work` that is `ready` cannot end there.
    pub fn soonest_finishes(
        &self,
        class: usize,
        ready: f64,
        work: f64,
        pace: &PerNode<f64>,
        finishes: &mut PerNode<f64>,
    ) {
        let Gaps { open, tail, last_end, longest, .. } = &self.gaps[class];
        let nodes = open.iter().zip(tail).zip(last_end.iter().zip(longest)).zip(pace);
        for (finish, (((&open, &tail), (&last_end, &longest)), &pace)) in
            finishes.iter_mut().zip(nodes)
        {
            let duration = work * pace;
            *finish =
                soonest_start(later(open, ready), duration, tail, last_end, longest) + duration;
        }
    }

    /// The earliest start on `node` from `ready` on, unless that is `give_up` or later.
    pub fn find(
        &mut self,
        node: NodeId,
        ready: f64,
        duration: f64,
        wanted: Wanted,
        give_up: f64,
    ) -> Option<f64> {
        let gaps = &mut self.gaps[wanted.class];
        let from = later(gaps.open[node], ready);
        let from =
            soonest_start(from, duration, gaps.tail[node], gaps.last_end[node], gaps.longest[node]);
        if from >= give_up {
            return None;
        }
        let slot =
            self.timelines[node].earliest(from, duration, wanted.demand, wanted.headroom, give_up);
        let cost = SEARCH_OVERHEAD + slot.steps_scanned as i64;
        self.steps += 20 + 3 * cost as u64;
        gaps.credit[node] -= cost;
        if gaps.credit[node] < 0 {
            (gaps.open[node], gaps.credit[node]) = (slot.start, 0);
        }
        slot.found.then_some(slot.start)
    }

    pub fn book(&mut self, node: NodeId, start: f64, finish: f64, demand: &[i64]) {
        let timeline = &mut self.timelines[node];
        let steps = timeline.take(start, finish, demand);
        self.steps += ((1 + self.gaps.len()) * steps.len()) as u64;
        for gaps in &mut self.gaps {
            for (from, until) in timeline.stretches_short_of(steps.clone(), gaps.least_demand) {
                if from > gaps.tail[node] {
                    gaps.longest[node] = later(gaps.longest[node], from - gaps.tail[node]);
                    gaps.last_end[node] = from;
                }
                gaps.tail[node] = later(gaps.tail[node], until);
            }
            gaps.credit[node] += self.patience;
            let open = &mut gaps.open[node];
            if start <= *open && *open < finish {
                *open = timeline.earliest(*open, 0.0, gaps.least_demand, None, f64::INFINITY).start;
            }
        }
    }
}

#[inline]
fn soonest_start(from: f64, duration: f64, tail: f64, last_gap_end: f64, longest_gap: f64) -> f64 {
    let may_fit_a_gap = (from + duration <= last_gap_end) & (duration <= longest_gap);
    later(from, if may_fit_a_gap { 0.0 } else { tail })
}
