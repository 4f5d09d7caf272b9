use std::io::Write;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use flate2::write::GzEncoder;
use serde_json::{Value, json};

use super::{assert_warns, dag, edges, ids, read, read_with, refusal};
use crate::formats::{Import, Source};
use crate::model::Task;

/// The only task of a workflow with these fields in its spec, its dag and its pod's template.
fn task(workflow: &str, around: &str, own: &str) -> Task {
    let spec = format!(
        "{workflow}\ntemplates:
        - {{name: main, dag: {{tasks: [{{name: a, template: t, arguments: {{parameters: [{{name: size, value: 5}}]}}}}]}}, {around}}}
        - {{name: t, inputs: {{parameters: [{{name: size, default: 1}}]}}, {own}}}"
    );
    read(&spec).workflow.tasks()[0].clone()
}

fn asking(bytes: u64) -> String {
    format!("resources: {{requests: {{memory: {bytes}}}}}")
}

fn patch(container: &str, memory: &str) -> String {
    let resources = json!({"requests": {"memory": memory}});
    format!(
        "podSpecPatch: '{}'",
        json!({"containers": [{"name": container, "resources": resources}]})
    )
}

#[test]
fn requests_add_up_as_in_the_pod() {
    let memory = |workflow: &str, own: &str| task(workflow, "", own).memory;
    let main = format!("container: {{name: renamed, {}}}", asking(100));
    let sidecar = format!("sidecars: [{{name: s, {}}}]", asking(20));
    let init = |bytes| format!("initContainers: [{{name: i, {}}}]", asking(bytes));
    assert_eq!(memory("", &format!("{main}, {sidecar}, {}", init(110))), 120);
    assert_eq!(memory("", &format!("{main}, {sidecar}, {}", init(130))), 130);
    let set =
        format!("containerSet: {{containers: [{{name: p, {0}}}, {{name: q, {0}}}]}}", asking(4));
    assert_eq!(memory("", &set), 8);
    assert_eq!(memory("podResources: {requests: {memory: 900}}", &main), 900);
    let defaults = format!("templateDefaults: {{script: {{{}}}, {main}}}", asking(3));
    assert_eq!(memory(&defaults, "container: {image: x}"), 100);
    let limited = task("", "", "script: {resources: {limits: {memory: 1Ki, cpu: 250m}}}");
    assert_eq!((limited.memory, limited.cores.get()), (1024, 0.25));
}

#[test]
fn further_resources_count_and_no_request_takes_no_cores() {
    let limits = "limits: {nvidia.com/gpu: 2, ephemeral-storage: '{{pod.name}}'}";
    let own =
        format!("container: {{resources: {{requests: {{ephemeral-storage: 1k}}, {limits}}}}}");
    let task = task("", "", &own);
    let named = [("ephemeral-storage".into(), 1000.0), ("nvidia.com/gpu".into(), 2.0)];
    assert_eq!((task.named.to_units(), task.cores.nanos()), (named.into(), 0));
}

#[test]
fn kinds_stay_the_same_from_run_to_run() {
    let library =
        "{kind: WorkflowTemplate, metadata: {name: lib}, spec: {entrypoint: t, templates: [
        {name: t, steps: [[{name: s, template: u}]]}, {name: u, container: {}}]}}";
    let import = Import { templates: vec![Source::new("lib", library)], ..Import::default() };
    let kinds = |metadata: &str, spec: &str| {
        let file = format!("kind: Workflow\nmetadata: {{{metadata}}}\nspec: {{{spec}}}");
        let workflow = crate::formats::testing::workflow_with(&file, &import).unwrap().workflow;
        let kinds = workflow.tasks().iter().map(|task| task.kind.as_deref().unwrap());
        kinds.collect::<Vec<_>>().join(" ")
    };
    let spec = "entrypoint: main, templates: [{name: pod, container: {}}, {name: main, steps: [[
        {name: a, template: pod}, {name: b, templateRef: {name: lib, template: t}},
        {name: c, inline: {container: {}}},
        {name: d, inline: {container: {}, metadata: {annotations: {dagstow/kind: mine}}}}]]}]";
    for metadata in [
        "name: etl",
        "name: etl-x7k2p, generateName: etl-",
        "name: etl-1766000000, labels: {workflows.argoproj.io/cron-workflow: etl}",
    ] {
        assert_eq!(kinds(metadata, spec), "etl/pod lib/u etl/main.c mine");
    }
    assert_eq!(kinds("generateName: run-", "workflowTemplateRef: {name: lib}"), "lib/u");
}

#[test]
fn the_template_patches_after_the_workflow() {
    let main = format!("container: {{{}}}", asking(100));
    let own = format!("{main}, {}", patch("main", "{{inputs.parameters.size}}Ki"));
    assert_eq!(task(&patch("main", "7"), "", &main).memory, 7);
    assert_eq!(task(&patch("main", "7"), "", &own).memory, 5 << 10);
    assert_eq!(task(&patch("wait", "7"), "", &own).memory, (5 << 10) + 7);
    let unrelated = format!("{main}, podSpecPatch: 'hostname: {{{{pod.name}}}}'");
    assert_eq!(task("", "", &unrelated).memory, 100);
}

#[test]
fn annotations_give_runtime_memory_and_output() {
    let annotated =
        |pairs: &str, rest: &str| format!("metadata: {{annotations: {{{pairs}}}}}, {rest}");
    let main = format!("container: {{{}}}", asking(100));
    let timed = task(
        "",
        "",
        &annotated("dagstow/runtime: '{{inputs.parameters.size}}m', dagstow/memory: '50'", &main),
    );
    assert_eq!((timed.work, timed.memory), (300.0, 100));
    let computed = format!("{main}, {}", patch("main", "{{=2*retries}}"));
    assert_eq!(task("", "", &annotated("dagstow/memory: 1Ki", &computed)).memory, 1024);
    let producer = |size| format!("{{name: a, inline: {{{}}}}}", annotated(size, &main));
    let consumer = "{name: b, template: pod, depends: a}";
    let imported = read(&dag(&format!("{}, {consumer}", producer("dagstow/output-size: 2k"))));
    assert_eq!(edges(&imported), "a>b:2000");
    assert_warns(&imported.warnings, "1 of 2 tasks has no memory");
    let message = refusal(&dag(&producer("dagstow/runtime: soon")));
    assert!(message.contains(r#"task "a": dagstow/runtime: "soon" is not a time"#), "{message}");
}

#[test]
fn calls_of_one_template_keep_their_own_values() {
    let own = "metadata: {annotations: {dagstow/memory: '{{item.size}}'}}, nodeSelector: {'{{item.key}}': x}";
    let items = "[{size: 1, key: p}, {size: 2, key: p}, {size: 1, key: q}, {size: 1, key: p}]";
    let imported =
        read(&dag(&format!("{{name: a, inline: {{container: {{}}, {own}}}, withItems: {items}}}")));
    let show = |task: &Task| {
        format!("{}{:?}", task.memory, task.constraints.as_ref().unwrap().selector.keys())
    };
    let shown: String = imported.workflow.tasks().iter().map(show).collect();
    assert_eq!(shown, r#"1["p"]2["p"]1["q"]1["p"]"#);
}

#[test]
fn the_nearest_level_wins_unmerged() {
    let level = |key: &str| {
        let terms = format!(
            "nodeSelectorTerms: [{{matchExpressions: [{{key: {key}, operator: Exists}}]}}]"
        );
        [
            format!("nodeSelector: {{{key}: 2}}"),
            format!("tolerations: [{{key: {key}, operator: Exists, tolerationSeconds: 5}}]"),
            format!(
                "affinity: {{nodeAffinity: {{requiredDuringSchedulingIgnoredDuringExecution: {{{terms}}}}}}}"
            ),
        ]
    };
    let keys = |around: &str, own: &str| {
        let task = task(&level("w").join("\n"), around, &format!("container: {{image: x}}, {own}"));
        let rules = task.constraints.unwrap();
        let tolerated = rules.tolerations.iter().filter_map(|toleration| toleration.key.as_ref());
        let required = rules.terms.iter().map(|term| &term.labels[0].key);
        rules.selector.keys().chain(tolerated).chain(required).cloned().collect::<String>()
    };
    assert_eq!(keys("", "nodeSelector: {}"), "www");
    assert_eq!(keys(&level("d").join(", "), ""), "ddd");
    assert_eq!(keys(&level("d")[0], &level("t")[1..].join(", ")), "dtt");
    assert_eq!(keys("", "affinity: {}"), "ww");
    assert_eq!(keys("", "podSpecPatch: 'nodeSelector: {p: x}'"), "pwww");
}

#[test]
fn pods_that_a_pin_could_strand_are_left_alone() {
    let cases = [
        (
            "affinity: {podAffinity: {requiredDuringSchedulingIgnoredDuringExecution: [{}]}}",
            "other pods",
        ),
        ("nodeSelector: {zone: '{{tasks.a.outputs.result}}'}", "the allowed nodes"),
        ("podSpecPatch: '{{tasks.a.outputs.result}}'", "the podSpecPatch"),
        ("podSpecPatch: 'containers: [{name: main, resources: {{=x}} }]'", "the requests"),
    ];
    for (own, words) in cases {
        let imported = read(&dag(&format!(
            "{{name: a, template: pod}}, {{name: b, inline: {{container: {{}}, {own}}}}}"
        )));
        assert_eq!(ids(&imported), ["a"]);
        assert_warns(&imported.warnings, words);
    }
}

fn with_history(status: Value) -> Result<Vec<(f64, u64)>, String> {
    let finished = json!({"kind": "Workflow", "metadata": {"name": "wf-x"}, "status": status});
    let import =
        Import { history: vec![Source::new("run", finished.to_string())], ..Import::default() };
    let spec = dag("{name: a, template: pod, withItems: [p, q, r]}");
    let workflow = read_with(&spec, &import)?.workflow;
    Ok(workflow.tasks().iter().map(|task| (task.work, task.memory)).collect())
}

#[test]
fn history_gives_runtimes_but_no_memory() {
    let node = |name: &str, kind: &str, phase: &str, seconds: u32| {
        json!({
            "name": name, "type": kind, "phase": phase, "templateName": "pod",
            "startedAt": "2025-01-01T00:00:00Z", "finishedAt": format!("2025-01-01T00:00:{seconds}Z"),
            "resourcesDuration": {"memory": 999},
        })
    };
    let nodes = json!({
        "1": node("wf-x.a(0:p)", "Retry", "Succeeded", 59),
        "2": node("wf-x.a(0:p)(0)", "Pod", "Failed", 45),
        "3": node("wf-x.a(0:p)(1)", "Pod", "Succeeded", 10),
        "4": node("wf-x.a(1:q)", "Pod", "Succeeded", 20),
    });
    let expected = [10.0, 20.0, 20.0].map(|work| (work, Import::default().defaults.memory));
    let mut packer = GzEncoder::new(Vec::new(), flate2::Compression::fast());
    packer.write_all(nodes.to_string().as_bytes()).unwrap();
    let packed = BASE64_STANDARD.encode(packer.finish().unwrap());
    assert_eq!(with_history(json!({"nodes": nodes})).unwrap(), expected);
    assert_eq!(with_history(json!({"compressedNodes": packed})).unwrap(), expected);
    for (status, words) in [
        (json!({"offloadNodeStatusVersion": "fnv:1"}), "run: its status is in Argo's database"),
        (json!({"compressedNodes": "AAAA"}), "run: compressedNodes is not gzip"),
        (json!({}), "run: it holds no Argo Workflow with a pod"),
    ] {
        assert!(with_history(status).unwrap_err().contains(words), "{words}");
    }
}
