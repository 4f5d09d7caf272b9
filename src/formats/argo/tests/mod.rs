mod controller;
mod loops;
mod outcomes;
mod pins;
mod pods;
mod reading;
mod round_trip;
mod writing;

use serde_json::{Value, json};

use crate::formats::{Import, Imported, testing};

/// A Workflow whose entrypoint is `main`. `spec` is YAML, to which the template `pod` is added.
fn manifest(spec: &str) -> String {
    let mut spec = yaml(spec);
    spec["entrypoint"] = "main".into();
    let pod = json!({"name": "pod", "container": {"image": "busybox"}});
    super::json::put_named(&mut spec["templates"], [pod]);
    let metadata = json!({"generateName": "wf-"});
    json!({"apiVersion": "argoproj.io/v1alpha1", "kind": "Workflow", "metadata": metadata, "spec": spec}).to_string()
}

fn yaml(text: &str) -> Value {
    super::parse(text).unwrap().remove(0)
}

fn read(spec: &str) -> Imported {
    read_with(spec, &Import::default()).unwrap()
}

fn read_with(spec: &str, import: &Import) -> Result<Imported, String> {
    testing::workflow_with(&manifest(spec), import)
}

fn refusal(spec: &str) -> String {
    read_with(spec, &Import::default()).unwrap_err()
}

/// A spec whose `main` is a dag of these tasks.
fn dag(tasks: &str) -> String {
    format!("templates: [{{name: main, dag: {{tasks: [{tasks}]}}}}]")
}

fn ids(imported: &Imported) -> Vec<&str> {
    let mut ids: Vec<_> = imported.workflow.tasks().iter().map(|task| task.id.as_str()).collect();
    ids.sort_unstable();
    ids
}

/// Every edge as `from>to`, sorted and joined by spaces.
fn edges(imported: &Imported) -> String {
    testing::edges(&imported.workflow)
        .join(" ")
        .replace(":0 ", " ")
        .trim_end_matches(":0")
        .to_owned()
}

#[track_caller]
fn assert_warns(warnings: &[String], words: &str) {
    assert!(warnings.iter().any(|warning| warning.contains(words)), "{words} in {warnings:#?}");
}
