use serde_json::{Value, json};

use super::round_trip::RoundTrip;
use super::{assert_warns, dag, manifest, yaml};
use crate::formats::Output;
use crate::formats::argo::json::list;
use crate::formats::output::Planned;
use crate::formats::{Import, Source, argo, testing};

fn tasks(count: usize, template: &str) -> String {
    (0..count).map(|n| format!("{{name: t{n}, template: {template}}}, ")).collect()
}

#[test]
fn the_example_holds_its_plan_when_written_twice() {
    let example = include_str!("../../../../examples/argo/forecast.yaml");
    let once = RoundTrip::of_file(example, &Import::default(), 2, 1);
    let twice = RoundTrip::of_file(&once.assert_holds_the_plan().yaml, &Import::default(), 2, 1);
    assert_eq!(twice.assert_holds_the_plan().yaml, once.yaml);
}

#[test]
fn many_tasks_share_one_template() {
    let trip = RoundTrip::new(&dag(&tasks(150, "pod")), 10, 4);
    assert_eq!(trip.assert_holds_the_plan().template_names(), ["main", "pod"]);
    let pair = "{name: pair, steps: [[{name: a, template: pod}], [{name: b, template: pod}]]}";
    let nested =
        format!("templates: [{{name: main, dag: {{tasks: [{}]}}}}, {pair}]", tasks(150, "pair"));
    let trip = RoundTrip::new(&nested, 15, 10);
    assert_eq!(trip.assert_holds_the_plan().template_names(), ["main", "pair", "pod"]);
}

#[test]
fn a_wait_holds_however_its_task_ends_and_hides_no_failure() {
    let trip = RoundTrip::new(
        &dag(
            "{name: a, template: pod}, {name: b, template: pod, depends: a}, {name: c, template: pod, depends: a}",
        ),
        1,
        1,
    );
    let dag = &trip.assert_holds_the_plan().template("main")["dag"];
    let waiting: Vec<_> = list(&dag["tasks"])
        .iter()
        .filter_map(|task| task["depends"].as_str())
        .filter(|depends| *depends != "a")
        .collect();
    let ended =
        "a && (X.Succeeded || X.Failed || X.Errored || X.Skipped || X.Omitted || X.Daemoned)";
    assert!(["b", "c"].iter().any(|name| waiting == [ended.replace('X', name)]), "{waiting:?}");
    assert_eq!(dag["target"], "b c");
}

#[test]
fn the_pin_joins_every_term_of_the_affinity_that_applied() {
    let rule = json!([{"key": "disk", "operator": "Exists"}]);
    let other = json!([{"key": "metadata.name", "operator": "NotIn", "values": ["x"]}]);
    let terms = json!([{"matchExpressions": rule}, {"matchFields": other}, {}]);
    let affinity = json!({"nodeAffinity": {
        "requiredDuringSchedulingIgnoredDuringExecution": {"nodeSelectorTerms": terms},
        "preferredDuringSchedulingIgnoredDuringExecution": [{"weight": 1}],
    }});
    let members = format!("dag: {{tasks: [{}]}}", tasks(2, "pod"));
    let patch = Value::from(json!({"affinity": affinity, "hostname": "h"}).to_string());
    for spec in [
        format!("affinity: {affinity}\ntemplates: [{{name: main, {members}}}]"),
        format!("templates: [{{name: main, affinity: {affinity}, {members}}}]"),
        format!(
            "templateDefaults: {{affinity: {affinity}}}\ntemplates: [{{name: main, {members}}}]"
        ),
        format!("podSpecPatch: {patch}\ntemplates: [{{name: main, {members}}}]"),
    ] {
        let trip = RoundTrip::new(
            &format!("schedulerName: mine\nnodeSelector: {{disk: ssd}}\n{spec}"),
            2,
            1,
        );
        let rules =
            trip.assert_holds_the_plan().reread.workflow.tasks()[0].constraints.clone().unwrap();
        let sizes: Vec<_> =
            rules.terms.iter().map(|term| (term.labels.len(), term.fields.len())).collect();
        assert_eq!((sizes, rules.selector.len()), (vec![(1, 1), (0, 2), (0, 0)], 1));
        assert!(trip.template("pod").to_string().contains("preferredDuring"), "{}", trip.yaml);
        assert_eq!(trip.written["spec"]["schedulerName"], "mine");
    }
}

#[test]
fn loop_items_carry_their_nodes() {
    let argument = |tag| format!("arguments: {{parameters: [{{name: p, value: '{tag}'}}]}}");
    let cases = [
        (
            format!("template: pod, withItems: ['a,b', 2], {}", argument("{{ item }}")),
            "{{item.dagstow-item}}",
        ),
        (
            format!("template: pod, withItems: [{{k: 1}}, {{k: 2}}], {}", argument("{{item.k}}")),
            "{{item.k}}",
        ),
        (
            "template: pod, withItems: [p, q, r], when: '{{item}} != q'".into(),
            "{{item.dagstow-item}} != q",
        ),
        (
            "inline: {container: {args: ['{{item}}']}}, withSequence: {count: 2}".into(),
            "{{item.dagstow-item}}",
        ),
    ];
    for (task, kept) in cases {
        let trip = RoundTrip::new(&dag(&format!("{{name: a, {task}}}")), 2, 1);
        let tasks = &trip.assert_holds_the_plan().template("main")["dag"]["tasks"];
        assert!(list(tasks).len() == 1 && tasks.to_string().contains(kept), "{}", trip.yaml);
    }
}

#[test]
fn items_that_cannot_carry_a_node_become_tasks() {
    for (items, tag) in [
        ("[{k: 1}, {k: 2}]", "{{item}}"),
        ("[{k: 1}, {k: 2}]", "{{=toJson(item)}}"),
        ("['\"', x]", "{{item}}"),
    ] {
        let task =
            format!("name: a, inline: {{container: {{args: ['{tag}']}}}}, withItems: {items}");
        let trip = RoundTrip::new(&dag(&format!("{{{task}}}")), 2, 1);
        let tasks = &trip.assert_holds_the_plan().template("main")["dag"]["tasks"];
        assert_eq!(tasks[1]["inline"]["container"]["args"][0], tag);
        let hooked = RoundTrip::new(&dag(&format!("{{{task}, onExit: pod}}")), 2, 1);
        assert_warns(&hooked.warnings, "some tasks are not pinned");
    }
}

#[test]
fn steps_that_wait_become_a_dag() {
    let spec = r#"
        templates:
        - name: main
          steps:
          - [{name: a, template: pod}, {name: b, template: pod}]
          - [{name: c, template: pod, when: "{{ steps.a.status }} == {{=steps['b'].status + 'steps.x'}}"}]
          outputs:
            parameters: [{name: steps, valueFrom: {expression: "my.steps.x ? steps.c.outputs.result : 1"}}]"#;
    assert!(RoundTrip::new(spec, 2, 1).assert_holds_the_plan().template("main")["dag"].is_null());
    let trip = RoundTrip::new(spec, 1, 1);
    let main = trip.assert_holds_the_plan().template("main");
    assert_eq!(
        main["dag"]["tasks"][2]["when"],
        "{{ tasks.a.status }} == {{=tasks['b'].status + 'steps.x'}}"
    );
    assert_eq!(
        main["outputs"]["parameters"][0]["valueFrom"]["expression"],
        "my.steps.x ? tasks.c.outputs.result : 1"
    );
}

#[test]
fn a_wait_into_a_nested_template_holds_for_all_of_it() {
    let trip = RoundTrip::new(
        "
        templates:
        - {name: main, dag: {tasks: [{name: a, template: pod}, {name: b, template: inner, withItems: [1, 2]}]}}
        - {name: inner, dag: {tasks: [{name: p, template: pod}, {name: q, template: pod}]}}",
        1,
        1,
    );
    trip.assert_holds_the_plan();
}

#[test]
fn waits_that_cannot_be_expressed_are_reported() {
    let looped = "{name: a, template: pod, withItems: [1, 2]}";
    let reader = "{name: b, template: pod, depends: a, when: '{{tasks.a.outputs.result}} != x'}";
    let named = "{name: a, inline: {container: {args: ['{{steps.name}}']}}}";
    let chain = "{name: chain, steps: [[{name: p, template: pod}], [{name: q, template: pod}]]}";
    let cases = [
        (dag(&format!("{looped}, {reader}")), "has outputs in use"),
        (dag("{name: a, template: pod, withSequence: {count: 201}}"), "too long for a dag of 200"),
        (dag("{name: 1st, template: pod}, {name: b, template: pod}"), "starts with a digit"),
        (
            format!("templates: [{{name: main, steps: [[{named}, {{name: b, template: pod}}]]}}]"),
            "staying `steps`",
        ),
        (
            format!(
                "templates: [{{name: main, dag: {{tasks: [{}]}}}}, {chain}]",
                tasks(2, "chain")
            ),
            "in both directions",
        ),
    ];
    for (spec, reason) in cases {
        let trip = RoundTrip::new(&spec, 1, 1);
        assert!(!trip.assert_is_pinned().missed_order().is_empty(), "{reason}");
        assert_warns(&trip.warnings, reason);
        assert_warns(&trip.warnings, "Argo alone does not keep the plan's promise");
    }
}

#[test]
fn unplanned_callers_keep_the_original() {
    let spec = dag(
        "{name: a, template: pod}, {name: again, template: main, when: '{{tasks.a.status}} == Failed'}",
    );
    let trip = RoundTrip::new(&spec, 1, 1);
    assert_eq!(
        trip.assert_holds_the_plan().template_names(),
        ["main", "pod", "pod-pinned", "main-pinned"]
    );
    assert_eq!(*trip.template("main"), yaml(&spec)["templates"][0]);
    let trip = RoundTrip::new(&format!("onExit: pod\n{}", dag(&tasks(1, "pod"))), 1, 1);
    assert_eq!(trip.assert_holds_the_plan().template_names(), ["main", "pod", "pod-pinned"]);
    assert!(trip.template("pod")["inputs"].is_null());
}

#[test]
fn a_template_that_reads_all_its_inputs_gets_no_more() {
    let pod = "{name: all, container: {args: ['{{inputs.parameters}}']}}";
    let spec = format!("templates: [{{name: main, dag: {{tasks: [{}]}}}}, {pod}]", tasks(2, "all"));
    assert!(!RoundTrip::new(&spec, 2, 1).assert_holds_the_plan().yaml.contains("dagstow-node"));
}

#[test]
fn referenced_templates_are_copied_in() {
    let library = "
        kind: WorkflowTemplate
        metadata: {name: lib}
        spec:
          entrypoint: main
          arguments: {parameters: [{name: k, value: 1}]}
          templates:
          - {name: main, dag: {tasks: [{name: a, template: pod, withSequence: {count: '{{workflow.parameters.k}}'}}]}}
          - {name: other, dag: {tasks: [{name: a, template: pod, onExit: pod}]}}
          - {name: pod, container: {image: theirs}}";
    let (templates, parameters) =
        (vec![Source::new("lib", library)], [("k".into(), "3".into())].into());
    let import = Import { templates, parameters, ..Import::default() };
    let caller = manifest(&dag("{name: x, templateRef: {name: lib, template: other}}"));
    let trip = RoundTrip::of_file(&caller, &import, 2, 1);
    let task = &trip.assert_holds_the_plan().template("other-pinned")["dag"]["tasks"][0];
    assert_eq!(task["hooks"]["exit"]["templateRef"], json!({"name": "lib", "template": "pod"}));
    assert_eq!(trip.template("pod-pinned")["container"]["image"], "theirs");

    let cron = "kind: CronWorkflow\nspec: {schedules: ['0 3 * * *'], workflowSpec: {workflowTemplateRef: {name: lib}}}\nstatus: {}";
    let trip = RoundTrip::of_file(cron, &import, 2, 1);
    let written = &trip.assert_holds_the_plan().written;
    assert!(written["status"].is_null() && written["spec"]["schedules"][0] == "0 3 * * *");
    assert_eq!(
        written["spec"]["workflowSpec"]["arguments"]["parameters"],
        json!([{"name": "k", "value": "3"}])
    );

    let trip = RoundTrip::of_file(library, &Import::default(), 1, 1);
    assert_eq!(
        *trip.assert_holds_the_plan().template("pod"),
        yaml(library)["spec"]["templates"][2]
    );
}

#[test]
fn text_stays_text_in_yaml() {
    let words = [
        "yes",
        "on",
        "y",
        "N",
        "010",
        "08",
        "1:30",
        "1_0",
        "1e3",
        "0x1F",
        "0o7",
        "+1",
        ".5",
        "1_0.5",
        "~",
        "null",
        "",
        "<<",
        "=",
        "2024-01-01",
        ".inf",
    ];
    let awkward = [
        " a",
        "a ",
        "a: b #c",
        "- a",
        "a\n---\nb\n",
        "\n a\n\n",
        " a\nb",
        "a\r\nb",
        "\t",
        "a\u{85}b\nc",
        "\u{2028}\nx",
        "\u{FEFF}",
        "\u{1b}",
    ];
    let texts: Vec<_> = words.iter().chain(&awkward).collect();
    let keyed: serde_json::Map<_, _> =
        texts.iter().map(|&&text| (text.to_owned(), text.into())).collect();
    let document = json!({"list": texts, "map": keyed, "numbers": [1e-7, 2.5, -3, 1e30]});
    let emitted = argo::yaml::emit(std::slice::from_ref(&document)).unwrap();
    assert_eq!(yaml(&emitted), document, "{emitted}");
    for word in words {
        assert!(!emitted.contains(&format!("- {word}\n")), "{word} in {emitted}");
    }
}

#[test]
fn what_the_cluster_would_refuse_is_said() {
    let trip = RoundTrip::new(&dag(&tasks(201, "pod")), 2, 100);
    assert_warns(&trip.assert_holds_the_plan().warnings, "201 tasks in one dag");
}

#[test]
fn other_input_and_impossible_node_names_are_refused() {
    let RoundTrip { input, plan, .. } = RoundTrip::new(&dag(&tasks(1, "pod")), 1, 1);
    let (cluster, _) =
        testing::cluster("nodes: [{name: '{{workflow.uid}}', memory: 1Gi}]").unwrap();
    let refusal = |input| {
        let planned = Planned { input, cluster: &cluster, plan: &plan, node_affinities: false };
        planned.write(Output::Argo, &mut Vec::new()).unwrap_err().to_string()
    };
    assert!(refusal(&input).ends_with("no Kubernetes node has such a name"));
    let native = testing::workflow("tasks: [{id: a}]").unwrap();
    assert!(refusal(&native).contains("needs an Argo Workflow as input"));
}
