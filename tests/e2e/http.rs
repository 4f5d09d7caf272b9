//! The same calls as JSON, and the routes for people and probes.

use dagstow::proto::{Edge, PlanRequest, Workflow};
use serde_json::{Value, json};

use crate::support::{GIB, Server, fork, nodes};

#[test]
fn a_task_may_start_once_its_parent_has_ended_and_there_is_room() {
    let server = Server::with_workflow("");
    let ask = |task| server.call("GetPlacement", json!({"name": "w", "task": task}));
    assert_eq!(
        (&ask("root")["mayStart"], &ask("root")["placement"]["node"]),
        (&json!(true), &json!("fast"))
    );
    assert_eq!(ask("t0")["reason"], r#"it needs the output of task "root""#);

    assert_eq!(server.report("w", "root", "SUCCEEDED")["applied"], 1);
    assert_eq!(server.report("w", "root", "SUCCEEDED")["ignored"], 1);
    let waiting: Vec<_> = ["t0", "t1", "t2"]
        .map(ask)
        .into_iter()
        .filter(|answer| answer["mayStart"] == false)
        .collect();
    assert!(
        matches!(&waiting[..], [one] if one["reason"].as_str().unwrap().contains("waits for room")),
        "{waiting:?}"
    );
}

#[test]
fn a_workflow_waits_for_nodes_and_resumes_by_itself() {
    let server = Server::start("");
    let status = &server.call("SubmitWorkflow", json!({"workflow": fork("w", 1)}))["status"];
    assert!(status["phase"] == "PHASE_WAITING" && status["reason"] != "", "{status}");
    server.call("UpdateNodes", json!({"upsert": nodes()}));
    let current = server.call("GetPlan", json!({"name": "w"}));
    assert_eq!(
        (&current["status"]["phase"], &current["plan"]["criticalPath"]),
        (&json!("PHASE_ACTIVE"), &json!(["root", "t0"]))
    );
}

#[test]
fn tasks_can_be_added_twice_and_one_killed_for_memory_gets_more() {
    let server = Server::with_workflow("--memory-factor 2");
    let more = json!({"name": "w", "tasks": [{"id": "end", "work": 1, "memoryBytes": GIB}], "edges": [{"from": "t0", "to": "end"}]});
    let [first, again] = [(); 2].map(|()| server.call("AddTasks", more.clone())["status"].clone());
    assert_eq!((&first, &first["tasks"]["pending"]), (&again, &json!(5)));
    server.report("w", "end", "OUT_OF_MEMORY");
    let placement = &server.call("GetPlacement", json!({"name": "w", "task": "end", "peek": true}))
        ["placement"];
    assert_eq!(
        (&placement["attempt"], &placement["memoryBytes"]),
        (&json!(2), &json!((2 * GIB).to_string()))
    );
}

#[test]
fn an_integer_may_have_an_exponent_and_a_bad_one_is_named() {
    let server = Server::start("");
    server.call("UpdateNodes", json!({"upsert": [{"name": "n", "memoryBytes": 8e9}]}));
    let (status, refusal) =
        server.post("/v1/UpdateNodes", json!({"upsert": [{"memoryBytes": 0.5}]}));
    assert!(status == 400 && refusal.to_string().contains("upsert[0].memoryBytes"), "{refusal}");
}

#[test]
fn a_start_that_depends_on_its_release_must_name_the_node() {
    let server = Server::with_workflow("");
    server.call("GetPlacement", json!({"name": "w", "task": "root"}));
    let start = |node| {
        let event = json!({"task": "root", "state": "TASK_STATE_RUNNING", "node": node, "onlyIfReleased": true});
        server.post("/v1/ReportTasks", json!({"name": "w", "events": [event]}))
    };
    let (status, refusal) = start("");
    assert!(status == 400 && refusal.to_string().contains("needs the node"), "{refusal}");
    assert_eq!(start("fast").1["applied"], 1);
}

#[test]
fn workflows_come_in_pages() {
    let server = Server::with_workflow("");
    for name in ["b", "a"] {
        server.call("SubmitWorkflow", json!({"workflow": fork(name, 0)}));
    }
    let names = |page: &Value| -> Vec<_> {
        page["workflows"].as_array().unwrap().iter().map(|one| one["name"].clone()).collect()
    };
    let first = server.call("ListWorkflows", json!({"pageSize": 2}));
    let last =
        server.call("ListWorkflows", json!({"pageSize": 2, "pageToken": first["nextPageToken"]}));
    assert_eq!(
        (names(&first), names(&last), &last["nextPageToken"]),
        (vec!["a".into(), "b".into()], vec!["w".into()], &json!(""))
    );
}

#[test]
fn documents_are_taken_as_they_are() {
    let server = Server::start("");
    let file = |path: &str| json!({"name": path, "text": std::fs::read_to_string(format!("examples/{path}")).unwrap()});
    let document = json!({"file": file("nextflow/dag.dot"), "history": [file("nextflow/trace.txt")], "name": "mine"});
    let plan = &server.call(
        "Plan",
        json!({"workflowDocument": document, "clusterDocument": file("cluster.csv")}),
    )["plan"];
    assert_eq!(
        (&plan["workflow"], plan["placements"].as_array().unwrap().len()),
        (&json!("mine"), 5)
    );
    let (status, refusal) = server
        .post("/v1/SubmitWorkflow", json!({"workflowDocument": {"file": file("cluster.csv")}}));
    assert!(
        status == 400 && refusal["error"]["message"].as_str().unwrap().contains("cluster.csv"),
        "{refusal}"
    );
}

#[test]
fn streams_are_lines() {
    let server = Server::with_workflow("");
    let lines = |method, body| server.fetch(&format!("/v1/{method}"), &[], Some(body)).unwrap().1;
    let receipts = lines("StreamNodes", "{\"update\": {\"remove\": [\"slow\"]}}\nnonsense\n{}");
    assert!(
        matches!(receipts.lines().collect::<Vec<_>>()[..], [r#"{"stored":"1"}"#, error] if error.contains("INVALID_ARGUMENT")),
        "{receipts}"
    );
    server.report("w", "root", "ABANDONED");
    let news: Value = serde_json::from_str(&lines("WatchPlan", r#"{"name": "w"}"#)).unwrap();
    assert_eq!(
        (&news["status"]["phase"], &news["status"]["tasks"]["cancelled"]),
        (&json!("PHASE_FAILED"), &json!(3))
    );
}

#[test]
fn probes_answer_and_metrics_take_no_label_from_a_request() {
    let server = Server::with_workflow("");
    assert_eq!(
        ["/healthz", "/readyz", "/secret-path"].map(|path| server.get(path).0),
        [200, 200, 404]
    );
    server.post("/v1/GetPlan", json!({"name": "secret-name"}));
    let (_, metrics) = server.get("/metrics");
    for line in [
        r#"dagstow_requests_total{method="GetPlan",code="NotFound"} 1"#,
        r#"dagstow_tasks{state="pending"} 4"#,
    ] {
        assert!(metrics.lines().any(|found| found == line), "{metrics}");
    }
    assert!(!metrics.contains("secret"));
}

#[test]
fn pages_show_names_as_text() {
    let server = Server::with_workflow("");
    server.call("SubmitWorkflow", json!({"workflow": fork("<i>&", 0)}));
    assert!(server.get("/ui").1.contains(r#"<a href="?workflow=%3Ci%3E%26">&lt;i&gt;&amp;</a>"#));
    let (status, page) = server.get("/ui?workflow=%3Ci%3E%26");
    assert!(status == 200 && page.contains("0 of 1 tasks ended") && !page.contains("<i>"));
}

#[test]
fn the_overview_shows_what_waits_and_who_has_the_nodes() {
    let server = Server::start("");
    let node = json!({"name": "<n>", "cores": 4, "memoryBytes": 4096, "resources": {"gpu": 2}});
    server.call("UpdateNodes", json!({"upsert": [node]}));
    let task = |id, memory| json!({"id": id, "memoryBytes": memory, "resources": {"gpu": 1}});
    let workflow =
        json!({"name": "w", "tasks": [task("a", 3072), task("b", 3072), task("huge", 8192)]});
    server.call(
        "SubmitWorkflow",
        json!({"workflow": workflow, "pace": "PACE_RELEASED", "tenant": "<t>"}),
    );
    let page = server.get("/ui").1;
    for text in [
        "it fits no node",
        "it waits for room",
        "&lt;t&gt;",
        "75% of memory",
        "&lt;n&gt;",
        "3 KiB of 4 KiB",
        "1 of 2",
    ] {
        assert!(page.contains(text), "{text} is missing from {page}");
    }
}

#[tokio::test]
async fn millions_of_empty_parts_are_refused_before_they_are_decoded() {
    const PARTS: usize = 4_200_000;
    let server = Server::start("");
    let body = format!(r#"{{"workflow": {{"edges": [{}{{}}]}}}}"#, "{},".repeat(PARTS));
    let (status, text) = server.fetch("/v1/Plan", &[], Some(&body)).unwrap();
    assert!(status == 400 && text.contains("other parts"), "{text}");

    let workflow = Workflow { edges: vec![Edge::default(); PARTS], ..Workflow::default() };
    let request = PlanRequest { workflow: Some(workflow), ..PlanRequest::default() };
    let refusal = server.client().await.plan(request).await.unwrap_err();
    assert!(refusal.message().contains("other parts"), "{refusal}");
}
