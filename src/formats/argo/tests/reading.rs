use serde_json::json;

use super::{assert_warns, dag, edges, ids, manifest, read, read_with, refusal, yaml};
use crate::formats::argo::{self, task_ids};
use crate::formats::{Import, Source, testing};
use crate::model::Storage;

#[test]
fn node_names_lead_to_task_ids() {
    let imported = read(
        "
        templates:
        - {name: main, steps: [[{name: outer, template: inner}, {name: s, template: pod}]]}
        - name: inner
          dag:
            tasks:
            - {name: A, template: pod, withItems: [x, 'a.b (c)', {k2: 2, k1: v}, [1], 'say \"hi\"']}
            - {name: B, template: pod, withItems: ['{{workflow.uid}}']}",
    );
    let known = ids(&imported);
    let find = |name| task_ids("wf.x-1", name).find(|id| known.contains(&id.as_str()));
    let cases = [
        ("wf.x-1[0].s", "s"),
        ("wf.x-1(1)[0].s(0)", "s"),
        ("wf.x-1[0].outer.A(0:x)", "outer.A(0:x)"),
        ("wf.x-1[0].outer(2).A(0:x)(11)", "outer.A(0:x)"),
        ("wf.x-1[0].outer.A(1:a.b c)", "outer.A(1:a.b c)"),
        ("wf.x-1[0].outer.A(2:k1:v,k2:2)", "outer.A(2:k1:v,k2:2)"),
        ("wf.x-1[0].outer.A(3:[1])", "outer.A(3)"),
        ("wf.x-1[0].outer.A(4:say \\\"hi\\\")", "outer.A(4)"),
        ("wf.x-1[0].outer.B(0:3f2a)", "outer.B(0)"),
        ("wf.x-1.outer.A-dagstow-1(0:a.b c)(0)", "outer.A(1:a.b c)"),
        ("wf.x-1.outer.A(0:dagstow-item:x,dagstow-node:n1)", "outer.A(0:x)"),
    ];
    for (name, id) in cases {
        assert_eq!(find(name).as_deref(), Some(id), "{name}");
    }
    for name in ["wf.x-1.onExit", "wf.x-1[0].s.hooks.exit", "wf.x-12.s", "other.s", "wf.x-1(é"] {
        assert_eq!(find(name), None, "{name}");
    }
    assert_eq!((imported.workflow.name(), imported.workflow.storage()), ("wf", Storage::Disk));
}

#[test]
fn an_entrypoint_can_be_the_only_pod() {
    let imported = read("templates: [{name: main, script: {image: x, source: x}}]");
    assert_eq!(ids(&imported), task_ids("wf-1", "wf-1(0)").collect::<Vec<_>>());
}

#[test]
fn every_task_that_depends_mentions_is_a_parent() {
    let imported =
        read(&dag("{name: d, template: pod, depends: 'a.Failed||!(b-1&& c.AnySucceeded)'},
         {name: a, template: pod}, {name: b-1, template: pod}, {name: c, template: pod}"));
    assert_eq!(edges(&imported), "a>d b-1>d c>d");
}

#[test]
fn nested_templates_are_barriers() {
    let imported = read(
        "
        templates:
        - name: main
          dag:
            tasks:
            - {name: a, template: pod, withSequence: {count: 2}}
            - {name: b, template: inner, dependencies: [a]}
            - {name: c, inline: {container: {image: x}}, dependencies: [b]}
        - name: inner
          steps: [[{name: p, template: pod}], [], [{name: q, template: pod}, {name: r, template: pod}]]",
    );
    assert_eq!(edges(&imported), "a(0:0)>b.p a(1:1)>b.p b.p>b.q b.p>b.r b.q>c b.r>c");
}

#[test]
fn only_what_the_target_needs_is_planned() {
    let spec = "
        arguments: {parameters: [{name: goal, value: b}]}
        templates:
        - name: main
          dag:
            target: '{{workflow.parameters.goal}}'
            tasks: [{name: a, template: pod}, {name: b, template: pod, depends: a}, {name: c, template: pod}]";
    assert_eq!(ids(&read(spec)), ["a", "b"]);
    let parameters = [("goal".into(), "a c".into()), ("typo".into(), String::new())].into();
    let imported = read_with(spec, &Import { parameters, ..Import::default() }).unwrap();
    assert_eq!(ids(&imported), ["a", "c"]);
    assert_warns(&imported.warnings, r#"declares no parameter "typo""#);
}

#[test]
fn static_loops_are_expanded() {
    let items = |source: &str| {
        let spec =
            dag(&format!("{{name: z, template: pod}}, {{name: a, template: pod, {source}}}"));
        let imported = read(&format!("arguments: {{parameters: [{{name: k, value: 2}}]}}\n{spec}"));
        ids(&imported).join(" ")
    };
    assert_eq!(items("withSequence: {start: 1, end: -1}"), "a(0:1) a(1:0) a(2:-1) z");
    assert_eq!(items("withSequence: {count: 0}"), "z");
    let formatted = "withSequence: {start: 9, count: '{{workflow.parameters.k}}', format: u%02X}";
    assert_eq!(items(formatted), "a(0:u09) a(1:u0A) z");
    assert_eq!(items("withParam: '[1, {{ workflow.parameters.k }}]'"), "a(0:1) a(1:2) z");
    assert_eq!(items("withItems: [p, q], when: '{{item}} != p'"), "a(1:q) z");
    assert_eq!(items("withItems: [1, 2], when: '{{item}} == 1.0'"), "a(0:1) z");
}

#[test]
fn what_only_the_run_tells_is_named_and_the_order_passes_through_it() {
    let imported = read(
        "
        onExit: pod
        templates:
        - name: main
          steps:
          - - {name: first, template: pod, hooks: {running: {template: pod}}}
          - - {name: fan, template: pod, withParam: '{{steps.first.outputs.result}}'}
          - - {name: again, template: main}
          - - {name: server, template: daemon}
          - - {name: sized, template: sized}
          - - {name: foreign, templateRef: {name: lib, template: t}}
          - - {name: pause, inline: {suspend: {}}}
          - - {name: last, template: pod, when: '{{steps.first.outputs.result}} == go'}
        - {name: daemon, daemon: true, container: {image: x}}
        - name: sized
          container: {image: x}
          podSpecPatch: |
            containers: [{name: main, resources: {requests: {memory: '{{=64*asInt(workflow.duration)}}Mi'}}}]",
    );
    assert_eq!(edges(&imported), "first>last");
    for words in [
        r#"the items are only known at run time (--items, --history): "fan""#,
        r#"the template calls itself: "again""#,
        r#"after it run: "server""#,
        r#"the requests are only known at run time: "sized""#,
        r#"of "lib" (--templates): "foreign""#,
        "live mode",
        r#"outside the graph: "first.hooks.running", "onExit""#,
    ] {
        assert_warns(&imported.warnings, words);
    }
}

const LIBRARY: &str = "
kind: ClusterWorkflowTemplate
metadata: {name: lib}
spec:
  entrypoint: pair
  arguments: {parameters: [{name: k, value: 1}, {name: size, value: 1Ki}]}
  templates:
  - {name: pair, dag: {tasks: [{name: t, template: pod, withSequence: {count: '{{workflow.parameters.k}}'}}]}}
  - name: pod
    metadata: {annotations: {dagstow/memory: '{{workflow.parameters.size}}'}}
    container: {image: x}
";

#[test]
fn an_external_template_calls_its_own_neighbours() {
    let spec = dag("{name: a, templateRef: {name: lib, template: pair, clusterScope: true}}");
    let spec = format!(
        "arguments: {{parameters: [{{name: k, value: 1}}, {{name: size, value: 7}}]}}\n{spec}"
    );
    let import = Import { templates: vec![Source::new("lib", LIBRARY)], ..Import::default() };
    let workflow = read_with(&spec, &import).unwrap().workflow;
    assert_eq!((workflow.tasks()[0].id.as_str(), workflow.tasks()[0].memory), ("a.t(0:0)", 7));
}

#[test]
fn every_kind_of_object_holds_a_workflow() {
    let spec = "{workflowTemplateRef: {name: lib, clusterScope: true}, arguments: {parameters: [{name: k, value: 2}]}}";
    let cron =
        format!("kind: CronWorkflow\nmetadata: {{name: nightly}}\nspec: {{workflowSpec: {spec}}}");
    let list =
        json!({"kind": "List", "items": [{"kind": "ConfigMap"}, yaml(LIBRARY), yaml(&cron)]});
    for file in [format!("{LIBRARY}---\n{cron}"), list.to_string()] {
        let imported = testing::workflow(&file).unwrap();
        assert_eq!(ids(&imported), ["t(0:0)", "t(1:1)"]);
        assert_eq!(
            (imported.workflow.name(), imported.workflow.tasks()[0].memory),
            ("nightly", 1024)
        );
    }
    assert_eq!(ids(&testing::workflow(LIBRARY).unwrap()), ["t(0:0)"]);
    assert!(testing::workflow(&cron).unwrap_err().ends_with("add it with --templates"));
    assert!(testing::workflow("kind: Pod").unwrap_err().contains("not an Argo Workflow"));
}

#[test]
fn a_workflow_from_the_cluster_brings_its_templates() {
    let workflow = yaml(
        "
        kind: Workflow
        metadata: {name: wf-1, generateName: wf-}
        spec: {workflowTemplateRef: {name: gone}}
        status:
          storedWorkflowTemplateSpec:
            entrypoint: main
            workflowTemplateRef: {name: gone}
            templates: [{name: main, steps: [[{name: a, templateRef: {name: lib, template: t}}]]}]
          storedTemplates:
            namespaced/lib/t: {name: t, steps: [[{name: b, template: u}]]}
            namespaced/lib/u: {name: u, container: {image: x}}",
    );
    let imported = argo::read(vec![workflow], &Import::default()).unwrap();
    assert_eq!((imported.workflow.name(), ids(&imported)), ("wf-1", vec!["a.b"]));
}

#[test]
fn references_to_templates_are_listed() {
    let object = yaml(
        "spec:
          workflowTemplateRef: {name: base}
          hooks: {exit: {templateRef: {name: base, clusterScope: true}}}
          templates: [{steps: [[{templateRef: {name: lib}}, {templateRef: {name: '{{item}}'}}]]}]",
    );
    let found = argo::template_references(&object);
    let found: Vec<_> = found.iter().map(|found| (&*found.name, found.is_cluster)).collect();
    assert_eq!(found, [("base", false), ("base", true), ("lib", false)]);
}

#[test]
fn unquoted_values_mean_what_they_mean_to_argo() {
    let read = yaml(
        "[yes, Off, y, nO, 010, 08, 0x1F, 1_000, 1e3, 2.50, 1:30, 2024-01-01, '010', !!str on, ~, -inf, ._5]",
    );
    let meant = json!([
        true,
        false,
        true,
        "nO",
        8,
        8,
        31,
        1000,
        1000,
        2.5,
        "1:30",
        "2024-01-01",
        "010",
        "on",
        null,
        "-inf",
        "._5"
    ]);
    assert_eq!(read, meant);
    let merged = yaml("a: &a {p: 1, q: 1}\nb: {<<: *a, q: 2, on: 3}");
    assert_eq!(merged["b"], json!({"p": 1, "q": 2, "true": 3}));
}

#[test]
fn mistakes_are_named() {
    let cases = [
        ("{name: a, template: pdo}", r#"task "a": there is no template "pdo""#),
        ("{name: a, template: pod, depends: main.b}", r#""a" depends on "main", which is not in"#),
        ("{name: a, template: pod, depends: a}", r#"has a cycle: "a" -> "a""#),
        ("{name: a, template: pod}, {name: a, template: pod}", r#""a" is listed twice"#),
        ("{name: a.b, template: pod}", "letters, digits and hyphens"),
        ("7", "letters, digits and hyphens"),
        ("{name: a, template: pod, dependencies: b}", r#"dependencies of "a" must be a list"#),
        ("{name: a, template: pod, withParam: x}", r#"task "a": withParam is no JSON list"#),
        ("{name: a, template: pod, withSequence: {count: x}}", "must be an integer"),
        ("{name: a, inline: {containr: {}}}", "it needs one of dag, steps, container"),
        ("{name: a, inline: {suspend: {}}}", "nothing to plan: it runs no pod"),
    ];
    for (tasks, words) in cases {
        let message = refusal(&dag(tasks));
        assert!(message.contains(words), "{message}");
    }
}

/// `main` calls `t1`, which calls `t2`, and so on down to a template without a pod.
fn nested(depth: usize, extra: &str) -> String {
    let name = |level| if level == 0 { "main".to_owned() } else { format!("t{level}") };
    let template = |level| {
        let (name, next) = (name(level), name(level + 1));
        let inputs = "inputs: {parameters: [{name: p, default: x}]}";
        format!("- {{name: {name}, {inputs}, steps: [[{{name: s, template: {next}, {extra}}}]]}}\n")
    };
    let templates: String = (0..depth).map(template).collect();
    format!("templates:\n{templates}- {{name: t{depth}, suspend: {{}}}}")
}

#[test]
fn bombs_are_refused() {
    let doubling = "arguments: {parameters: [{name: p, value: '{{inputs.parameters.p}}{{inputs.parameters.p}}'}]}";
    let wide = "template: pod, withSequence: {count: 3000}";
    let inline: String =
        (0..3000).map(|n| format!("{{name: t{n}, inline: {{suspend: {{}}}}}},")).collect();
    let defaults =
        format!("templateDefaults: {{timeout: {}}}\n{}", "x".repeat(100_000), dag(&inline));
    let level = |at| format!("a{at}: &a{at} [{}]\n", vec![format!("*a{}", at - 1); 10].join(","));
    let aliases = format!("a0: &a0 WorkflowTemplate\n{}", (1..12).map(level).collect::<String>());
    let cases = [
        (defaults, "256 MiB"),
        (
            dag("{name: a, template: pod, withSequence: {end: 9223372036854775807}}"),
            "200,000 tasks",
        ),
        (nested(9, "withSequence: {count: 1000}"), "200,000 tasks"),
        (nested(60, doubling), "256 MiB"),
        (nested(101, ""), "100 templates"),
        (
            dag(&format!("{{name: a, template: pod, withParam: '[{}0]'}}", "0,".repeat(3 << 20))),
            "256 MiB",
        ),
        (
            dag(&format!(
                "{{name: a, inline: {{container: {{}}, podSpecPatch: {}}}}}",
                json!(aliases)
            )),
            "larger than any pod",
        ),
        (dag(&format!("{{name: a, {wide}}}, {{name: b, depends: a, {wide}}}")), "4,000,000 links"),
    ];
    for (spec, limit) in cases {
        let message = refusal(&spec);
        assert!(message.contains(limit), "{message}");
    }
    let import = Import { templates: vec![Source::new("lib", aliases)], ..Import::default() };
    let message = testing::workflow_with(&manifest(&dag("")), &import).unwrap_err();
    assert!(message.contains("lib: a manifest of more than 256 MiB"), "{message}");
}
