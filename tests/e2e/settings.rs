//! File, then environment, then flags.

use std::process::Command;

use crate::support::{Run, dagstow};

fn with_file(name: &str, content: &str, test: impl FnOnce(&dyn Fn(&str) -> Command)) {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join(name);
    std::fs::write(&path, content).unwrap();
    test(&|flags| {
        let mut command = dagstow(&format!("plan - {flags}"));
        command.env("DAGSTOW_CONFIG", &path);
        command
    });
}

#[test]
fn flags_beat_the_environment_which_beats_the_file() {
    let file = "\u{FEFF}cluster = 'examples/cluster.yaml'\r\noutput = 'json'\r\ndefault_runtime = '3s'\r\ngrpc-addr = 'for another command'";
    with_file("dagstow.toml", file, |plan| {
        let makespan = |command: &mut Command| {
            command.feed("tasks: [{id: a}]").json()["makespanSeconds"].clone()
        };
        assert_eq!(makespan(plan("").env("DAGSTOW_PORT", "tcp://10.0.0.1:80")), 1.0);
        assert_eq!(makespan(plan("").env("DAGSTOW_DEFAULT_RUNTIME", "6")), 2.0);
        assert_eq!(makespan(plan("--default-runtime 9").env("DAGSTOW_DEFAULT_RUNTIME", "6")), 3.0);
    });
}

#[test]
fn a_table_of_speeds_keeps_its_dots_and_case() {
    with_file("dagstow.yaml", "speed: {Standard_D4.v5: 4}\nnode_affinities: true", |plan| {
        let node = "{kind: Node, metadata: {name: n, labels: {node.kubernetes.io/instance-type: Standard_D4.v5}}, status: {allocatable: {cpu: 8, memory: 64Gi}}}";
        let folder = tempfile::tempdir().unwrap();
        std::fs::write(folder.path().join("nodes"), node).unwrap();
        let plan =
            plan("-o json -c nodes").current_dir(&folder).feed("tasks: [{id: a, work: 8}]").json();
        assert_eq!(plan["makespanSeconds"], 2.0);
        assert!(plan["placements"][0]["nodeAffinity"].is_object());
    });
}

#[test]
fn a_bad_setting_is_named_with_its_origin() {
    with_file("a.yaml", "efort: fast", |plan| {
        plan("").run().fails(2, r#"a.yaml: "efort" is not a setting"#)
    });
    with_file("a.json", r#"{"effort": "most"}"#, |plan| {
        plan("").run().fails(2, "a.json: effort: invalid value 'most'")
    });
    dagstow("serve").env("DAGSTOW_LEASE", "-1").run().fails(2, "DAGSTOW_LEASE: invalid value '-1'");
}

#[test]
fn a_log_line_stays_one_line() {
    let ran = dagstow("plan - -c examples/cluster.yaml --log-format json")
        .feed(r#"{"tasks": [{"id": "a\nb", "work": -1}]}"#);
    let entry: serde_json::Value = serde_json::from_str(&ran.stderr).unwrap();
    assert_eq!((entry["level"].as_str(), ran.status), (Some("ERROR"), 2));
}
