//! Small workflows and clusters for tests. Tasks are named `t0`, `t1`, … and nodes `n0`, `n1`, ….

use std::sync::Arc;

use index_vec::Idx;
use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64Mcg;

use crate::model::{
    Cluster, Constraints, Cores, Edge, NamedResources, Network, Node, Storage, Task, TaskId,
    Workflow,
};

pub fn rng(seed: u64) -> Pcg64Mcg {
    Pcg64Mcg::seed_from_u64(seed)
}

pub fn ids<I: Idx, C: FromIterator<I>>(indices: impl IntoIterator<Item = usize>) -> C {
    indices.into_iter().map(I::from_usize).collect()
}

pub fn cores(count: f64) -> Cores {
    Cores::new(count, String::new).unwrap()
}

/// From whole units.
pub fn named(amounts: &[(&str, u32)]) -> NamedResources {
    let listed = amounts.iter().map(|&(name, amount)| (name.to_owned(), amount.into())).collect();
    NamedResources::of_task(&listed, String::new).unwrap()
}

/// Tasks are `(work, memory)`; edges are `(from, to, bytes)`.
pub fn workflow(storage: Storage, tasks: &[(f64, u64)], edges: &[(usize, usize, u64)]) -> Workflow {
    let tasks = tasks
        .iter()
        .enumerate()
        .map(|(index, &(work, memory))| Task::new(format!("t{index}"), work, memory));
    let edges: Vec<_> = edges
        .iter()
        .map(|&(from, to, bytes)| Edge { from: from.into(), to: to.into(), bytes })
        .collect();
    Workflow::from_indexed("test", storage, tasks.collect(), &edges).unwrap()
}

/// Nodes are `(speed, memory, cores)`.
pub fn cluster(nodes: &[(f64, u64, u32)], bandwidth: f64) -> Cluster {
    let node = |(index, &(speed, memory, count)): (usize, &(f64, u64, u32))| Node {
        cores: cores(count.into()),
        ..Node::new(format!("n{index}"), speed, memory)
    };
    Cluster::new(nodes.iter().enumerate().map(node).collect(), Network::uniform(bandwidth)).unwrap()
}

/// An awkward instance: scarce memory, zero work, fractional cores, selectors, zones and uneven
/// links. Every task fits `n0`, though not every instance has a plan.
pub fn random_instance(
    rng: &mut Pcg64Mcg,
    task_count: usize,
    node_count: usize,
) -> (Workflow, Cluster) {
    let in_zone_a = Arc::new(Constraints { selector: zone("a"), ..Constraints::default() });
    let mut task = |index| Task {
        cores: cores([0.5, 1.0, 1.0, 2.0][rng.random_range(0..4)]),
        constraints: rng.random_bool(0.1).then(|| in_zone_a.clone()),
        ..Task::new(
            format!("t{index}"),
            f64::from(rng.random_range(0..20)),
            rng.random_range(0..50),
        )
    };
    let tasks: Vec<_> = (0..task_count).map(&mut task).collect();
    let mut order: Vec<TaskId> = ids(0..task_count);
    order.shuffle(rng);
    let mut edges = Vec::new();
    for (index, &to) in order.iter().enumerate().skip(1) {
        for _ in 0..rng.random_range(0..3) {
            let from = order[rng.random_range(index.saturating_sub(12)..index)];
            edges.push(Edge { from, to, bytes: rng.random_range(0..15) });
        }
    }
    let storage = if rng.random_bool(0.6) { Storage::Memory } else { Storage::Disk };
    let workflow = Workflow::from_indexed("random", storage, tasks, &edges).unwrap();

    let hungriest = workflow.dag().tasks().map(|task| workflow.need(task)).max().unwrap();
    let mut node = |index: usize| {
        let (least_cores, least_memory) =
            if index == 0 { (2, hungriest) } else { (1, hungriest / 3) };
        Node {
            cores: cores(rng.random_range(least_cores..=4).into()),
            bandwidth: rng.random_bool(0.2).then_some(20.0),
            labels: zone(if index.is_multiple_of(2) { "a" } else { "b" }),
            ..Node::new(
                format!("n{index}"),
                rng.random_range(1..=4).into(),
                rng.random_range(least_memory..=3 * hungriest),
            )
        }
    };
    let nodes = (0..node_count).map(&mut node).collect();
    let network = Network {
        cross_zone_bandwidth: rng.random_bool(0.3).then_some(2.0),
        ..Network::uniform(5.0)
    };
    (workflow, Cluster::new(nodes, network).unwrap())
}

/// A [`random_instance`] with GPUs, scratch space and pod slots. Every task still fits `n0`.
pub fn random_instance_with_resources(
    rng: &mut Pcg64Mcg,
    task_count: usize,
    node_count: usize,
) -> (Workflow, Cluster) {
    let (workflow, cluster) = random_instance(rng, task_count, node_count);
    let mut tasks = workflow.tasks().raw.clone();
    for task in &mut tasks {
        let gpus = [0, 0, 0, 1, 1, 2][rng.random_range(0..6)];
        task.named = named(&[("gpu", gpus), ("scratch", rng.random_range(0..=10))]);
    }
    let mut nodes = cluster.nodes().raw.clone();
    for (index, node) in nodes.iter_mut().enumerate() {
        let (gpus, scratch) = if index == 0 { (2, 10) } else { (0, 5) };
        let (gpus, scratch) = (rng.random_range(gpus..=2), rng.random_range(scratch..=25));
        node.named = named(&[("gpu", gpus), ("scratch", scratch)]);
        node.pods = rng.random_bool(0.5).then(|| rng.random_range(1..=4));
    }
    let edges: Vec<_> = workflow.dag().edges().collect();
    let workflow = Workflow::from_indexed("random", workflow.storage(), tasks, &edges).unwrap();
    (workflow, Cluster::new(nodes, cluster.network().clone()).unwrap())
}

fn zone(name: &str) -> std::collections::BTreeMap<String, String> {
    [(Network::DEFAULT_ZONE_LABEL.to_owned(), name.to_owned())].into()
}
