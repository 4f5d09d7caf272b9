//! What it costs the other tasks when a task takes a node's cores and memory.

use super::schedule::Schedule;
use super::timeline::{Amount, later};
use crate::model::{NodeId, PerNode, PerTask, TaskId};
use crate::planner::Problem;

/// How much worse a second past a task's deadline is than one before it.
const LATENESS_WEIGHT: f64 = 8.0;

/// Charges for core-seconds and byte-seconds where an earlier schedule found them scarce. A task
/// with time to spare then takes a slower or smaller node, and leaves the scarce one to others.
pub struct Prices {
    /// Per unit of work, for a nanocore and for a byte.
    rates: PerNode<[f64; 2]>,
    deadline: PerTask<f64>,
}

impl Prices {
    /// With a `weight` of 1, a second of all of the fastest node, if that was always full, costs as
    /// much as ending a second later.
    pub fn new(problem: &Problem, earlier: &Schedule, weight: f64, deadline: PerTask<f64>) -> Self {
        let mut used = problem.cluster.per_node([0.0; 2]);
        for (task, &node) in earlier.node.iter_enumerated() {
            let share_of_time = (earlier.finish[task] - earlier.start[task]) / earlier.makespan;
            used[node][0] += share_of_time * problem.workflow.task(task).cores.nanos() as f64;
            used[node][1] += share_of_time * problem.need(task) as f64;
        }
        let nodes = problem.cluster.nodes();
        let top_speed = nodes.iter().map(|node| node.speed).fold(0.0, f64::max);
        let rate = |used: f64, capacity: u64| {
            let capacity = capacity.max(1) as f64;
            weight * (used / capacity).powi(2) / capacity / top_speed
        };
        let rates = nodes.iter().zip(used).map(|(node, [cores, memory])| {
            [rate(cores, node.cores.nanos()), rate(memory, node.memory)]
        });
        Self { rates: rates.collect(), deadline }
    }

    /// Never less than `finish`, and growing at least as fast.
    #[inline]
    pub fn score(&self, task: TaskId, demand: Amount, work: f64, node: NodeId, finish: f64) -> f64 {
        score(self.rates[node], areas(demand, work), self.deadline[task], finish)
    }

    /// Replaces the finish on each node by its score.
    pub fn score_all(&self, task: TaskId, demand: Amount, work: f64, finishes: &mut PerNode<f64>) {
        let (areas, deadline) = (areas(demand, work), self.deadline[task]);
        finishes
            .iter_mut()
            .zip(&self.rates)
            .for_each(|(finish, &rates)| *finish = score(rates, areas, deadline, *finish));
    }
}

#[inline]
fn areas(demand: Amount, work: f64) -> [f64; 2] {
    [work * demand.cores as f64, work * demand.memory as f64]
}

#[inline]
fn score(rates: [f64; 2], areas: [f64; 2], deadline: f64, finish: f64) -> f64 {
    finish
        + later(rates[0] * areas[0], rates[1] * areas[1])
        + LATENESS_WEIGHT * later(finish - deadline, 0.0)
}
