//! Whatever fails, the written workflow runs the same pods and ends the same way.

use std::collections::HashMap;

use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64Mcg;
use serde_json::{Value, json};

use super::controller::{Controller, Phase};
use super::round_trip::RoundTrip;

const TASKS: usize = 6;
const ITEMS: usize = 3;

#[derive(Clone, Copy, PartialEq)]
enum Style {
    Depends,
    Dependencies,
    Steps,
}

fn random_template(style: Style, rng: &mut Pcg64Mcg) -> Value {
    let mut tasks: Vec<Value> = Vec::new();
    for at in 0..TASKS {
        let mut task = json!({"name": format!("t{at}"), "template": "pod"});
        if rng.random_bool(0.25) {
            task["withItems"] = (0..ITEMS).map(|item| format!("t{at}-{item}")).collect();
        } else if rng.random_bool(0.3) {
            task["when"] = "{{workflow.uid}} == x".into();
        }
        if style != Style::Depends && rng.random_bool(0.3) {
            task["continueOn"] =
                json!({"failed": rng.random_bool(0.7), "error": rng.random_bool(0.5)});
        }
        let parents: Vec<_> = tasks.iter().filter(|_| rng.random_bool(0.3)).collect();
        match style {
            _ if parents.is_empty() => {}
            Style::Depends => task["depends"] = random_depends(&parents, rng).into(),
            Style::Dependencies => {
                task["dependencies"] = parents.iter().map(|parent| parent["name"].clone()).collect()
            }
            Style::Steps => {}
        }
        tasks.push(task);
    }
    match style {
        Style::Steps => {
            json!({"name": "main", "steps": tasks.chunks(rng.random_range(2..4)).collect::<Vec<_>>()})
        }
        _ => json!({"name": "main", "dag": {"tasks": tasks}}),
    }
}

fn random_depends(parents: &[&Value], rng: &mut Pcg64Mcg) -> String {
    let results = [
        "",
        "",
        "",
        "",
        ".Succeeded",
        ".Failed",
        ".Errored",
        ".Omitted",
        ".AnySucceeded",
        ".AllFailed",
    ];
    let mut depends = String::new();
    for parent in parents {
        if !depends.is_empty() {
            depends += [" && ", " && ", " || ", " && !"].choose(rng).unwrap();
        }
        let results = &results[..if parent["withItems"].is_null() { 8 } else { 10 }];
        depends += &format!("{}{}", parent["name"].as_str().unwrap(), results.choose(rng).unwrap());
    }
    depends
}

fn random_fates(rng: &mut Pcg64Mcg) -> HashMap<String, Phase> {
    let pods = (0..TASKS).flat_map(|at| {
        (0..ITEMS).map(move |item| format!("t{at}-{item}")).chain([format!("t{at}")])
    });
    let bad = [Phase::Failed, Phase::Failed, Phase::Errored, Phase::Skipped, Phase::Skipped];
    pods.map(|pod| {
        (pod, if rng.random_bool(0.35) { *bad.choose(rng).unwrap() } else { Phase::Succeeded })
    })
    .collect()
}

#[test]
fn waits_change_neither_what_runs_nor_what_fails() {
    for seed in 0..45 {
        let rng = &mut Pcg64Mcg::seed_from_u64(seed);
        let style = [Style::Depends, Style::Dependencies, Style::Steps][seed as usize % 3];
        let template = random_template(style, rng);
        let trip = RoundTrip::new(
            &json!({"templates": [template]}).to_string(),
            rng.random_range(1..3),
            1,
        );
        if !trip.warnings.iter().any(|warning| warning.contains("`continueOn` without both")) {
            trip.assert_holds_the_plan();
        }
        let written = trip.assert_is_pinned().template("main");
        for _ in 0..60 {
            let fates = random_fates(rng);
            let (before, after) =
                (Controller::run(&template, &fates), Controller::run(written, &fates));
            let mut bad: Vec<_> =
                fates.iter().filter(|(_, fate)| **fate != Phase::Succeeded).collect();
            bad.sort_by_key(|(pod, _)| *pod);
            assert_eq!(before, after, "seed {seed} with {bad:?}\n{template}\n{written}");
        }
    }
}
