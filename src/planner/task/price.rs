//! What it costs the other tasks when a task takes a node's resources.

use super::schedule::Schedule;
use super::timeline::later;
use crate::model::{NodeId, PerNode, PerTask, TaskId};
use crate::planner::Problem;
use crate::planner::projection::{CORES, FURTHER, MEMORY};

/// How much worse a second past a task's deadline is than one before it.
const LATENESS_WEIGHT: f64 = 8.0;

/// Charges for each resource over time, where an earlier schedule found it scarce. A task with
/// time to spare then takes a slower or smaller node, and leaves the scarce one to others.
pub struct Prices {
    /// By column, what one unit costs on each node for a unit of work.
    rates: Vec<PerNode<f64>>,
    pub deadline: PerTask<f64>,
}

impl Prices {
    /// With a `weight` of 1, a second of all of the fastest node, if that was always full, costs as
    /// much as ending a second later.
    pub fn new(problem: &Problem, earlier: &Schedule, weight: f64, deadline: PerTask<f64>) -> Self {
        let (projection, nodes) = (&problem.projection, problem.cluster.nodes());
        let best_pace = nodes.iter().map(|node| node.runtime(1.0)).fold(f64::INFINITY, f64::min);
        let rates_of = |column: usize| {
            let mut used = problem.cluster.per_node(0.0);
            for (task, &node) in earlier.node.iter_enumerated() {
                let seconds = earlier.finish[task] - earlier.start[task];
                used[node] += seconds * projection.demand(task)[column] as f64;
            }
            let rate = |(used, capacity): (f64, &[i64])| {
                let capacity = capacity[column].max(1) as f64;
                weight * (used / earlier.makespan / capacity).powi(2) / capacity * best_pace
            };
            used.into_iter().zip(projection.capacities()).map(rate).collect()
        };
        Self { rates: (0..projection.width()).map(rates_of).collect(), deadline }
    }

    /// What `work` with this `demand` costs on `node`.
    #[inline]
    pub fn charge(&self, demand: &[i64], work: f64, node: NodeId) -> f64 {
        let charge = |column: usize| self.rates[column][node] * (work * demand[column] as f64);
        let further = (FURTHER..demand.len()).map(charge);
        further.fold(later(charge(MEMORY), charge(CORES)), later)
    }

    /// Replaces the finish on each node by at most its score: only memory and cores are charged.
    pub fn bound_scores(
        &self,
        task: TaskId,
        demand: &[i64],
        work: f64,
        finishes: &mut PerNode<f64>,
    ) {
        let (bytes, cores) = (work * demand[MEMORY] as f64, work * demand[CORES] as f64);
        let (rates, deadline) =
            (self.rates[MEMORY].iter().zip(&self.rates[CORES]), self.deadline[task]);
        for (finish, (per_byte, per_core)) in finishes.iter_mut().zip(rates) {
            *finish = score(later(per_byte * bytes, per_core * cores), deadline, *finish);
        }
    }
}

/// Never less than `finish`, and growing at least as fast.
#[inline]
pub fn score(charge: f64, deadline: f64, finish: f64) -> f64 {
    finish + charge + LATENESS_WEIGHT * later(finish - deadline, 0.0)
}
