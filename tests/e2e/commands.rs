//! The commands that talk to a service.

use std::io::{BufRead, BufReader};
use std::process::Stdio;

use crate::support::{Run, Server, dagstow};

#[test]
fn a_workflow_is_submitted_grown_watched_and_deleted() {
    let server = Server::start("");
    let run = |words| server.cli(words).run();
    run("nodes --apply examples/cluster.yaml").ok();
    assert!(run("nodes").ok().contains("0 B of 128 GiB"));
    assert_eq!(
        run("submit examples/diamond.dot -n lab -o json").json()["status"]["name"],
        "lab/diamond"
    );
    server
        .cli("add lab/diamond -")
        .feed("{tasks: [{id: last, memory: 1Gi}], edges: [{from: join, to: last}]}")
        .ok();
    assert!(run("status lab/diamond last").ok().contains(r#"needs the output of task "join""#));

    let mut watcher = server.cli("watch lab/diamond").stdout(Stdio::piped()).spawn().unwrap();
    let mut lines = BufReader::new(watcher.stdout.take().unwrap()).lines().map(Result::unwrap);
    assert!(lines.next().unwrap().starts_with("TASK"));
    run("report lab/diamond succeeded split left right join last").ok();
    assert_eq!(lines.last().unwrap(), "lab/diamond: succeeded");
    assert!(watcher.wait().unwrap().success());

    let late_input = "{tasks: [{id: x}], edges: [{from: x, to: join}]}";
    server.cli("add lab/diamond -").feed(late_input).fails(2, "no longer pending");
    assert!(run("status").ok().contains("succeeded"));
    run("delete lab/diamond").ok();
    run("status lab/diamond").fails(2, "there is no workflow");
}

#[test]
fn a_unix_socket_serves_and_is_taken_over_after_a_crash() {
    let folder = tempfile::tempdir().unwrap();
    let address = format!("unix:{}", folder.path().join("grpc").display());
    for _ in 0..2 {
        let server = Server::start(&format!("--grpc-addr {address}"));
        assert!(server.cli("nodes").run().ok().starts_with("NODE"));
        Server::command(&format!("--grpc-addr {address}")).run().fails(1, "in use");
    }
    dagstow(&format!("status --server {address}")).run().fails(1, "cannot reach");
}

#[test]
fn removing_a_node_that_does_not_exist_says_so() {
    let server = Server::with_workflow("");
    let said = server.cli("nodes --remove nosuch").run().stderr;
    assert!(said.contains("there is no node \"nosuch\"") && !said.contains("updated"), "{said}");
    let said = server.cli("nodes --remove nosuch --remove slow").run().stderr;
    assert!(said.contains("\"nosuch\"") && !said.contains("\"slow\""), "{said}");
    assert!(!server.cli("nodes").run().ok().contains("slow"));
}

#[test]
fn the_service_releases_no_more_tasks_than_there_are_gpus() {
    let server = Server::start("");
    server.cli("nodes --apply examples/gpu-cluster.yaml").run().ok();
    server.cli("submit examples/gpu.yaml --name w --pace released").run().ok();
    server.cli("report w succeeded prepare").run().ok();
    let releases = server.call("ListReleases", serde_json::json!({}))["releases"].take();
    let placements = releases.as_array().unwrap().iter().map(|release| &release["placement"]);
    let trainings = placements.filter(|one| one["task"].as_str().unwrap().starts_with("train"));
    assert_eq!(trainings.map(|one| &one["node"]).collect::<Vec<_>>(), ["gpu", "gpu"]);
}
