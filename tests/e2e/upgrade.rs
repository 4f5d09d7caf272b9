//! Stores that the first release wrote open whole, and their workflows can be finished.
//! `tests/store/write_released_stores.py` made them, and recorded what that release answered.

use std::fs::File;
use std::path::Path;
use std::time::{Duration, Instant};

use flate2::read::GzDecoder;
use serde_json::{Value, json};

use crate::support::{GIB, Server};

/// However old the stores get, nothing in them expires, lapses or is planned afresh.
const TIMELESS: &str = "--retention 1e9 --lease 1e9 --coalesce 1e9 --min-gain 1";

fn unpack(name: &str) -> GzDecoder<File> {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/store/released");
    GzDecoder::new(File::open(folder.join(name)).unwrap())
}

fn items(list: &Value) -> &[Value] {
    list.as_array().map_or(&[], Vec::as_slice)
}

/// A later version may add fields to an answer, but must keep those that were there.
#[track_caller]
fn assert_kept(then: &Value, now: &Value, place: &str) {
    match then {
        Value::Object(fields) => fields
            .iter()
            .for_each(|(name, then)| assert_kept(then, &now[name], &format!("{place}.{name}"))),
        Value::Array(then) => {
            assert_eq!(then.len(), items(now).len(), "{place}");
            then.iter().zip(items(now)).for_each(|(then, now)| assert_kept(then, now, place));
        }
        _ => assert_eq!(then, now, "{place}"),
    }
}

fn assert_workflow_kept(name: &str, then: &Value, now: &Value) {
    for field in ["name", "serial", "pace", "submittedAt", "finishedAt"] {
        assert_eq!(then["status"][field], now["status"][field], "{name}.{field}");
    }
    assert_eq!(then["plan"]["model"], now["plan"]["model"], "{name}");
    let history = items(&then["revisions"]);
    let kept = items(&now["revisions"]).iter().take(history.len()).cloned().collect();
    assert_kept(&then["revisions"], &kept, &format!("{name}.revisions"));

    let follows_plan = then["status"]["pace"] == "PACE_PLAN";
    let placements = items(&now["plan"]["placements"]);
    assert_eq!(items(&then["plan"]["placements"]).len(), placements.len(), "{name}");
    for then in items(&then["plan"]["placements"]) {
        let now = placements.iter().find(|now| now["task"] == then["task"]).unwrap();
        let mut fields = vec!["attempt", "memoryBytes"];
        if follows_plan {
            fields.extend(["state", "node", "order", "waitsFor"]);
        } else if then["state"] == "TASK_STATE_PENDING" {
            // It may be placed and released at any moment.
            assert!(now["state"] == then["state"] || now["state"] == "TASK_STATE_RELEASED");
        } else {
            fields.extend(["state", "node"]);
        }
        for field in fields {
            assert_eq!(then[field], now[field], "{field} of {} in {name}", then["task"]);
        }
    }
}

/// Ends the tasks that may run, as a front end of the workflow's pace would. Returns the phase.
fn advance(server: &Server, name: &str, edges: &[Value]) -> Value {
    let answer = server.call("GetPlan", json!({"name": name}));
    let placements = items(&answer["plan"]["placements"]);
    let has_succeeded = |task: &Value| {
        placements.iter().any(|one| one["task"] == *task && one["state"] == "TASK_STATE_SUCCEEDED")
    };
    for placement in placements {
        let task = &placement["task"];
        let may_end = match placement["state"].as_str().unwrap() {
            "TASK_STATE_RUNNING" | "TASK_STATE_RELEASED" => true,
            "TASK_STATE_PENDING" if answer["status"]["pace"] == "PACE_PLAN" => {
                let parents = edges.iter().filter(|edge| edge["to"] == *task);
                let parents = parents.map(|edge| &edge["from"]);
                answer["status"]["phase"] == "PHASE_ACTIVE"
                    && parents.chain(items(&placement["waitsFor"])).all(has_succeeded)
            }
            "TASK_STATE_PENDING" => {
                server.call("GetPlacement", json!({"name": name, "task": task}))["mayStart"] == true
            }
            _ => false,
        };
        if may_end {
            server.report(name, task.as_str().unwrap(), "SUCCEEDED");
        }
    }
    answer["status"]["phase"].clone()
}

fn open_and_finish(store: &str) {
    let folder = tempfile::tempdir().unwrap();
    let mut database = File::create(folder.path().join("state.redb")).unwrap();
    std::io::copy(&mut unpack(&format!("{store}.redb.gz")), &mut database).unwrap();
    let then: Value = serde_json::from_reader(unpack(&format!("{store}.json.gz"))).unwrap();
    let workflows = then["workflows"].as_object().unwrap();
    let flags = format!("--state-dir . {TIMELESS}");
    let start = || Server::launch(Server::command(&flags).current_dir(&folder));

    // The second start reads whatever the first has made of the store.
    for _ in 0..2 {
        let server = start();
        assert_kept(&then["inventory"], &server.call("ListNodes", json!({})), "inventory");
        let listed = server.call("ListWorkflows", json!({}));
        assert_eq!(items(&listed["workflows"]).len(), workflows.len());
        for (name, then) in workflows {
            assert_workflow_kept(name, then, &server.call("GetPlan", json!({"name": name})));
        }
    }

    let (server, started) = (start(), Instant::now());
    server.call("UpdateNodes", json!({"upsert": [{"name": "huge", "memoryBytes": 1024 * GIB}]}));
    let mut open: Vec<_> = workflows.iter().collect();
    while !open.is_empty() {
        open.retain(|(name, then)| {
            let end = if *name == "failed" { "PHASE_FAILED" } else { "PHASE_SUCCEEDED" };
            advance(&server, name, items(&then["edges"])) != end
        });
        let names: Vec<_> = open.iter().map(|(name, _)| name).collect();
        assert!(started.elapsed() < Duration::from_secs(120), "{names:?} do not end");
    }
}

#[test]
fn a_store_that_the_first_release_left_on_sigterm_opens_whole() {
    open_and_finish("stopped");
}

#[test]
fn a_store_that_the_first_release_left_on_sigkill_opens_whole() {
    open_and_finish("killed");
}
