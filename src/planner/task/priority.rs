//! Rules for which ready task goes next. Lower values go first.

use crate::model::{PerTask, TaskId};
use crate::planner::Problem;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Rule {
    /// The longest path to the end, at the cluster's typical speed and with transfers: HEFT's rank.
    Rank,
    /// The same path with every task at its best speed and transfers free.
    CriticalPath,
    /// The path in byte-seconds, so that tasks which are hard to pack go while there is room.
    Bulk,
    /// The path in seconds of the whole cluster, by the resource of which each task takes most.
    DominantShare,
}

impl Rule {
    pub fn priorities(self, problem: &Problem) -> PerTask<f64> {
        let nodes = problem.cluster.nodes();
        let typical_speed = nodes.iter().map(|node| node.speed).sum::<f64>() / nodes.len() as f64;
        let typical = |task| {
            (problem.workflow.task(task).work / typical_speed).max(problem.shortest_duration(task))
        };
        match self {
            Self::Rank => {
                longest_paths(problem, typical, problem.cluster.network().bandwidth.recip())
            }
            Self::CriticalPath => {
                longest_paths(problem, |task| problem.shortest_duration(task), 0.0)
            }
            Self::DominantShare => {
                let projection = &problem.projection;
                let mut supply = vec![f64::MIN_POSITIVE; projection.width()];
                for (node, capacity) in nodes.iter().zip(projection.capacities()) {
                    let columns = supply.iter_mut().zip(capacity);
                    columns.for_each(|(supply, &has)| *supply += has as f64 / node.runtime(1.0));
                }
                let seconds = |task| {
                    let columns = projection.demand(task).iter().zip(&supply);
                    let shares = columns.map(|(&amount, supply)| amount as f64 / supply);
                    problem.workflow.task(task).work * shares.fold(0.0, f64::max).min(1e12)
                };
                longest_paths(problem, seconds, 0.0)
            }
            Self::Bulk => {
                longest_paths(problem, |task| typical(task) * (problem.need(task) + 1) as f64, 0.0)
            }
        }
    }
}

fn longest_paths(
    problem: &Problem,
    cost: impl Fn(TaskId) -> f64,
    cost_per_byte: f64,
) -> PerTask<f64> {
    let dag = problem.dag();
    let mut priority = dag.per_task(0.0);
    for &task in dag.topological().iter().rev() {
        let below = dag
            .children(task)
            .iter()
            .map(|child| priority[child.task] - child.bytes as f64 * cost_per_byte);
        priority[task] = below.fold(0.0, f64::min) - cost(task);
    }
    priority
}

/// Follows `order`, which lists every task once.
pub fn by_position(order: &[TaskId]) -> PerTask<f64> {
    let mut priority = PerTask::from_vec(vec![0.0; order.len()]);
    order.iter().enumerate().for_each(|(position, &task)| priority[task] = position as f64);
    priority
}
