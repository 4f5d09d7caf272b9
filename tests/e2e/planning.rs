//! `plan`, `check`, `explain`, `simulate` and `generate`.

use std::fmt::Write;

use serde_json::json;

use crate::support::{EXAMPLE, Ran, Run, dagstow};

fn plan_text(workflow: &str) -> Ran {
    dagstow("plan - --cluster examples/cluster.yaml --output json").feed(workflow)
}

#[test]
fn every_planner_makes_a_plan_that_check_accepts() {
    let cases = [
        ("--model task", "MODEL_TASK"),
        ("--model block", "MODEL_BLOCK"),
        ("--algorithm daghetpart", "MODEL_BLOCK"),
        ("--algorithm daghetmem", "MODEL_BLOCK"),
    ];
    for (flags, model) in cases {
        let problem = "examples/diamond.dot --cluster examples/cluster.csv";
        let plan = dagstow(&format!("plan {problem} {flags} -o json")).run().json();
        assert_eq!(
            (plan["model"].as_str(), plan["placements"].as_array().unwrap().len()),
            (Some(model), 4)
        );
        let verdict = dagstow(&format!("check {problem} --plan -")).feed(&plan.to_string());
        assert!(verdict.ok().starts_with("valid"));
    }
}

#[test]
fn check_names_the_task_the_node_and_the_shortfall() {
    let mut plan = dagstow(&format!("plan {EXAMPLE} -o json")).run().json();
    plan["placements"]
        .as_array_mut()
        .unwrap()
        .iter_mut()
        .for_each(|one| one["waitsFor"] = json!([]));
    let verdict = dagstow(&format!("check {EXAMPLE} --plan -")).feed(&plan.to_string());
    verdict.fails(1, r#"can overflow node "fast" by"#);
}

#[test]
fn the_default_output_is_a_table_and_warnings_stay_out_of_it() {
    let ran =
        dagstow("plan - -c examples/cluster.yaml --default-runtime 2m").feed("tasks: [{id: a}]");
    assert!(
        ran.stderr.starts_with("warning: 1 of 1 task has no runtime; assuming 120 s"),
        "{ran:?}"
    );
    let table = ran.ok();
    assert!(
        table.starts_with("TASK ") && table.ends_with("Makespan: 40s (lower bound 40s)\n"),
        "{table}"
    );
}

#[test]
fn bad_input_is_status_2_and_no_plan_is_status_3() {
    plan_text("{tasks: [{id: a}, {id: b}], edges: [{from: a, to: b}, {from: b, to: a}]}")
        .fails(2, r#""a" -> "b" -> "a""#);
    plan_text("{tasks: [{id: a}], edges: [{from: a, to: z}]}").fails(2, r#"unknown task "z""#);
    plan_text("tasks: [{id: a}, {id: a}]").fails(2, r#"task "a" is listed twice"#);
    plan_text("tasks: [{id: a, work: .nan}]").fails(2, r#"task "a": work"#);
    plan_text("tasks: [{id: a, memory: 1Ti}]")
        .fails(3, r#"needs 1 TiB (1099511627776 bytes), but the largest node, "large""#);
    dagstow("plan examples/pipeline.yaml --cluster -").feed("nodes: []").fails(2, "no nodes");
    dagstow("plan missing.json --cluster examples/cluster.yaml").run().fails(2, "missing.json: ");
}

#[test]
fn a_chain_of_a_million_tasks_needs_no_deep_stack() {
    const TASKS: usize = 1_000_000;
    let (mut tasks, mut edges) = (String::from(r#"{"id":"0"}"#), String::new());
    for task in 1..TASKS {
        write!(tasks, r#",{{"id":"{task}"}}"#).unwrap();
        write!(edges, r#"{{"from":"{}","to":"{task}"}},"#, task - 1).unwrap();
    }
    let workflow = format!(r#"{{"tasks":[{tasks}],"edges":[{}]}}"#, edges.trim_end_matches(','));
    let plan = dagstow("plan - -c examples/cluster.yaml --effort fast -o csv").feed(&workflow).ok();
    assert_eq!(plan.lines().count(), TASKS + 1);
}

#[test]
fn a_seed_gives_one_plan_on_any_number_of_threads() {
    let folder = tempfile::tempdir().unwrap();
    let run = |words: &str, threads: &str| {
        dagstow(words).current_dir(&folder).env("RAYON_NUM_THREADS", threads).run().ok()
    };
    std::fs::write(folder.path().join("w"), run("generate workflow --tasks 120 --seed 3", "1"))
        .unwrap();
    std::fs::write(folder.path().join("c"), run("generate cluster --nodes 12 --for w", "1"))
        .unwrap();
    for flags in ["--model task", "--model block", "--algorithm daghetpart"] {
        let [one, many] = ["1", "5"]
            .map(|threads| run(&format!("plan w -c c -o json --seed 9 {flags}"), threads));
        assert_eq!(one, many, "{flags}");
    }
}

#[test]
fn out_of_time_there_is_still_a_valid_plan() {
    for model in ["task", "block"] {
        let ran =
            dagstow(&format!("plan {EXAMPLE} --model {model} --time-budget 1e-9 -o json")).run();
        assert!(ran.stderr.contains("the time budget ran out"), "{ran:?}");
        dagstow(&format!("check {EXAMPLE} --plan -")).feed(&ran.ok()).ok();
    }
}

#[test]
fn explain_gives_each_node_its_reason() {
    let story = dagstow(&format!("explain {EXAMPLE} --task call")).run().ok();
    assert!(
        story.contains(r#"runs on node "large""#)
            && story.contains("too small: has 32 GiB, and it needs 48 GiB"),
        "{story}"
    );
    dagstow(&format!("explain {EXAMPLE} --task nope")).run().fails(2, r#"no task "nope""#);
}

#[test]
fn a_simulation_with_failures_never_overflows() {
    let result = dagstow(&format!("simulate {EXAMPLE} --runs 3 --failures 1 -o json")).run();
    assert_eq!(result.stderr, "");
    let result = result.json();
    assert_eq!(
        (&result["dagstow"]["overflows"], result["dagstow"]["makespans"].as_array().unwrap().len()),
        (&json!(0), 3)
    );
}

#[test]
fn completions_know_the_flags() {
    assert!(dagstow("completions bash").run().ok().contains("--time-budget"));
}
