use std::sync::Arc;

use prost::Message;
use serde_json::{Value, from_value, json};

use super::*;
use crate::model::{self, Cores};
use crate::planner;

fn workflow(json: Value) -> Result<(model::Workflow, Vec<String>), MessageError> {
    let mut warnings = Vec::new();
    let message: Workflow = from_value(json).unwrap();
    Ok((message.into_model(&Defaults::default(), &mut warnings)?, warnings))
}

fn cluster(json: Value) -> Result<model::Cluster, MessageError> {
    from_value::<Cluster>(json).unwrap().into_model(&Defaults::default(), &mut Vec::new())
}

fn over_the_wire<M: Message + Default>(message: M) -> M {
    M::decode(&*message.encode_to_vec()).unwrap()
}

#[test]
fn a_workflow_survives_the_wire() {
    let task = |id| {
        json!({"id": id, "work": 0, "memoryBytes": 0, "cores": 0.29, "nodeSelector": {"os": "linux"},
            "nodeSelectorTerms": [{
                "matchExpressions": [{"key": "gpus", "operator": "Gt", "values": ["1"]}],
                "matchFields": [{"key": "metadata.name", "operator": "NotIn", "values": ["n"]}]}],
            "tolerations": [{"operator": "Exists"}, {"key": "k", "effect": "NoExecute"}]})
    };
    let edges = json!([{"from": "a", "to": "b", "bytes": 7}]);
    let (first, _) = workflow(
        json!({"storage": "STORAGE_DISK", "tasks": [task("a"), task("b")], "edges": edges}),
    )
    .unwrap();
    let mut warnings = Vec::new();
    let again =
        over_the_wire(Workflow::from(&first)).into_model(&Defaults::default(), &mut warnings);
    assert_eq!((again.as_ref(), warnings), (Ok(&first), vec![]));
    let constraints = |task: usize| first.tasks()[task].constraints.as_ref().unwrap();
    assert!(Arc::ptr_eq(constraints(0), constraints(1)));
}

#[test]
fn zero_cores_mean_one_and_yet_a_task_without_cores_survives() {
    let mut intake = TaskIntake::new(&Defaults::default());
    assert_eq!(intake.take(Task::default()).unwrap().cores, Cores::ONE);
    let task = model::Task { cores: Cores::ZERO, ..model::Task::new("a", 1.0, 1) };
    assert_eq!(intake.take(Task::from(&task)), Ok(task));
}

#[test]
fn a_cluster_and_options_survive_the_wire() {
    let first = cluster(json!({"zoneLabel": "rack", "crossZoneBandwidthBytesPerSecond": 5, "nodes": [
        {"name": "n", "speed": 2, "memoryBytes": 0, "cores": 0, "bandwidthBytesPerSecond": 9,
         "labels": {"rack": "1"}, "taints": [{"key": "k", "effect": "NoSchedule"}], "cordoned": true}]}))
    .unwrap();
    let again = over_the_wire(Cluster::from(&first));
    assert_eq!(again.into_model(&Defaults::default(), &mut Vec::new()), Ok(first));

    let options = planner::Options {
        model: model::Model::Block,
        algorithm: planner::Algorithm::DagHetMem,
        effort: planner::Effort::Thorough,
        seed: u64::MAX,
    };
    assert_eq!(over_the_wire(PlanOptions::from(&options)).to_model(), Ok(options));
}

#[test]
fn each_kind_of_default_is_counted_once() {
    let tasks =
        json!([{"id": "a"}, {"id": "b", "work": 0}, {"id": "c", "work": 1, "memoryBytes": 0}]);
    let (read, warnings) = workflow(json!({"tasks": tasks})).unwrap();
    let figures: Vec<_> = read.tasks().iter().map(|task| (task.work, task.memory)).collect();
    assert_eq!(figures, [(60.0, 256 << 20), (0.0, 256 << 20), (1.0, 0)]);
    assert_eq!(
        warnings,
        [
            "1 of 3 tasks has no runtime; assuming 60 s (--default-runtime)",
            "2 of 3 tasks have no memory; assuming 256 MiB (--default-memory)"
        ]
    );
}

#[test]
fn malformed_constraints_name_their_task() {
    let term = |rule| json!({"id": "a", "nodeSelectorTerms": [rule]});
    let cases = [
        (term(json!({"matchExpressions": [{"key": "k", "operator": "Near"}]})), "one of In, NotIn"),
        (term(json!({"matchExpressions": [{"key": "k", "operator": "In"}]})), "at least one value"),
        (
            term(json!({"matchFields": [{"key": "uid", "operator": "Exists"}]})),
            "only metadata.name",
        ),
        (json!({"id": "a", "tolerations": [{}]}), "needs the operator Exists"),
        (json!({"id": "a", "tolerations": [{"key": "k", "effect": "No"}]}), "one of NoSchedule"),
    ];
    for (task, expected) in cases {
        let message = workflow(json!({"tasks": [task]})).unwrap_err().to_string();
        assert!(message.starts_with(r#"task "a": "#) && message.contains(expected), "{message}");
    }
}

#[test]
fn a_plan_gives_its_decisions_back() {
    let (workflow, _) = workflow(json!({"tasks": [{"id": "a"}, {"id": "b"}]})).unwrap();
    let cluster = cluster(json!({"nodes": [{"name": "n", "memoryBytes": 1 << 30}]})).unwrap();
    let placements =
        json!([{"task": "b", "node": "n"}, {"task": "a", "node": "n", "waitsFor": ["b"]}]);
    let given: Plan = from_value(json!({"placements": placements})).unwrap();
    let (model, mapping) = given.to_mapping(&workflow, &cluster).unwrap();
    let problem = planner::Problem::new(&workflow, &cluster).unwrap();
    let plan = planner::evaluate(&problem, model, mapping.clone()).unwrap();

    let message = over_the_wire(Plan::from_model(&plan, &workflow, &cluster, false));
    assert_eq!((message.makespan_seconds, message.placements[1].order), (120.0, 1));
    assert_eq!(message.to_mapping(&workflow, &cluster), Ok((model, mapping)));
}
