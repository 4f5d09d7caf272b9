//! What it costs the other tasks when a task takes a node's cores and memory.

use super::schedule::Schedule;
use super::timeline::Amount;
use crate::model::{NodeId, PerNode, PerTask, TaskId};
use crate::planner::Problem;

/// How much worse a second past a task's deadline is than one before it.
const LATENESS_WEIGHT: f64 = 8.0;

/// Charges for core-seconds and byte-seconds where an earlier schedule found them scarce. A task
/// with time to spare then takes a slower or smaller node, and leaves the scarce one to others.
pub struct Prices {
    /// Per nanocore-second and per byte-second.
    rates: PerNode<(f64, f64)>,
    deadline: PerTask<f64>,
}

impl Prices {
    /// With a `weight` of 1, filling an always-full node for a second costs as much as ending a second later.
    pub fn new(problem: &Problem, earlier: &Schedule, weight: f64, deadline: PerTask<f64>) -> Self {
        let mut used = problem.cluster.per_node((0.0, 0.0));
        for (task, &node) in earlier.node.iter_enumerated() {
            let share_of_time = (earlier.finish[task] - earlier.start[task]) / earlier.makespan;
            used[node].0 += share_of_time * problem.workflow.task(task).cores.nanos() as f64;
            used[node].1 += share_of_time * problem.need(task) as f64;
        }
        let nodes = problem.cluster.nodes();
        let top_speed = nodes.iter().map(|node| node.speed).fold(0.0, f64::max);
        let rates = nodes.iter().zip(used).map(|(node, (cores, memory))| {
            let rate = |used: f64, capacity: u64| {
                let capacity = capacity.max(1) as f64;
                weight * (node.speed / top_speed) * (used / capacity).powi(2) / capacity
            };
            (rate(cores, node.cores.nanos()), rate(memory, node.memory))
        });
        Self { rates: rates.collect(), deadline }
    }

    /// Never less than `finish`, and growing at least as fast.
    #[inline]
    pub fn score(
        &self,
        task: TaskId,
        node: NodeId,
        demand: Amount,
        duration: f64,
        finish: f64,
    ) -> f64 {
        let (per_core, per_byte) = self.rates[node];
        let rent = duration * (per_core * demand.cores as f64).max(per_byte * demand.memory as f64);
        finish + rent + LATENESS_WEIGHT * (finish - self.deadline[task]).max(0.0)
    }
}
