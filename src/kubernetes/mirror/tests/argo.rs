//! Pods of workflows that dagstow takes on by itself.

use serde_json::{Value, json};

use super::rig::{Rig, killed, pod, succeeded, with};
use crate::kubernetes::verdict::Verdict;
use crate::live::TaskState::{Running, Skipped, Succeeded};

/// With the Workflow `w`: list -> each, whose length is unknown -> maybe -> sum.
fn rig() -> Rig {
    let task = |name, depends| json!({"name": name, "template": "work", "depends": depends});
    let each = with(task("each", "list"), json!({"withParam": "{{tasks.list.outputs.result}}"}));
    let tasks = [
        json!({"name": "list", "template": "work"}),
        each,
        task("maybe", "each"),
        task("sum", "maybe"),
    ];
    let templates =
        json!([{"name": "main", "dag": {"tasks": tasks}}, {"name": "work", "container": {}}]);
    let workflow = json!({
        "apiVersion": "argoproj.io/v1alpha1", "kind": "Workflow", "metadata": {"name": "w"},
        "spec": {"entrypoint": "main", "templates": templates},
    });
    Rig { workflow, ..Rig::new() }
}

/// It requests one byte, and needs 60.
fn of_run(uid: &str, name: &str, node: &str) -> Value {
    let metadata = json!({
        "labels": {"workflows.argoproj.io/workflow": "w"},
        "annotations": {"workflows.argoproj.io/node-name": node, "dagstow/memory": "60"},
        "ownerReferences": [{"apiVersion": "argoproj.io/v1alpha1", "kind": "Workflow", "name": "w", "uid": uid}],
    });
    with(pod(name, 1), json!({"metadata": metadata}))
}

fn argo(name: &str, node: &str) -> Value {
    of_run("first", name, node)
}

#[test]
fn pods_that_nobody_foresaw_are_counted_too() {
    for (first, second) in [
        ("w.each(0:x)", "w.each(1:y)"),
        ("w(1).list", "w(1).each(7:z)"),
        ("w.list.hooks.exit", "w.onExit"),
    ] {
        let mut rig = rig();
        rig.run(argo("p0", "w(0).list"));
        rig.patch("p0", succeeded());
        rig.run(argo("p1", first));
        rig.put(argo("p2", second));
        rig.restart();
        assert!(matches!(rig.filter("p2"), Verdict::Queued(_)), "{second}");
        assert_eq!(rig.room(), 100);
        rig.patch("p1", succeeded());
        assert!(rig.schedule("p2"), "{second}");
    }
}

#[test]
fn a_further_item_has_the_kind_and_the_place_of_the_first() {
    let mut rig = rig();
    rig.run(argo("p0", "w.list"));
    rig.patch("p0", succeeded());
    rig.run(argo("p1", "w.each(5:x)"));
    let snapshot = rig.live.snapshot();
    let run = snapshot.run("default/w").unwrap();
    let item = run.find("each(5)").unwrap();
    let around: Vec<_> =
        run.parents(item).chain(run.children(item)).map(|task| &*run.task(task).id).collect();
    assert_eq!((run.task(item).kind.as_deref(), around), (Some("w/work"), vec!["list", "maybe"]));
    assert_eq!(&**run.tenant(), "default");
}

#[test]
fn a_pod_shows_that_its_ancestors_are_over_unless_they_still_run() {
    let mut rig = rig();
    rig.run(argo("p0", "w.list"));
    let small = json!({"metadata": {"annotations": {"dagstow/memory": "1"}}});
    rig.run(with(argo("p1", "w.maybe"), small));
    assert_eq!((rig.task("list").0, rig.room()), (Running, 100));
    rig.patch("p0", killed());
    rig.patch("p1", succeeded());
    rig.run(argo("p2", "w.sum"));
    assert_eq!(["list", "each(0)", "sum"].map(|id| rig.task(id).0), [Skipped, Skipped, Running]);
}

#[test]
fn a_namesake_inherits_nothing() {
    let mut rig = rig();
    rig.run(argo("old", "w.list"));
    rig.patch("old", succeeded());
    assert_eq!(rig.task("list").0, Succeeded);
    rig.run(of_run("second", "new", "w.list"));
    rig.delete("old");
    assert_eq!(rig.task("list"), (Running, 1));
    rig.mirror.workflows.replace(vec!["second".to_owned()]);
    rig.mirror.workflows.remove("second".to_owned());
    rig.patch("new", succeeded());
    rig.pass(1.0);
    assert_eq!(rig.live.snapshot().runs_after("").count(), 0);
}

#[test]
fn a_workflow_that_cannot_be_read_is_counted_without_its_graph() {
    let mut rig = rig();
    rig.workflow["spec"]["entrypoint"] = "missing".into();
    rig.run(argo("p0", "w.a"));
    rig.put(argo("p1", "w.b"));
    assert!(!rig.schedule("p1") && rig.was_told("p1", "Fallback", "cannot be read"));
    rig.patch("p0", killed());
    assert!(rig.schedule("p1"));
}

#[test]
fn a_workflow_that_has_not_opted_in_is_left_alone() {
    let mut rig = rig();
    rig.put(with(argo("p0", "w.list"), json!({"spec": {"schedulerName": "default-scheduler"}})));
    assert!(rig.actions.is_empty());
    rig.filter("p0");
    rig.pass(0.0);
    assert_eq!(rig.filter("p0"), Verdict::Untouched);
}

#[test]
fn pods_of_other_engines_are_grouped_by_their_labels_and_timed_by_their_containers() {
    let mut rig = Rig::new();
    let labels =
        json!({"metadata": {"labels": {"dag_id": "etl", "run_id": "r1", "task_id": "load"}}});
    rig.run(with(pod("p0", 60), labels.clone()));
    rig.put(with(pod("p1", 60), labels));
    assert!(!rig.schedule("p1"));
    let end = json!({"startedAt": "2026-01-01T00:00:00Z", "finishedAt": "2026-01-01T00:01:40Z"});
    rig.patch(
        "p0",
        with(
            succeeded(),
            json!({"status": {"containerStatuses": [{"state": {"terminated": end}}]}}),
        ),
    );
    assert!(rig.schedule("p1"));
    let snapshot = rig.live.snapshot();
    assert!(snapshot.run("default/etl.r1").is_ok());
    let kind = snapshot.knowledge("default").kinds().get("etl.load").unwrap();
    assert!(kind.level.is_some_and(|level| (90.0..110.0).contains(&level.exp())));
}
