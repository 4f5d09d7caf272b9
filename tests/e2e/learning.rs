//! Replays under the manual clock, and what the service makes of them.

use serde_json::{Value, json};

use crate::support::{GIB, Run, Server, dagstow};

/// Runs what is released, 100 s and 1 GiB for each task, and returns the memory that each was given.
fn run(server: &Server, name: &str, now: &mut u64) -> Vec<u64> {
    let task = |id| json!({"id": format!("t{id}"), "kind": "k", "memoryBytes": 8 * GIB});
    let workflow = json!({"name": name, "tasks": (0..40).map(task).collect::<Value>()});
    let options = json!({"memorySizing": "MEMORY_SIZING_LEARNED"});
    server.call(
        "SubmitWorkflow",
        json!({"workflow": workflow, "pace": "PACE_RELEASED", "options": options}),
    );
    let mut given = Vec::new();
    while given.len() < 40 {
        let releases = server.call("ListReleases", json!({}))["releases"].take();
        let placements: Vec<_> =
            releases.as_array().unwrap().iter().map(|one| &one["placement"]).collect();
        let memory = |one: &&Value| one["memoryBytes"].as_str().unwrap().parse::<u64>().unwrap();
        assert!((1..=16 * GIB).contains(&placements.iter().map(memory).sum()));
        given.extend(placements.iter().map(memory));
        for (state, peak) in [("TASK_STATE_RUNNING", None), ("TASK_STATE_SUCCEEDED", Some(GIB))] {
            *now += peak.map_or(0, |_| 100);
            assert_eq!(server.post("/clock", json!({"seconds": now})).0, 200);
            let event = |one: &&Value| json!({"task": one["task"], "state": state, "peakMemoryBytes": peak});
            let events: Value = placements.iter().map(event).collect();
            server.call("ReportTasks", json!({"name": name, "events": events}));
        }
    }
    given
}

#[test]
fn what_is_learnt_sizes_tasks_survives_a_backup_and_serves_as_history() {
    let folder = tempfile::tempdir().unwrap();
    let [backup, state, history] =
        ["backup", "state", "kinds"].map(|name| folder.path().join(name));
    let (first, mut now) = (Server::start("--manual-clock"), 0);
    first.call(
        "UpdateNodes",
        json!({"upsert": [{"name": "n", "cores": 32, "memoryBytes": 16 * GIB}]}),
    );
    assert_eq!(run(&first, "first", &mut now)[0], 8 * GIB);

    first.cli("store export").arg(&backup).run().ok();
    dagstow("store import --state-dir").arg(&state).arg(&backup).run().ok();
    let second = Server::launch(Server::command("--manual-clock --state-dir").arg(&state));
    assert_eq!(second.post("/clock", json!({"seconds": now})).0, 200);
    assert!(run(&second, "second", &mut now).iter().all(|bytes| (GIB..3 * GIB).contains(bytes)));

    std::fs::write(&history, second.cli("kinds -o json").run().ok()).unwrap();
    let plan = dagstow("plan - -c examples/cluster.yaml -o json --history")
        .arg(&history)
        .feed(r#"{"tasks": [{"id": "a", "kind": "k", "memory": "8Gi"}]}"#)
        .json();
    let on_fastest = plan["makespanSeconds"].as_f64().unwrap();
    assert!((on_fastest * 3.0 - 100.0).abs() < 2.0, "{on_fastest}");
}

#[test]
fn the_clock_can_be_set_only_if_it_is_manual() {
    assert_eq!(Server::start("").post("/clock", json!({"seconds": 1})).0, 404);
}
