//! Tokens that are bound to tenants.

use serde_json::{Value, json};

use crate::support::{Server, nodes};

#[test]
fn a_bound_token_sees_and_changes_only_its_own() {
    let folder = tempfile::tempdir().unwrap();
    let tokens = "ops read-write\nred read-write tenants=red\nblue read-write tenants=blue\n";
    std::fs::write(folder.path().join("tokens"), tokens).unwrap();
    let server = Server::launch(Server::command("--token-file tokens").current_dir(&folder));
    let fetch = |token: &str, path: &str, body: Option<Value>| {
        let (bearer, body) = (format!("Bearer {token}"), body.map(|body| body.to_string()));
        server.fetch(path, &[("authorization", &bearer)], body.as_deref()).unwrap()
    };
    let call = |token, method: &str, body| fetch(token, &format!("/v1/{method}"), Some(body));

    assert_eq!(call("red", "UpdateNodes", json!({"upsert": nodes()})).0, 403);
    assert_eq!(call("ops", "UpdateNodes", json!({"upsert": nodes()})).0, 200);
    let tasks = ["a", "b"].map(|id| json!({"id": id, "kind": "secret-kind", "memoryBytes": 1}));
    let workflow = json!({"name": "secret", "tasks": tasks});
    let submission = json!({"workflow": workflow, "tenant": "red", "pace": "PACE_RELEASED"});
    assert_eq!(call("blue", "SubmitWorkflow", submission.clone()).0, 403);
    assert_eq!(call("red", "SubmitWorkflow", submission).0, 200);
    let success = json!({"task": "a", "state": "TASK_STATE_SUCCEEDED", "peakMemoryBytes": 1});
    let report = json!({"name": "secret", "events": [success]});
    assert_eq!(call("blue", "ReportTasks", report.clone()).0, 404);
    assert_eq!(call("red", "ReportTasks", report).0, 200);

    for method in ["GetPlan", "WatchPlan", "AddTasks"] {
        assert_eq!(call("blue", method, json!({"name": "secret"})).0, 404, "{method}");
    }
    assert_eq!(call("blue", "GetPlacement", json!({"name": "secret", "task": "b"})).0, 404);
    assert_eq!(fetch("blue", "/ui?workflow=secret", None).0, 404);
    assert_eq!(call("red", "ExportState", json!({})).0, 403);
    assert!(call("blue", "DeleteWorkflow", json!({"name": "secret"})).1.contains("false"));
    for (token, sees) in [("blue", false), ("red", true), ("ops", true)] {
        let lists =
            ["ListWorkflows", "ListReleases", "ListKinds"].map(|m| call(token, m, json!({})));
        let pages = ["/ui", "/ui?view=kinds"].map(|path| fetch(token, path, None));
        for (_, text) in lists.into_iter().chain(pages) {
            assert_eq!(text.contains("secret"), sees, "{token}: {text}");
        }
    }
}
