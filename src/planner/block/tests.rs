use crate::generate::{self, ClusterSpec, Shape, WorkflowSpec};
use crate::model::{Cluster, Model, NodeId, Plan, Storage, Workflow};
use crate::planner::testing::{random_instance, rng};
use crate::planner::{Algorithm, Control, Effort, Options, PlanError, Problem, plan, reschedule};

const BLOCKS: Options =
    Options { model: Model::Block, algorithm: Algorithm::Auto, effort: Effort::Default, seed: 0 };

fn planned(workflow: &Workflow, cluster: &Cluster, options: Options) -> Option<Plan> {
    match plan(workflow, cluster, &options, &Control::default()) {
        Err(PlanError::NotFound(_)) => None,
        outcome => Some(outcome.unwrap()),
    }
}

fn makespan(workflow: &Workflow, cluster: &Cluster, algorithm: Algorithm) -> f64 {
    planned(workflow, cluster, Options { algorithm, ..BLOCKS })
        .map_or(f64::INFINITY, |plan| plan.timing.makespan)
}

#[test]
fn auto_maps_whatever_the_papers_algorithms_map_and_no_worse() {
    for seed in 0..60 {
        let (workflow, cluster) =
            random_instance(&mut rng(seed), 1 + seed as usize % 30, 1 + seed as usize % 7);
        let [auto, part, mem] = [Algorithm::Auto, Algorithm::DagHetPart, Algorithm::DagHetMem]
            .map(|a| makespan(&workflow, &cluster, a));
        assert!(
            auto <= part.min(mem) * (1.0 + 1e-9),
            "seed {seed}: {auto} against {part} and {mem}"
        );
    }
}

#[test]
fn parallel_shapes_end_at_least_twice_as_soon_as_with_daghetmem() {
    for shape in Shape::ALL.into_iter().filter(|&shape| shape != Shape::Chain) {
        let workflow = generate::workflow(&WorkflowSpec::new(shape, 200, 1)).unwrap();
        let cluster = generate::cluster(&ClusterSpec::default(), Some(&workflow)).unwrap();
        let [auto, mem] = [Algorithm::Auto, Algorithm::DagHetMem]
            .map(|algorithm| makespan(&workflow, &cluster, algorithm));
        assert!(2.0 * auto < mem, "{shape:?}: {auto} against {mem}");
    }
}

#[test]
fn a_huge_cluster_is_narrowed_to_its_best_nodes() {
    let workflow = generate::workflow(&WorkflowSpec::new(Shape::ForkJoin, 20, 1)).unwrap();
    let cluster =
        generate::cluster(&ClusterSpec { nodes: 1500, ..ClusterSpec::default() }, Some(&workflow))
            .unwrap();
    let plan = planned(&workflow, &cluster, Options { effort: Effort::Fast, ..BLOCKS }).unwrap();
    assert!(
        plan.timing.makespan < 2.0 * plan.lower_bound,
        "{} against {}",
        plan.timing.makespan,
        plan.lower_bound
    );
}

#[test]
fn losing_a_node_moves_only_its_tasks() {
    let spec =
        WorkflowSpec { storage: Storage::Disk, ..WorkflowSpec::new(Shape::Pipelines, 600, 1) };
    let workflow = generate::workflow(&spec).unwrap();
    let cluster = generate::cluster(&ClusterSpec::default(), Some(&workflow)).unwrap();
    let before = planned(&workflow, &cluster, Options { effort: Effort::Fast, ..BLOCKS }).unwrap();
    let lost: NodeId = before.mapping.node[before.mapping.order[300]];
    let mut nodes = cluster.nodes().clone();
    nodes[lost].cordoned = true;
    let smaller = Cluster::new(nodes.raw, cluster.network().clone()).unwrap();

    let keep = before.mapping.node.iter().map(|&node| Some(node)).collect();
    let problem = Problem::new(&workflow, &smaller).unwrap();
    let after =
        reschedule(&problem, &BLOCKS, &before.mapping.order, &keep, &Control::default()).unwrap();
    for (&old, &new) in before.mapping.node.iter().zip(&after.mapping.node) {
        assert_eq!(old == lost, old != new);
    }
    assert!(after.timing.makespan < 1.15 * before.timing.makespan);
}
