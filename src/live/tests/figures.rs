//! What the loss of a node costs a plan. docs/benchmarks.md says how to run it.

use super::*;
use crate::generate::{self, ClusterSpec, Shape, WorkflowSpec};
use crate::model::Cluster;

/// A chain has nothing to spread over 36 nodes.
fn shapes() -> impl Iterator<Item = Shape> {
    Shape::ALL.into_iter().filter(|&shape| shape != Shape::Chain)
}

/// An engine that has planned `submission` on the cluster without the `absent` node.
fn planned(submission: Submission, cluster: &Cluster, absent: &str) -> Engine {
    let nodes = cluster.nodes().iter().filter(|node| node.name != absent).cloned();
    let update = NodeUpdate { network: Some(cluster.network().clone()), ..upserting(nodes) };
    let mut engine = Engine::new(Settings::default(), Snapshot::default(), 0.0);
    engine.update_nodes(update, 0.0).unwrap();
    engine.submit(submission, 0.0).unwrap();
    engine.settle(0.0);
    engine
}

/// Loses one node of each of the paper's six kinds in turn. Returns the worst ratios of moved to
/// displaced tasks, and of the makespan to that of a fresh submission.
fn lose_nodes(shape: Shape, tasks: usize, model: Model) -> [f64; 2] {
    let workflow = generate::workflow(&WorkflowSpec::new(shape, tasks, 1)).unwrap();
    let cluster = generate::cluster(&ClusterSpec::default(), Some(&workflow)).unwrap();
    let (options, name) = (Options { model, ..Options::default() }, workflow.name());
    let submission = || Submission { options, ..Submission::new(workflow.clone()) };
    let makespan = |engine: &Engine| {
        let summary = engine.state().run(name).unwrap().summary();
        assert_eq!(summary.phase, Phase::Active);
        summary.makespan
    };
    let before = planned(submission(), &cluster, "").state().clone();
    let mut worst = [0.0_f64; 2];
    for lost in cluster.nodes().iter().take(6) {
        let mut engine = Engine::new(Settings::default(), before.clone(), 0.0);
        engine.update_nodes(removing(&lost.name), 0.0).unwrap();
        engine.settle(0.0);
        let fresh = planned(submission(), &cluster, &lost.name);
        let rows = before.run(name).unwrap().rows.iter();
        let displaced = rows.filter(|(_, row)| row.node.as_deref() == Some(&lost.name)).count();
        let moved = engine.counters().moves as f64 / displaced.max(1) as f64;
        worst = [worst[0].max(moved), worst[1].max(makespan(&engine) / makespan(&fresh))];
    }
    let [moved, makespan] = worst;
    println!("{model:?} {name:18} moved {moved:5.2}  makespan {makespan:.3}");
    worst
}

#[test]
#[ignore = "a benchmark"]
fn losing_one_node_of_36_in_the_task_model() {
    let sizes =
        [1000, 30_000].into_iter().flat_map(|tasks| shapes().map(move |shape| (shape, tasks)));
    let worst: Vec<_> = sizes.map(|(shape, tasks)| lose_nodes(shape, tasks, Model::Task)).collect();
    assert!(worst.iter().all(|&[moved, makespan]| moved <= 1.5 && makespan <= 1.05));
}

#[test]
#[ignore = "a benchmark"]
fn losing_one_node_of_36_in_the_block_model() {
    let worst: Vec<_> = shapes().map(|shape| lose_nodes(shape, 1000, Model::Block)).collect();
    assert!(worst.iter().all(|&[_, makespan]| makespan <= 1.15));
}
