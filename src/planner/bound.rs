//! A lower bound on the makespan of any plan, in either model.
//!
//! With every task at its best speed and transfers free, the critical path must still run in
//! sequence. And each [`Measure`] gives the tasks an area, which the nodes can only work off at a
//! certain rate: tasks that cannot start before `h`, and are followed by at least `t` seconds, must
//! fit theirs between `h` and the makespan less `t`.

use rustc_hash::FxHashMap;

use super::projection::{CORES, MEMORY, Projection};
use crate::model::{Cluster, PerTask, TaskId, Workflow};

/// How many sizes of node, and of task, are tried for one resource. This keeps the bound linear.
const MAX_SIZES: usize = 12;
/// How many of the measures that look best get a closer look.
const SHORTLIST: usize = 6;

/// A way to count what tasks take, such that no node can hold more than its own count.
#[derive(Debug, Clone, Copy)]
struct Measure {
    /// Only tasks and nodes with at least `least` in the column `filter` count.
    filter: usize,
    least: i64,
    /// They count as the whole `unit`s that they have in `column`. Rounding down is a dual feasible
    /// function: in units of 72 GiB, a node of 128 GiB and a task of 72 GiB both count as 1, which
    /// says that two such tasks cannot share that node.
    column: usize,
    unit: i64,
}

impl Measure {
    fn count(self, row: &[i64]) -> f64 {
        if row[self.filter] >= self.least { (row[self.column] / self.unit) as f64 } else { 0.0 }
    }
}

/// A task, with the least time that passes before it and after it.
struct Item {
    before: f64,
    after: f64,
    work: f64,
    shape: u32,
}

/// `shortest` is each task's duration on the fastest node that it fits.
pub fn lower_bound(
    workflow: &Workflow,
    cluster: &Cluster,
    projection: &Projection,
    shortest: &PerTask<f64>,
) -> f64 {
    let dag = workflow.dag();
    let (mut head, mut tail) = (dag.per_task(0.0_f64), dag.per_task(0.0_f64));
    for &task in dag.topological() {
        let done = head[task] + shortest[task];
        dag.children(task).iter().for_each(|child| head[child.task] = head[child.task].max(done));
    }
    for &task in dag.topological().iter().rev() {
        let rest = tail[task] + shortest[task];
        dag.parents(task).iter().for_each(|parent| tail[parent.task] = tail[parent.task].max(rest));
    }
    let path = dag.tasks().map(|task| head[task] + shortest[task]).fold(0.0, f64::max);

    let (shapes, shape_of) = projection.shapes();
    let mut work = vec![0.0; shapes.len()];
    workflow
        .tasks()
        .iter()
        .zip(&shape_of)
        .for_each(|(task, &shape)| work[shape as usize] += task.work);
    let areas = Areas { cluster, projection, shapes, work };
    let items = |before: &PerTask<f64>, after: &PerTask<f64>| {
        let item = |task: TaskId| Item {
            before: before[task],
            after: after[task],
            work: workflow.task(task).work,
            shape: shape_of[task],
        };
        let mut items: Vec<_> = dag.tasks().map(item).collect();
        items.sort_unstable_by(|a, b| b.before.total_cmp(&a.before));
        items
    };
    let (forward, backward) = (items(&head, &tail), items(&tail, &head));
    let bound = |measure| {
        let seconds: Vec<_> = areas.seconds_per_work(measure).collect();
        area_bound(&forward, &seconds).max(area_bound(&backward, &seconds))
    };
    areas.measures().into_iter().map(bound).fold(path, f64::max)
}

/// The best bound from the tasks that start late. `items` come latest first.
fn area_bound(items: &[Item], seconds_per_work: &[f64]) -> f64 {
    let (mut bound, mut seconds, mut least_after) = (0.0, 0.0, f64::INFINITY);
    for item in items {
        let own = item.work * seconds_per_work[item.shape as usize];
        if own > 0.0 {
            (seconds, least_after) = (seconds + own, least_after.min(item.after));
            bound = f64::max(bound, item.before + seconds + least_after);
        }
    }
    bound
}

/// The tasks' different demands, each with the work of all tasks that have it.
struct Areas<'a> {
    cluster: &'a Cluster,
    projection: &'a Projection,
    shapes: Vec<&'a [i64]>,
    work: Vec<f64>,
}

impl Areas<'_> {
    /// For each shape, how long a unit of its work takes all the nodes together.
    fn seconds_per_work(&self, measure: Measure) -> impl Iterator<Item = f64> {
        let nodes = self.cluster.nodes().iter().zip(self.projection.capacities());
        let rate: f64 =
            nodes.map(|(node, capacity)| measure.count(capacity) / node.runtime(1.0)).sum();
        let per_count = if rate > 0.0 { rate.recip() } else { 0.0 };
        self.shapes.iter().map(move |shape| measure.count(shape) * per_count)
    }

    /// Byte-seconds and core-seconds for each size of memory, and the best of all other measures.
    fn measures(&self) -> Vec<Measure> {
        let (mut always, mut others) = (Vec::new(), Vec::new());
        for filter in 0..self.projection.width() {
            for least in self.thresholds(filter) {
                let plain = |column| Measure { filter, least, column, unit: 1 };
                match filter {
                    MEMORY => always.extend([MEMORY, CORES].map(plain)),
                    _ if least == 0 => others.extend((filter != CORES).then(|| plain(filter))),
                    CORES => others.extend([MEMORY, CORES].map(plain)),
                    _ => others.extend([MEMORY, CORES, filter].map(plain)),
                }
            }
            let rounded = |unit| Measure { filter, least: 0, column: filter, unit };
            others.extend(self.units(filter).map(rounded));
        }
        let with_total = |measure| {
            let seconds =
                self.seconds_per_work(measure).zip(&self.work).map(|(pace, work)| pace * work);
            (seconds.sum::<f64>(), measure)
        };
        let mut others: Vec<_> = others.into_iter().map(with_total).collect();
        others.sort_by(|a, b| b.0.total_cmp(&a.0));
        always.extend(others.into_iter().take(SHORTLIST).map(|(_, measure)| measure));
        always
    }

    /// Nothing, and the demands at which a size of node drops out.
    fn thresholds(&self, column: usize) -> impl Iterator<Item = i64> {
        let sizes = self.projection.capacities().map(|capacity| capacity[column] + 1);
        let mut thresholds: Vec<_> = sizes.chain([0]).collect();
        thresholds.sort_unstable();
        thresholds.dedup();
        thresholds.pop();
        let step = thresholds.len().div_ceil(MAX_SIZES);
        thresholds.into_iter().step_by(step)
    }

    /// The demands with the largest areas.
    fn units(&self, column: usize) -> impl Iterator<Item = i64> {
        let mut areas = FxHashMap::<i64, f64>::default();
        for (shape, work) in
            self.shapes.iter().zip(&self.work).filter(|(shape, _)| shape[column] > 1)
        {
            *areas.entry(shape[column]).or_default() += work * shape[column] as f64;
        }
        let mut areas = Vec::from_iter(areas);
        areas.sort_unstable_by(|a, b| b.1.total_cmp(&a.1).then(a.0.cmp(&b.0)));
        areas.into_iter().take(MAX_SIZES).map(|(unit, _)| unit)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::{Node, Storage, Task};
    use crate::planner::Problem;
    use crate::planner::testing::{cluster, cores, named, workflow};

    fn bound(workflow: &Workflow, cluster: &Cluster) -> f64 {
        (Problem::new(workflow, cluster).unwrap().lower_bound() * 1e9).round() / 1e9
    }

    #[test]
    fn a_chain_is_bound_by_the_fastest_node_that_each_task_fits() {
        let chain = workflow(Storage::Disk, &[(8.0, 1), (8.0, 100)], &[(0, 1, 0)]);
        assert_eq!(bound(&chain, &cluster(&[(4.0, 10, 1), (1.0, 100, 1)], 1.0)), 10.0);
    }

    #[test]
    fn large_tasks_are_bound_by_the_byte_seconds_of_large_nodes() {
        let bag = workflow(Storage::Disk, &[(1.0, 50); 8], &[]);
        assert_eq!(bound(&bag, &cluster(&[(1.0, 100, 64), (1.0, 49, 64)], 1.0)), 4.0);
    }

    #[test]
    fn tasks_that_cannot_share_a_node_count_as_all_of_it() {
        let bag = workflow(Storage::Disk, &[(1.0, 72); 9], &[]);
        assert_eq!(bound(&bag, &cluster(&[(1.0, 128, 64), (1.0, 200, 64)], 1.0)), 3.0);
    }

    #[test]
    fn gpu_tasks_are_bound_by_the_gpus_and_by_the_memory_beside_them() {
        let with_memory = |bytes| {
            let task = |id| Task {
                named: named(&[("gpu", 1)]),
                ..Task::new(format!("t{id}"), 1.0, bytes)
            };
            let bag = Workflow::new::<&str>("w", Storage::Disk, (0..8).map(task).collect(), []);
            let plain = Node { cores: cores(64.0), ..Node::new("cpu", 1.0, 100) };
            let gpu = Node { name: "gpu".to_owned(), named: named(&[("gpu", 4)]), ..plain.clone() };
            let nodes = Cluster::new(vec![plain, gpu], crate::model::Network::uniform(1.0));
            bound(&bag.unwrap(), &nodes.unwrap())
        };
        assert_eq!([with_memory(1), with_memory(50)], [2.0, 4.0]);
    }
}
