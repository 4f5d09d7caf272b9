//! Whatever would end under the default scheduler ends here too.

use serde_json::{Value, json};

use super::rig::{Rig, bound, gated, killed, node, pod, succeeded, with};
use crate::kubernetes::action::{Action, Feedback, Sample};
use crate::kubernetes::verdict::{Topic, Verdict};

const MAX_WAIT: f64 = 301.0;
const GIB: u64 = 1 << 30;

fn step(name: &str, bytes: u64) -> Value {
    let labels = json!({"nextflow.io/runName": "run", "nextflow.io/processName": "ALIGN"});
    with(pod(name, bytes), json!({"metadata": {"labels": labels}}))
}

fn annotated(pod: Value, annotations: Value) -> Value {
    with(pod, json!({"metadata": {"annotations": annotations}}))
}

#[test]
fn a_pod_that_fits_no_node_is_shown_to_the_autoscaler_and_gets_the_new_node() {
    let mut rig = Rig::new();
    rig.nodes.clear();
    rig.restart();
    rig.put(gated(step("large", 500)));
    assert!(rig.was_woken("large") && rig.was_told("large", "Held", "fits no node"));
    rig.nodes.push(node("new", 500));
    rig.mirror.put_node(node("new", 500));
    rig.pass(0.0);
    assert_eq!(rig.filter("large"), Verdict::On("new".into()));
}

#[test]
fn the_gate_of_a_pod_that_waits_for_room_is_lifted_in_time() {
    let mut rig = Rig::new();
    rig.run(step("first", 60));
    rig.put(gated(step("second", 60)));
    rig.pass(10.0);
    assert!(!rig.was_woken("second"));
    rig.pass(MAX_WAIT);
    assert!(rig.was_woken("second") && !rig.schedule("second"));
}

#[test]
fn pods_that_say_they_need_more_than_any_node_run_one_at_a_time_in_the_end() {
    let mut rig = Rig::new();
    for name in ["p0", "p1"] {
        rig.put(annotated(step(name, 1), json!({"dagstow/memory": "500"})));
    }
    assert!(!rig.schedule("p0"));
    rig.pass(MAX_WAIT);
    assert!(rig.schedule("p0") && rig.was_told("p0", "Fallback", "--max-wait"));
    rig.pass(1.0);
    assert!(!rig.schedule("p1"));
    rig.patch("p0", succeeded());
    rig.pass(1.0);
    assert!(rig.schedule("p1"));
}

#[test]
fn room_is_not_kept_for_ever_for_a_task_that_waits_for_a_daemon() {
    let mut rig = Rig::new();
    rig.run(step("daemon", 50));
    rig.put(annotated(step("large", 90), json!({"dagstow/runtime": "1h"})));
    // A task that starves lets none pass it.
    rig.pass(3.0 * MAX_WAIT);
    rig.put(step("client", 40));
    assert!(!rig.schedule("client"));
    rig.pass(MAX_WAIT);
    assert!(!rig.schedule("large"));
    assert_eq!(rig.filter("client"), Verdict::On("n".into()));
}

#[test]
fn a_pod_that_preempts_gets_the_room_that_it_has_made() {
    let mut rig = Rig::new();
    rig.put(bound(pod("filler", 90)));
    rig.put(step("modest", 60));
    rig.put(step("urgent", 60));
    assert!(matches!(rig.mirror.answer("urgent", &Topic::Preempt), Verdict::Queued(_)));
    rig.patch("urgent", json!({"status": {"nominatedNodeName": "n"}}));
    assert!(!rig.schedule("urgent"));
    rig.delete("filler");
    assert!(!rig.schedule("modest") && rig.schedule("urgent"));
}

#[test]
fn the_workflow_with_the_higher_priority_goes_first() {
    let mut rig = Rig::new();
    rig.run(step("first", 60));
    rig.put(step("second", 60));
    rig.pass(10.0);
    let labels = json!({"nextflow.io/runName": "other"});
    rig.put(with(
        step("urgent", 60),
        json!({"metadata": {"labels": labels}, "spec": {"priority": 5}}),
    ));
    rig.patch("first", succeeded());
    assert!(!rig.schedule("second") && rig.schedule("urgent"));
}

#[test]
fn a_restart_does_not_make_a_waiting_pod_call_for_a_node() {
    let mut rig = Rig::new();
    rig.run(step("first", 60));
    rig.put(gated(step("second", 60)));
    rig.restart();
    assert!(!rig.was_woken("second"));
}

#[test]
fn a_pod_that_kube_scheduler_never_comes_for_leaves_its_room_to_the_next() {
    let mut rig = Rig::new();
    rig.put(step("stuck", 60));
    rig.put(step("next", 60));
    assert!(!rig.schedule("next"));
    rig.pass(6.0);
    assert!(rig.schedule("next"));
    rig.patch("next", succeeded());
    assert!(rig.schedule("stuck"));
}

#[test]
fn a_pod_goes_where_its_volume_is() {
    for zone in ["n", "m"] {
        let mut rig = Rig::new();
        rig.mirror.put_node(node("m", 100));
        rig.pass(10.0);
        rig.put(step("p0", 60));
        assert_eq!(
            rig.mirror.answer("p0", &Topic::Filter(vec![zone.into()])),
            Verdict::On(zone.into())
        );
    }
}

#[test]
fn a_pod_that_cannot_be_taken_on_is_left_to_kube_scheduler() {
    let mut rig = Rig::with_limit(1);
    rig.run(step("p0", 10));
    rig.put(step("p1", 10));
    assert!(matches!(rig.filter("p1"), Verdict::Held(_)));
    rig.pass(11.0);
    assert!(rig.filter("p1").passes("n") && rig.was_told("p1", "Fallback", "limit"));
}

/// A node of 10 GiB, where many pods that request 8 GiB have been seen to use 1.
fn experienced() -> Rig {
    let mut rig = Rig::new();
    rig.nodes = vec![node("n", 10 * GIB)];
    rig.restart();
    for name in (0..30).map(|index| format!("seen{index}")) {
        rig.run(step(&name, 8 * GIB));
        let sample = |at: u32| Sample { pod: name.clone(), timestamp: at.to_string(), bytes: GIB };
        rig.mirror.hear(Feedback::Samples((0..4).map(sample).collect()));
        rig.pass(10.0);
        rig.patch(&name, succeeded());
    }
    rig.run(step("blocker", 10 * GIB));
    rig
}

/// Queues three pods, and returns the sizes that are then asked for.
fn sizes(rig: &mut Rig, annotations: Value) -> Vec<(String, u64)> {
    (0..3).for_each(|index| {
        rig.put(annotated(step(&format!("p{index}"), 8 * GIB), annotations.clone()))
    });
    rig.pass(5.0);
    rig.patch("blocker", succeeded());
    let size = |action: &Action| match action {
        Action::Resize { pod, bytes, .. } => Some((pod.name.clone(), *bytes)),
        _ => None,
    };
    rig.actions.iter().filter_map(size).collect()
}

fn opted_in() -> Value {
    json!({"dagstow/size-memory": "true", "dagstow/will-retry": "true"})
}

#[test]
fn a_sized_pod_starts_once_it_has_shrunk_and_its_retry_gets_its_request() {
    let mut rig = experienced();
    let sizes = sizes(&mut rig, opted_in());
    assert!(
        sizes.len() == 3 && sizes.iter().all(|size| (GIB * 5 / 4..3 * GIB).contains(&size.1)),
        "{sizes:?}"
    );
    for (name, bytes) in &sizes {
        assert!(!rig.schedule(name));
        rig.patch(name, json!({"spec": pod("", *bytes)["spec"]}));
        assert!(rig.schedule(name));
    }
    sizes.iter().for_each(|(name, _)| rig.patch(name, killed()));
    rig.run(annotated(step("retry", 8 * GIB), opted_in()));
}

#[test]
fn a_pod_that_would_not_be_retried_or_cannot_be_resized_keeps_its_request() {
    assert_eq!(sizes(&mut experienced(), json!({"dagstow/size-memory": "true"})), []);
    let mut rig = experienced();
    for (pod, _) in sizes(&mut rig, opted_in()) {
        rig.mirror.hear(Feedback::ResizeRefused { pod, error: "no such subresource".to_owned() });
    }
    rig.pass(1.0);
    assert_eq!(["p0", "p1", "p2"].into_iter().filter(|name| rig.schedule(name)).count(), 1);
}
