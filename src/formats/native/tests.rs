use crate::formats::testing::{cluster, workflow};

#[test]
fn yaml_with_units_equals_proto_json() {
    let json = r#"{"name": "w", "storage": "STORAGE_DISK",
        "tasks": [{"id": "1.10", "work": 90, "memoryBytes": "4294967296", "cores": 0.5},
                  {"id": "no", "work": "7200", "memory_bytes": 5e8, "nodeSelector": {"gpu": "true"}}],
        "edges": [{"from": "1.10", "to": "no", "bytes": 1024}]}"#;
    let yaml = "
Name: w
storage: disk
tasks:
  - {id: 1.10, work: 90s, memory: 4Gi, cores: 500m}
  - {id: no, runtime: 2h, Memory-Bytes: 500MB, node_selector: {gpu: true}}
edges:
  - {from: 1.10, to: no, bytes: 1KiB}";
    assert_eq!(workflow(yaml).unwrap().workflow, workflow(json).unwrap().workflow);
}

#[test]
fn commands_line_up_with_tasks() {
    let read = workflow("tasks: [{id: a}, {id: b, command: make}, {id: c}]").unwrap();
    assert_eq!(read.commands, ["", "make", ""]);
}

#[test]
fn a_bad_task_is_named() {
    let cases = [
        (r#""work": -1"#, "work is -1.0"),
        (r#""work": NaN"#, "work \""),
        (r#""work": 1e999"#, "out of range"),
        (r#""work": [1]"#, "expected a number"),
        (r#""memoryBytes": -5"#, "is negative"),
        (r#""memoryBytes": 18446744073709551615"#, "1 EiB"),
        (r#""memoryBytes": 1e30"#, "1 EiB"),
        (r#""memoryBytes": "4 gallons""#, "is not a size"),
        (r#""memroy": 1"#, r#""memroy" is none of its fields"#),
        (r#""memory": 1, "memoryBytes": 2"#, "given twice"),
    ];
    for (field, cause) in cases {
        let message = workflow(&format!(r#"{{"tasks": [{{"id": "x", {field}}}]}}"#)).unwrap_err();
        assert!(message.contains(r#"task "x": "#) && message.contains(cause), "{message}");
    }
}

#[test]
fn what_is_no_workflow_says_so() {
    assert_eq!(workflow(" \n").unwrap_err(), "file: it is empty");
    assert!(workflow(r#"{"tasks": [{"id": "a"#).unwrap_err().starts_with("file: bad JSON: EOF"));
    assert!(workflow("nodes: []").unwrap_err().starts_with("file: it is not a workflow"));
    assert!(workflow(&"[".repeat(100_000)).unwrap_err().starts_with("file: bad YAML"));
}

#[test]
fn a_cluster_takes_units_too() {
    let (read, warnings) =
        cluster("bandwidth: 1Gbit\nnodes:\n- {name: n, speed: 2, memory: 1Gi, cores: 1500m}")
            .unwrap();
    let node = &read.nodes()[0];
    assert_eq!((node.speed, node.memory, node.cores.get()), (2.0, 1 << 30, 1.5));
    assert_eq!((read.network().bandwidth, warnings), (125e6, vec![]));
    assert_eq!(cluster("nodes: []").unwrap_err(), "file: the cluster has no nodes");
}

#[test]
fn further_resources_kinds_and_input_sizes_take_units() {
    let text = "tasks: [{id: a, kind: align, input_bytes: 2Ki, resources: {gpu: 500m, disk: 1Ki}}]";
    let task = workflow(text).unwrap().into_message().tasks.remove(0);
    assert_eq!((&*task.kind, task.input_bytes), ("align", Some(2048)));
    assert_eq!(task.resources, [("gpu".into(), 0.5), ("disk".into(), 1024.0)].into());

    let (read, _) = cluster("nodes: [{name: n, memory: 1, resources: {gpu: 2, pods: 9}}]").unwrap();
    assert_eq!((read.nodes()[0].named.get("gpu"), read.nodes()[0].pods), (2000, Some(9)));
    let refusal = workflow("tasks: [{id: a, resources: {gpu: many}}]").unwrap_err();
    assert!(refusal.starts_with(r#"file: task "a": the resource "gpu": "many" is not"#));
}
