//! A lower bound on the makespan of any plan, in either model.

use super::Problem;
use crate::model::{PerTask, Resource, TaskId};

/// How many memory thresholds are tried, which keeps the bound linear on clusters of many sizes.
const MAX_THRESHOLDS: usize = 12;

/// The larger of two arguments, both with every task at its best speed and transfers free.
///
/// The critical path must run in sequence. And tasks that cannot start before `h`, and are
/// followed by at least `t` seconds, must fit their core-seconds and byte-seconds between `h` and
/// the makespan less `t`, on the nodes large enough for them.
pub fn lower_bound(problem: &Problem) -> f64 {
    let dag = problem.dag();
    let (mut head, mut tail) = (dag.per_task(0.0_f64), dag.per_task(0.0_f64));
    for &task in dag.topological() {
        let done = head[task] + problem.shortest_duration(task);
        dag.children(task).iter().for_each(|child| head[child.task] = head[child.task].max(done));
    }
    for &task in dag.topological().iter().rev() {
        let rest = tail[task] + problem.shortest_duration(task);
        dag.parents(task).iter().for_each(|parent| tail[parent.task] = tail[parent.task].max(rest));
    }
    let path =
        dag.tasks().map(|task| head[task] + problem.shortest_duration(task)).fold(0.0, f64::max);
    path.max(area_bound(problem, &head, &tail)).max(area_bound(problem, &tail, &head))
}

fn area_bound(problem: &Problem, before: &PerTask<f64>, after: &PerTask<f64>) -> f64 {
    struct Row {
        before: f64,
        after: f64,
        need: u64,
        areas: [f64; 2],
    }
    let row = |task: TaskId| {
        let (spec, need) = (problem.workflow.task(task), problem.need(task));
        let areas = [need, spec.cores.nanos()].map(|amount| spec.work * amount as f64);
        Row { before: before[task], after: after[task], need, areas }
    };
    let mut rows: Vec<_> = problem.dag().tasks().map(row).collect();
    rows.sort_unstable_by(|a, b| b.before.total_cmp(&a.before));

    let mut bound = 0.0_f64;
    for least_need in thresholds(problem) {
        let power = [Resource::Memory, Resource::Cores].map(|resource| {
            let large = problem.cluster.nodes().iter().filter(|node| node.memory >= least_need);
            large
                .map(|node| node.speed * node.capacity().get(&resource) as f64)
                .sum::<f64>()
                .max(f64::MIN_POSITIVE)
        });
        let (mut areas, mut least_after) = ([0.0; 2], f64::INFINITY);
        for row in rows.iter().filter(|row| row.need >= least_need) {
            areas = [areas[0] + row.areas[0], areas[1] + row.areas[1]];
            least_after = least_after.min(row.after);
            bound = bound
                .max(row.before + (areas[0] / power[0]).max(areas[1] / power[1]) + least_after);
        }
    }
    bound
}

/// Needs at which a size of node drops out.
fn thresholds(problem: &Problem) -> impl Iterator<Item = u64> {
    let mut needs: Vec<_> =
        problem.cluster.nodes().iter().map(|node| node.memory + 1).chain([0]).collect();
    needs.sort_unstable();
    needs.dedup();
    needs.pop();
    let step = needs.len().div_ceil(MAX_THRESHOLDS);
    needs.into_iter().step_by(step)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::Storage;
    use crate::planner::testing::{cluster, workflow};

    #[test]
    fn a_chain_is_bound_by_the_fastest_node_that_each_task_fits() {
        let chain = workflow(Storage::Disk, &[(8.0, 1), (8.0, 100)], &[(0, 1, 0)]);
        let nodes = cluster(&[(4.0, 10, 1), (1.0, 100, 1)], 1.0);
        assert_eq!(Problem::new(&chain, &nodes).unwrap().lower_bound(), 10.0);
    }

    #[test]
    fn large_tasks_are_bound_by_the_byte_seconds_of_large_nodes() {
        let bag = workflow(Storage::Disk, &[(1.0, 50); 8], &[]);
        let nodes = cluster(&[(1.0, 100, 64), (1.0, 49, 64)], 1.0);
        assert_eq!(Problem::new(&bag, &nodes).unwrap().lower_bound(), 4.0);
    }
}
