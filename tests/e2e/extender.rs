//! The extender as kube-scheduler calls it, with reports from a front end instead of a cluster.

use serde_json::{Value, json};

use crate::support::{Server, fork};

fn pod(namespace: &str, workflow: &str, task: &str) -> Value {
    let annotations = json!({"dagstow/workflow": workflow, "dagstow/task": task});
    json!({"metadata": {"namespace": namespace, "uid": task, "labels": null, "annotations": annotations}})
}

fn filter(server: &Server, pod: Value, names: &[&str]) -> Value {
    let (status, reply) =
        server.post("/extender/filter", json!({"Pod": pod, "Nodes": null, "NodeNames": names}));
    assert_eq!((status, &reply["Error"], &reply["Nodes"]), (200, &json!(""), &Value::Null));
    reply
}

fn assert_held(reply: &Value, cause: &str) {
    let reasons = reply["FailedAndUnresolvableNodes"].as_object().unwrap();
    let is_told = reasons.values().all(|reason| reason.as_str().unwrap().contains(cause));
    assert!(reply["NodeNames"] == json!([]) && !reasons.is_empty() && is_told, "{reply}");
}

const BOTH: &[&str] = &["slow", "fast"];

#[test]
fn a_pod_gets_its_planned_node_once_it_may_start() {
    let server = Server::with_workflow("");
    assert_eq!(filter(&server, pod("default", "w", "root"), BOTH)["NodeNames"], json!(["fast"]));
    assert_held(
        &filter(&server, pod("default", "w", "t0"), BOTH),
        r#"needs the output of task "root""#,
    );
    server.report("w", "root", "SUCCEEDED");
    assert_held(&filter(&server, pod("default", "w", "root"), BOTH), "has already succeeded");
    let passed = ["t0", "t1", "t2"]
        .map(|task| filter(&server, pod("default", "w", task), BOTH)["NodeNames"].to_string());
    assert_eq!(
        passed.into_iter().collect::<std::collections::BTreeSet<_>>(),
        [r#"["fast"]"#, r#"["slow"]"#, "[]"].map(String::from).into()
    );
}

#[test]
fn whole_nodes_come_back_as_they_were_sent() {
    let server = Server::with_workflow("");
    let items = ["slow", "fast"].map(|name| json!({"metadata": {"name": name}, "novel": [1]}));
    let request =
        json!({"Pod": pod("default", "w", "root"), "Nodes": {"items": items}, "NodeNames": null});
    let (_, reply) = server.post("/extender/filter", request);
    assert_eq!((&reply["Nodes"]["items"], &reply["NodeNames"]), (&json!([items[1]]), &Value::Null));
}

#[test]
fn other_pods_pass_untouched() {
    let server = Server::with_workflow("");
    let by_argo = json!({"labels": {"workflows.argoproj.io/workflow": "x"}, "annotations": {"workflows.argoproj.io/node-name": "x.a"}});
    for metadata in [json!({"name": "web", "annotations": null}), by_argo] {
        assert_eq!(
            filter(&server, json!({"metadata": metadata}), &["b", "a"])["NodeNames"],
            json!(["b", "a"])
        );
    }
}

#[test]
fn a_namespace_reaches_only_its_own_workflows() {
    let server = Server::with_workflow("");
    server.call("SubmitWorkflow", json!({"workflow": fork("lab/w", 0)}));
    let before = server.call("ListWorkflows", json!({}));
    for (namespace, workflow) in
        [("other", "w"), ("other", "lab/w"), ("other", "default/w"), ("default", "lab/w")]
    {
        assert_held(
            &filter(&server, pod(namespace, workflow, "root"), &["slow"]),
            "has not been submitted",
        );
    }
    assert_eq!(server.call("ListWorkflows", json!({})), before);
    assert_held(
        &filter(&server, pod("lab", "w", "t0"), BOTH),
        r#"workflow "lab/w" has no task "t0""#,
    );
}

#[test]
fn a_task_whose_node_is_not_offered_moves_or_is_held() {
    let server = Server::with_workflow("");
    assert_held(
        &filter(&server, pod("default", "w", "root"), &["unknown"]),
        "none of the offered nodes",
    );
    assert_eq!(
        filter(&server, pod("default", "w", "root"), &["unknown", "slow"])["NodeNames"],
        json!(["slow"])
    );
    assert_eq!(
        server.call("GetPlan", json!({"name": "w"}))["plan"]["placements"][0]["node"],
        "slow"
    );
}

#[test]
fn advisory_mode_only_scores() {
    let server = Server::with_workflow("--advisory");
    assert_eq!(filter(&server, pod("default", "w", "t0"), BOTH)["NodeNames"], json!(BOTH));
    let (_, scores) = server.post(
        "/extender/prioritize",
        json!({"Pod": pod("default", "w", "root"), "NodeNames": BOTH}),
    );
    assert_eq!(scores, json!([{"Host": "slow", "Score": 0}, {"Host": "fast", "Score": 10}]));
}

#[test]
fn nothing_is_evicted_for_a_pod_that_would_be_refused() {
    let server = Server::with_workflow("");
    filter(&server, pod("default", "w", "root"), BOTH);
    let victims = json!({"Pods": [{"metadata": {"uid": "u"}}], "NumPDBViolations": 1});
    let kept = |pod| {
        let request = json!({"Pod": pod, "NodeNameToVictims": {"fast": victims, "slow": victims}, "NodeNameToMetaVictims": null});
        server.post("/extender/preempt", request).1["NodeNameToMetaVictims"].clone()
    };
    let meta = json!({"Pods": [{"UID": "u"}], "NumPDBViolations": 1});
    assert_eq!(kept(pod("default", "w", "root")), json!({"fast": meta}));
    assert_eq!(kept(pod("default", "w", "t0")), json!({}));
    assert_eq!(kept(json!({})), json!({"fast": meta, "slow": meta}));
}
