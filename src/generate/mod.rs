//! Seeded workflows and the paper's clusters, for benchmarks and for trying dagstow out.

mod clusters;
mod shapes;

pub use clusters::{ClusterKind, ClusterSpec, Headroom, cluster};
pub use shapes::Shape;

use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64Mcg;

use self::clusters::{GIB, gpus};
use crate::model::{Edge, InputError, Storage, Task, TaskId, Workflow, check_range, limits};

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct WorkflowSpec {
    pub shape: Shape,
    pub tasks: usize,
    pub seed: u64,
    pub storage: Storage,
    /// Multiplies every task's work.
    pub work_factor: f64,
    /// The share of the tasks that need one GPU.
    pub gpu_share: f64,
}

impl WorkflowSpec {
    pub fn new(shape: Shape, tasks: usize, seed: u64) -> Self {
        Self { shape, tasks, seed, storage: Storage::Memory, work_factor: 1.0, gpu_share: 0.0 }
    }
}

/// A workflow of exactly `spec.tasks` tasks with the paper's uniform weights: 1 to 1,000 s of work,
/// 1 to 192 GiB a task and 1 to 10 GiB an edge. Tasks and edges are shuffled, so that no planner
/// can profit from their order.
pub fn workflow(spec: &WorkflowSpec) -> Result<Workflow, InputError> {
    if spec.tasks > limits::TASKS {
        return Err(InputError::TooMany { what: "tasks", count: spec.tasks, limit: limits::TASKS });
    }
    let rng = &mut Pcg64Mcg::seed_from_u64(spec.seed);
    let mut position: Vec<_> = (0..spec.tasks).map(TaskId::new).collect();
    position.shuffle(rng);
    let pairs = spec.shape.edges(spec.tasks, rng);
    let edge = |(from, to): (usize, usize)| Edge {
        from: position[from],
        to: position[to],
        bytes: rng.random_range(1..=10) * GIB,
    };
    let mut edges: Vec<_> = pairs.into_iter().map(edge).collect();
    edges.shuffle(rng);
    let task = |index| {
        let work = f64::from(rng.random_range(1..=1000)) * spec.work_factor;
        Task::new(format!("t{index}"), work, rng.random_range(1..=192) * GIB)
    };
    let mut tasks: Vec<_> = (0..spec.tasks).map(task).collect();
    check_range(|| "the workflow".to_owned(), "the share of GPU tasks", spec.gpu_share, 0.0..=1.0)?;
    // Their places in the graph are shuffled, so the first tasks are as good as any.
    let (gpu_tasks, gpu) = ((spec.gpu_share * spec.tasks as f64).round() as usize, gpus(1)?);
    tasks[..gpu_tasks].iter_mut().for_each(|task| task.named = gpu.clone());
    let name = format!("{}-{}", spec.shape.name(), spec.tasks);
    Workflow::from_indexed(name, spec.storage, tasks, &edges)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_shape_comes_in_every_size_and_repeats_for_a_seed() {
        for (shape, tasks) in
            Shape::ALL.into_iter().flat_map(|shape| (1..40).chain([1000]).map(move |n| (shape, n)))
        {
            let spec = WorkflowSpec::new(shape, tasks, 7);
            let made = workflow(&spec).unwrap();
            assert_eq!(made.tasks().len(), tasks);
            assert_eq!(made, workflow(&spec).unwrap());
            assert_ne!(made, workflow(&WorkflowSpec { seed: 8, ..spec }).unwrap());
            assert!(tasks < 1000 || made.dag().edge_count() > 900, "{shape:?}");
        }
    }

    #[test]
    fn gpus_go_to_a_share_of_the_tasks_and_to_every_other_set_of_machines() {
        let plain = WorkflowSpec::new(Shape::Layered, 200, 1);
        let made = workflow(&WorkflowSpec { gpu_share: 0.25, ..plain }).unwrap();
        assert_eq!(made.tasks().iter().filter(|task| !task.named.is_empty()).count(), 50);
        assert_eq!(made.dag(), workflow(&plain).unwrap().dag());
        assert!(workflow(&WorkflowSpec { gpu_share: 1.5, ..plain }).is_err());
        let nodes =
            cluster(&ClusterSpec { gpus: 2, ..ClusterSpec::default() }, Some(&made)).unwrap();
        assert_eq!(nodes.nodes().iter().filter(|node| !node.named.is_empty()).count(), 18);
        assert!(crate::planner::Problem::new(&made, &nodes).is_ok());
    }

    #[test]
    fn a_tight_cluster_just_fits_the_hungriest_task() {
        let made = workflow(&WorkflowSpec::new(Shape::ForkJoin, 200, 1)).unwrap();
        let spec = ClusterSpec { headroom: Headroom::Tight, ..ClusterSpec::default() };
        let nodes = cluster(&spec, Some(&made)).unwrap();
        let hungriest = made.dag().tasks().map(|task| made.need(task)).max();
        assert_eq!(nodes.nodes().iter().map(|node| node.memory).max(), hungriest);
        assert_eq!(nodes.nodes().len(), 36);
    }
}
