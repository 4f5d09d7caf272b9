//! Computed loops, loops of unknown length, and `parallelism`.

use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64;
use serde_json::json;

use super::round_trip::RoundTrip;
use super::{assert_warns, dag, edges, ids, manifest, read, read_with, refusal};
use crate::formats::argo::json::list;
use crate::formats::{Import, Source};
use crate::model::Workflow;

const UNKNOWN_LOOP: &str = "{name: list, template: pod},
    {name: fan, template: pod, depends: list, withParam: '{{tasks.list.outputs.result}}'}";

fn with_lengths(lengths: &[(&str, usize)]) -> Import {
    let loop_lengths = lengths.iter().map(|&(name, length)| (name.to_owned(), length)).collect();
    Import { loop_lengths, ..Import::default() }
}

fn with_edges() -> Import {
    Import { parallelism_as_edges: true, ..Import::default() }
}

#[test]
fn expressions_decide_items_and_conditions() {
    let tasks = r#"
        {name: a, template: pod, withParam: "{{=toJson(split(workflow.parameters.zones, ' '))}}",
         when: "'{{item}}' != 'west-1'"},
        {name: b, template: pod, withItems: [{k: 1}, {k: 2}], when: "{{=asInt(item.k) > 1}}"},
        {name: c, template: pod, withParam: "{{tasks.a.outputs.result}}", when: "1 > 2"},
        {name: d, inline: {container: {}, inputs: {parameters: [{name: p, value: "{{=1..10**15}}"}]}}}"#;
    let arguments = "arguments: {parameters: [{name: zones, value: east-1 west-1}]}";
    let imported = read(&format!("{arguments}\n{}", dag(tasks)));
    assert_eq!(ids(&imported), ["a(0:east-1)", "b(1:k:2)", "d"]);
    assert!(!imported.warnings.concat().contains("left to"), "{:?}", imported.warnings);
}

#[test]
fn a_flag_an_annotation_or_the_history_gives_a_loop_its_length() {
    let node = |name: &str| {
        let time = "2025-01-01T00:00:00Z";
        json!({"name": name, "type": "Pod", "phase": "Succeeded", "startedAt": time, "finishedAt": time})
    };
    let nodes = json!({"1": node("w.fan(0:x)"), "2": node("w.fan(3:y.z)(1)")});
    let run = json!({"kind": "Workflow", "metadata": {"name": "w"}, "status": {"nodes": nodes}});
    let history = vec![Source::new("run", run.to_string())];
    let annotated = |count| {
        let metadata = format!("metadata: {{annotations: {{dagstow/items.fan: '{count}'}}}}");
        dag(UNKNOWN_LOOP).replace("name: main", &format!("name: main, {metadata}"))
    };
    let fans = |spec: &str, lengths| {
        let import = Import { history: history.clone(), ..with_lengths(lengths) };
        read_with(spec, &import).unwrap().workflow.tasks().len() - 1
    };
    assert_eq!(fans(&dag(UNKNOWN_LOOP), &[]), 4);
    assert_eq!(fans(&annotated("3"), &[]), 3);
    assert_eq!(fans(&annotated("3"), &[("fan", 2)]), 2);
    assert!(refusal(&annotated("few")).contains(r#"task "fan": dagstow/items.fan is "few""#));
    let imported = read_with(&dag(UNKNOWN_LOOP), &with_lengths(&[("fan", 2), ("fn", 1)])).unwrap();
    assert_eq!(edges(&imported), "list>fan(0) list>fan(1)");
    assert_warns(&imported.warnings, r#"--items names "fn""#);
    let endless = read_with(&dag(UNKNOWN_LOOP), &with_lengths(&[("fan", usize::MAX)]));
    assert!(endless.unwrap_err().contains("200,000"));
}

#[test]
fn a_loop_of_estimated_length_is_written_as_it_was() {
    for (length, nodes) in [(1, 1), (3, 1), (3, 3)] {
        let import = with_lengths(&[("fan", length)]);
        let trip = RoundTrip::of_file(&manifest(&dag(UNKNOWN_LOOP)), &import, nodes, 1);
        let main = trip.written["spec"]["entrypoint"].as_str().unwrap();
        let tasks = list(&trip.template(main)["dag"]["tasks"]);
        assert_eq!(tasks[1..], super::yaml(&format!("[{UNKNOWN_LOOP}]")).as_array().unwrap()[1..]);
        assert!(trip.template("pod")["affinity"].is_null());
        assert_warns(&trip.warnings, "not pinned, because the items of their loop");
    }
}

#[test]
fn a_long_loop_that_computes_with_its_items_is_pinned() {
    let memory = "{dagstow/memory: '{{= asInt(item) + len([item]) }}'}";
    let task = format!(
        "{{name: a, withSequence: {{count: 250}}, inline: {{container: {{resources: {{requests: \
         {{cpu: 1}}}}}}, metadata: {{annotations: {memory}}}}}}}"
    );
    let trip = RoundTrip::new(&dag(&task), 5, 50);
    assert_eq!(trip.assert_holds_the_plan().reread.workflow.tasks()[249].memory, 250);
}

/// The most tasks that run at once if each takes `seconds` and starts as early as it can.
fn most_at_once(workflow: &Workflow, mut seconds: impl FnMut() -> u32) -> usize {
    let (dag, mut spans) = (workflow.dag(), workflow.dag().per_task((0, 0)));
    for &task in dag.topological() {
        let start = dag.parents(task).iter().map(|link| spans[link.task].1).max().unwrap_or(0);
        spans[task] = (start, start + seconds());
    }
    let running = |&(now, _): &(u32, u32)| spans.iter().filter(|s| s.0 <= now && now < s.1).count();
    spans.iter().map(running).max().unwrap()
}

#[test]
fn parallelism_shows_in_the_planned_time_but_only_on_request() {
    let looped = "{name: a, template: pod, withSequence: {count: 9}}";
    let nested = "templates:
        - {name: main, parallelism: 2, steps: [[{name: a, template: wide, withSequence: {count: 4}}]]}
        - {name: wide, steps: [[{name: b, template: pod, withSequence: {count: 3}}]]}";
    let cases = [
        (format!("parallelism: 3\n{}", dag(looped)), 3, 3.0),
        (dag(looped).replace("name: main", "name: main, parallelism: 2"), 2, 5.0),
        (nested.to_owned(), 6, 2.0),
        (format!("parallelism: 4\n{nested}"), 4, 4.0),
    ];
    for (spec, width, minutes) in cases {
        let trip = RoundTrip::of_file(&manifest(&spec), &with_edges(), 1, 64);
        assert_eq!(most_at_once(&trip.input.workflow, || 1), width, "{spec}");
        assert!(trip.plan.timing.makespan <= minutes * 60.0, "{spec}");
        assert!(trip.plan.timing.makespan > (minutes - 2.0) * 60.0, "{spec}");
        // The node has room for all that Argo would start.
        assert!(!trip.assert_is_pinned().yaml.contains("depends"), "{}", trip.yaml);
        assert_eq!(edges(&read(&spec)), "");
    }
}

#[test]
fn no_runtimes_take_a_plan_past_its_parallelism_and_the_written_waits_have_no_cycle() {
    let mut random = Pcg64::seed_from_u64(7);
    for _ in 0..40 {
        let (limit, mut tasks) = (random.random_range(2..5), String::new());
        for task in 0..random.random_range(5..10) {
            let parents = (0..task).filter(|_| random.random_bool(0.2));
            let parents: Vec<_> = parents.map(|parent| format!("t{parent}")).collect();
            let (count, seconds) = (random.random_range(1..4), random.random_range(0..5));
            let pod =
                json!({"container": {}, "metadata": {"annotations": {"dagstow/runtime": seconds}}});
            let (name, items) = (format!("t{task}"), json!({"count": count}));
            let task = json!({"name": name, "inline": pod, "dependencies": parents, "withSequence": items});
            tasks += &format!("{task},");
        }
        let spec = match random.random_bool(0.5) {
            true => format!("parallelism: {limit}\n{}", dag(&tasks)),
            false => {
                dag(&tasks).replace("name: main", &format!("name: main, parallelism: {limit}"))
            }
        };
        // Reading it again would refuse a cycle.
        let trip = RoundTrip::of_file(&manifest(&spec), &with_edges(), 3, 1);
        trip.assert_holds_the_plan();
        for _ in 0..10 {
            assert!(most_at_once(&trip.input.workflow, || random.random_range(1..9)) <= limit);
        }
    }
}

#[test]
fn semaphores_and_mutexes_are_warned_of() {
    let lock = "synchronization: {mutexes: [{name: m}]}";
    let imported = read(&format!(
        "{lock}\n{}",
        dag(&format!("{{name: a, inline: {{container: {{}}, {lock}}}}}"))
    ));
    assert_warns(&imported.warnings, r#"can start later than planned: "entrypoint", "a""#);
}
