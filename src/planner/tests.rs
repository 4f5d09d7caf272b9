//! What holds for `auto` in both models.

use super::testing::{cluster, cores, named, random_instance_with_resources, rng, workflow};
use super::*;
use crate::generate::{self, ClusterSpec, Headroom, Shape, WorkflowSpec};
use crate::model::{Diagnosis, Network, Node, Resource, Storage, Task};

const MODELS: [Model; 2] = [Model::Task, Model::Block];

fn options(model: Model) -> Options {
    Options { model, effort: Effort::Fast, ..Options::default() }
}

#[test]
fn slow_links_and_zone_borders_are_avoided() {
    // The first task fits only n0, and the second gains from any fast node that gets its data soon.
    let pair = workflow(Storage::Disk, &[(1.0, 9), (100.0, 1)], &[(0, 1, 1000)]);
    let node = |name, speed, memory, zone: &str, bandwidth| Node {
        labels: [("rack".to_owned(), zone.to_owned())].into(),
        bandwidth,
        ..Node::new(name, speed, memory)
    };
    let nodes = vec![
        node("home", 1.0, 9, "a", None),
        node("far", 50.0, 1, "b", None),
        node("thin", 50.0, 1, "a", Some(20.0)),
        node("near", 10.0, 1, "a", None),
    ];
    let network = Network {
        bandwidth: 1000.0,
        zone_label: "rack".to_owned(),
        cross_zone_bandwidth: Some(20.0),
    };
    let nodes = Cluster::new(nodes, network).unwrap();
    for model in MODELS {
        let plan = plan(&pair, &nodes, &options(model), &Control::default()).unwrap();
        assert_eq!((plan.mapping.node[1].index(), plan.timing.makespan), (3, 12.0), "{model:?}");
    }
}

#[test]
fn every_shape_has_a_task_plan_when_the_hungriest_task_just_fits() {
    for shape in Shape::ALL {
        let made = generate::workflow(&WorkflowSpec::new(shape, 300, 1)).unwrap();
        let tight = ClusterSpec { headroom: Headroom::Tight, ..ClusterSpec::default() };
        let nodes = generate::cluster(&tight, Some(&made)).unwrap();
        assert_eq!(
            plan(&made, &nodes, &options(Model::Task), &Control::default()).err(),
            None,
            "{shape:?}"
        );
    }
}

#[test]
fn a_cancelled_run_has_no_plan() {
    let (single, nodes) = (workflow(Storage::Disk, &[(1.0, 1)], &[]), cluster(&[(1.0, 1, 1)], 1.0));
    let control = Control::default();
    control.cancel();
    for model in MODELS {
        assert_eq!(plan(&single, &nodes, &options(model), &control), Err(PlanError::Cancelled));
    }
}

#[test]
fn every_planner_keeps_within_further_resources_and_so_does_repair() {
    let paper = [Algorithm::DagHetPart, Algorithm::DagHetMem]
        .map(|algorithm| Options { algorithm, ..Options::default() });
    for options in MODELS.map(options).into_iter().chain(paper) {
        let mut found = 0;
        for seed in 0..40 {
            let (workflow, nodes) = random_instance_with_resources(&mut rng(seed), 14, 5);
            let (problem, control) = (Problem::new(&workflow, &nodes).unwrap(), Control::default());
            let planned = |outcome: Result<Plan, PlanError>| match outcome {
                Err(PlanError::NotFound(_)) => None,
                outcome => Some(outcome.unwrap()),
            };
            let Some(plan) = planned(solve(&problem, &options, &control)) else { continue };
            // Tasks are told to stay on a node that may lack what they need.
            let keep = workflow.dag().per_task(Some(NodeId::new(1)));
            let mended = reschedule(&problem, &options, &plan.mapping.order, &keep, &control);
            found += usize::from(planned(mended).is_some());
        }
        assert!(found >= 10, "{options:?}: {found}");
    }
}

fn verdict(task: Task, edges: &[(&str, &str, u64)], node: Node) -> String {
    let tasks = ["a", "b", "c"].map(|id| Task { id: id.to_owned(), ..task.clone() }).into();
    let workflow = Workflow::new("w", Storage::Disk, tasks, edges.iter().copied()).unwrap();
    let cluster = Cluster::new(vec![node], Network::uniform(1.0)).unwrap();
    let plan = plan(&workflow, &cluster, &Options::default(), &Control::default()).unwrap();
    Diagnosis::of(&workflow, &cluster, &plan).verdict(&cluster)
}

#[test]
fn the_verdict_names_what_is_scarce() {
    let task = || Task { named: named(&[("gpu", 1)]), ..Task::new("", 10.0, 100) };
    let node =
        || Node { cores: cores(8.0), named: named(&[("gpu", 8)]), ..Node::new("n", 1.0, 999) };
    let on = |node| verdict(task(), &[], node);
    assert!(on(Node { memory: 150, ..node() }).starts_with("Memory: tasks queue for 67%"));
    assert!(on(Node { cores: cores(1.0), ..node() }).starts_with("Processors"));
    assert!(on(Node { pods: Some(1), ..node() }).starts_with("Pod slots"));
    assert!(on(Node { named: named(&[("gpu", 1)]), ..node() }).starts_with("gpu: "));
    assert!(verdict(task(), &[("a", "b", 0), ("b", "c", 0)], node()).starts_with("Dependencies"));
}

#[test]
fn a_stand_in_takes_no_pod_slot() {
    let tasks = vec![Task::new("a", 5.0, 1), Task { pods: 0, ..Task::new("b", 5.0, 1) }];
    let pair = Workflow::new::<&str>("w", Storage::Disk, tasks, []).unwrap();
    let node = Node { cores: cores(2.0), pods: Some(1), ..Node::new("n", 1.0, 9) };
    let nodes = Cluster::new(vec![node], Network::uniform(1.0)).unwrap();
    let plan = plan(&pair, &nodes, &options(Model::Task), &Control::default()).unwrap();
    assert_eq!(plan.timing.makespan, 5.0);
}

#[test]
fn the_verifier_names_a_resource_that_a_node_lacks() {
    let task = Task { named: named(&[("gpu", 1)]), ..Task::new("t", 1.0, 1) };
    let single = Workflow::new::<&str>("w", Storage::Disk, vec![task], []).unwrap();
    let nodes = vec![
        Node::new("cpu", 1.0, 1),
        Node { named: named(&[("gpu", 1)]), ..Node::new("g", 1.0, 1) },
    ];
    let nodes = Cluster::new(nodes, Network::uniform(1.0)).unwrap();
    let problem = Problem::new(&single, &nodes).unwrap();
    let mut mapping = solve(&problem, &Options::default(), &Control::default()).unwrap().mapping;
    mapping.node[0] = NodeId::new(0);
    let Err(Violation::Overflow { resource, .. }) = evaluate(&problem, Model::Task, mapping) else {
        panic!("a GPU task was let onto a node without one");
    };
    assert_eq!(resource, Resource::Named("gpu".into()));
}
