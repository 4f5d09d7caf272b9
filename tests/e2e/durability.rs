//! Whatever was acknowledged survives SIGKILL.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64Mcg;
use serde_json::{Value, json};

use crate::support::{GIB, Run, Server, fork};

const WRITERS: usize = 3;
const TASKS: [&str; 3] = ["root", "t0", "t1"];
/// Each workflow brings a node, is submitted, and has its tasks reported.
const STEPS: usize = 2 + TASKS.len();

fn name(writer: usize, step: usize) -> String {
    format!("{writer}-{}", step / STEPS)
}

fn call(writer: usize, step: usize) -> (&'static str, Value) {
    let name = name(writer, step);
    match step % STEPS {
        0 => ("/v1/UpdateNodes", json!({"upsert": [{"name": name, "memoryBytes": 4 * GIB}]})),
        1 => (
            "/v1/SubmitWorkflow",
            json!({"workflow": fork(&name, 2), "options": {"effort": "EFFORT_FAST"}}),
        ),
        at => (
            "/v1/ReportTasks",
            json!({"name": name, "events": [{"task": TASKS[at - 2], "state": "TASK_STATE_SUCCEEDED"}]}),
        ),
    }
}

fn assert_kept(server: &Server, acknowledged: &[AtomicUsize]) {
    let nodes = server.call("ListNodes", json!({}));
    let workflows = server.call("ListWorkflows", json!({"pageSize": 1000}));
    for (writer, steps) in acknowledged.iter().enumerate() {
        for step in 0..steps.load(SeqCst) {
            let name = name(writer, step);
            let status =
                workflows["workflows"].as_array().unwrap().iter().find(|one| one["name"] == name);
            let is_kept = match step % STEPS {
                0 => {
                    nodes["nodes"].as_array().unwrap().iter().any(|one| one["node"]["name"] == name)
                }
                at => status.is_some_and(|status| {
                    status["tasks"]["succeeded"].as_u64() >= Some(at as u64 - 1)
                }),
            };
            assert!(is_kept, "{:?} was lost", call(writer, step));
        }
    }
}

#[test]
fn killing_the_process_under_load_loses_nothing() {
    let folder = tempfile::tempdir().unwrap();
    let start = || Server::launch(Server::command("--state-dir state").current_dir(&folder));
    let (mut rng, acknowledged) =
        (Pcg64Mcg::seed_from_u64(1), [const { AtomicUsize::new(0) }; WRITERS]);
    let total = || acknowledged.iter().map(|steps| steps.load(SeqCst)).sum::<usize>();
    // Drawn beforehand, since the draws of the pauses depend on timing.
    for calls in [(); 12].map(|()| rng.random_range(1..30)) {
        let server = &start();
        assert_kept(server, &acknowledged);
        let enough = total() + calls;
        std::thread::scope(|scope| {
            // A call that was cut off is sent again in the next round.
            let write = |writer: usize, steps: &AtomicUsize| loop {
                let (path, body) = call(writer, steps.load(SeqCst));
                let Ok((status, answer)) = server.fetch(path, &[], Some(&body.to_string())) else {
                    break;
                };
                assert_eq!(status, 200, "{answer}");
                steps.fetch_add(1, SeqCst);
            };
            let writers: Vec<_> = acknowledged
                .iter()
                .enumerate()
                .map(|(writer, steps)| scope.spawn(move || write(writer, steps)))
                .collect();
            while total() < enough && !writers.iter().any(|writer| writer.is_finished()) {
                std::thread::sleep(Duration::from_micros(rng.random_range(100..3000)));
            }
            server.signal("KILL");
        });
    }
    assert_kept(&start(), &acknowledged);
    assert!(total() > 100);
}

#[test]
fn a_plan_is_the_same_after_a_restart_and_its_directory_is_not_shared() {
    let folder = tempfile::tempdir().unwrap();
    let flags = format!("--state-dir {}", folder.path().display());
    let server = Server::with_workflow(&flags);
    let before = server.call("GetPlan", json!({"name": "w"}));
    Server::command(&flags).run().fails(1, "state directory");
    drop(server);
    assert_eq!(Server::start(&flags).call("GetPlan", json!({"name": "w"})), before);
}
