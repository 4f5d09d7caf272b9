//! Pods and Jobs of a workflow that a user has submitted.

use serde_json::{Value, json};

use super::rig::{Rig, bound, claiming, gated, killed, node, pod, succeeded, with};
use crate::kubernetes::action::{Action, JobChange};
use crate::kubernetes::verdict::Verdict;
use crate::live::TaskState::{Abandoned, Pending, Released, Running, Succeeded};

fn job(task: &str, spec: Value, status: Value) -> Value {
    let metadata = json!({"namespace": "default", "name": task, "uid": format!("job-{task}")});
    let spec = with(json!({"template": claiming("", task, 1)}), spec);
    json!({"metadata": metadata, "spec": spec, "status": status})
}

fn ended(how: &str) -> Value {
    json!({"conditions": [{"type": how, "status": "True"}]})
}

fn of_job(name: &str, task: &str) -> Value {
    let owner = json!({"apiVersion": "batch/v1", "kind": "Job", "name": task, "uid": format!("job-{task}")});
    with(claiming(name, task, 1), json!({"metadata": {"ownerReferences": [owner]}}))
}

fn was_steered(rig: &Rig, name: &str, wanted: JobChange) -> bool {
    let is_it = |action: &Action| matches!(action, Action::Steer { job, change } if job.name == name && *change == wanted);
    rig.actions.iter().any(is_it)
}

#[test]
fn a_pod_is_woken_when_its_parent_has_succeeded() {
    let mut rig = Rig::with_chain();
    rig.put(gated(claiming("b1", "b", 40)));
    rig.run(claiming("a1", "a", 40));
    assert!(!rig.was_woken("b1") && rig.was_told("b1", "Held", r#"the output of task "a""#));
    rig.patch("a1", succeeded());
    assert!(rig.was_woken("b1"));
    assert_eq!([rig.task("a"), rig.task("b")], [(Succeeded, 1), (Released, 1)]);
}

#[test]
fn only_what_is_not_held_for_a_task_is_taken_off_a_node() {
    let mut rig = Rig::with_chain();
    rig.run(claiming("a1", "a", 45));
    assert_eq!(rig.room(), 100);
    rig.put(bound(pod("web", 40)));
    assert_eq!(rig.room(), 60);
    rig.patch("web", succeeded());
    rig.live.delete("w".into()).unwrap();
    rig.pass(0.0);
    assert_eq!(rig.room(), 55);
}

#[test]
fn a_kill_counts_once_however_often_it_is_seen() {
    let mut rig = Rig::with_chain();
    rig.run(claiming("a1", "a", 40));
    rig.patch("a1", killed());
    assert_eq!(rig.task("a"), (Pending, 2));
    rig.pods.insert("a2".into(), claiming("a2", "a", 40));
    rig.restart();
    assert!(rig.schedule("a2"));
    rig.restart();
    assert_eq!((rig.task("a"), rig.room()), ((Running, 2), 100));
}

#[test]
fn a_running_pod_that_vanishes_has_failed_even_if_nobody_saw_it() {
    let vanishings: [fn(&mut Rig); 3] = [
        |rig| rig.delete("a1"),
        |rig| rig.mirror.replace_pods([]),
        |rig| {
            rig.pods.clear();
            rig.restart();
        },
    ];
    for vanish in vanishings {
        let mut rig = Rig::with_chain();
        rig.run(claiming("a1", "a", 40));
        vanish(&mut rig);
        rig.pass(0.0);
        assert_eq!((rig.task("a"), rig.room()), ((Pending, 2), 100));
    }
}

#[test]
fn a_pod_on_a_deleted_node_does_not_keep_its_task_there() {
    let mut rig = Rig::with_chain();
    rig.run(claiming("a1", "a", 40));
    rig.nodes = vec![node("m", 100)];
    rig.mirror.replace_nodes(rig.nodes.clone());
    rig.put(claiming("a2", "a", 40));
    rig.delete("a1");
    assert_eq!((rig.filter("a2"), rig.task("a")), (Verdict::On("m".into()), (Released, 2)));
}

#[test]
fn pods_of_an_earlier_run_or_another_namespace_count_for_nothing() {
    let mut rig = Rig::with_chain();
    let statuses = json!([{"state": {"terminated": {"finishedAt": "1969-01-01T00:00:00Z"}}}]);
    let long_ago = with(succeeded(), json!({"status": {"containerStatuses": statuses}}));
    rig.put(with(bound(claiming("old", "a", 1)), long_ago));
    let elsewhere = json!({"metadata": {"namespace": "other", "annotations": {"dagstow/workflow": "default/w"}}});
    rig.put(with(with(bound(claiming("foreign", "a", 1)), elsewhere), succeeded()));
    assert_eq!(rig.task("a"), (Pending, 1));
}

#[test]
fn an_evicted_pod_of_a_job_has_failed_whatever_its_exit_code() {
    let mut rig = Rig::with_chain();
    rig.put_job(job("a", json!({}), json!({"active": 1})));
    rig.run(of_job("a1", "a"));
    rig.put(claiming("b1", "b", 1));
    rig.patch(
        "a1",
        with(succeeded(), json!({"metadata": {"deletionTimestamp": "1970-01-01T00:00:00Z"}})),
    );
    assert!(!rig.schedule("b1"));
    rig.run(of_job("a2", "a"));
    rig.patch("a2", succeeded());
    assert!(rig.schedule("b1"));
}

#[test]
fn each_pod_of_a_job_is_counted_and_the_next_task_follows_them_all() {
    let (mut rig, many) = (Rig::with_chain(), json!({"completions": 4, "parallelism": 3}));
    rig.put(of_job("a0", "a"));
    assert!(matches!(rig.filter("a0"), Verdict::Undecided(_)));
    rig.put_job(job("a", many.clone(), json!({"active": 3})));
    for pod in [of_job("a1", "a"), of_job("a2", "a"), claiming("b1", "b", 1)] {
        rig.put(pod);
    }
    assert_eq!(["a0", "a1", "a2"].map(|name| rig.schedule(name)), [true, true, false]);
    rig.patch("a0", succeeded());
    rig.patch("a1", killed());
    assert!(rig.schedule("a2"));
    rig.patch("a2", succeeded());
    assert!(!rig.schedule("b1"));
    rig.put_job(job("a", many, ended("Complete")));
    assert!(rig.schedule("b1"));
}

#[test]
fn the_jobs_after_one_that_has_given_up_are_failed() {
    let mut rig = Rig::with_chain();
    rig.put_job(job("c", json!({}), json!({"active": 1})));
    rig.put(gated(of_job("c1", "c")));
    rig.put_job(job("a", json!({}), ended("Failed")));
    rig.pass(1.0);
    assert_eq!(rig.task("a").0, Abandoned);
    assert!(was_steered(&rig, "c", JobChange::Fail) && !rig.was_woken("c1"));
}

#[test]
fn held_jobs_leave_the_quota_to_one_that_cannot_make_its_pod() {
    let mut rig = Rig::with_chain();
    rig.put_job(job("a", json!({}), json!({})));
    rig.put_job(job("b", json!({}), json!({"active": 1})));
    rig.pass(1.0);
    assert!(!was_steered(&rig, "b", JobChange::Suspend));
    rig.pass(5.0);
    assert!(was_steered(&rig, "b", JobChange::Suspend));
    let marked = json!({"metadata": {"annotations": {"dagstow/suspended": ""}}});
    rig.put_job(with(job("b", json!({"suspend": true}), json!({})), marked));
    rig.put_job(job("a", json!({}), ended("Complete")));
    rig.pass(1.0);
    assert!(was_steered(&rig, "b", JobChange::Resume));
}

#[test]
fn a_pod_that_was_refused_unseen_is_woken_to_show_why_it_waits() {
    let mut rig = Rig::with_chain();
    let refused = |verdict: Verdict| {
        let condition =
            json!({"type": "PodScheduled", "status": "False", "message": verdict.reason()});
        json!({"status": {"conditions": [condition]}})
    };
    let unseen = refused(rig.filter("b1"));
    rig.put(with(claiming("b1", "b", 40), unseen));
    rig.put(claiming("c1", "c", 40));
    let held = refused(rig.filter("c1"));
    rig.patch("c1", held);
    rig.pass(5.0);
    assert!(rig.was_woken("b1") && !rig.was_woken("c1"));
}
