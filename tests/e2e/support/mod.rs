mod server;

pub use server::Server;

use std::io::Write;
use std::process::{Command, Stdio};

use serde::de::DeserializeOwned;
use serde_json::{Value, json};

pub const GIB: u64 = 1 << 30;
pub const EXAMPLE: &str = "examples/pipeline.yaml --cluster examples/cluster.yaml";

/// The binary, untouched by the settings of whoever runs the tests.
pub fn dagstow(words: &str) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_dagstow"));
    command.env_clear().current_dir(env!("CARGO_MANIFEST_DIR")).args(words.split_whitespace());
    command
}

#[derive(Debug)]
pub struct Ran {
    pub status: i32,
    pub stdout: String,
    pub stderr: String,
}

impl Ran {
    #[track_caller]
    pub fn ok(self) -> String {
        assert_eq!(self.status, 0, "{}", self.stderr);
        self.stdout
    }

    #[track_caller]
    pub fn json(self) -> Value {
        serde_json::from_str(&self.ok()).unwrap()
    }

    #[track_caller]
    pub fn fails(&self, status: i32, cause: &str) {
        assert!(self.status == status && self.stderr.contains(cause), "{self:?}");
    }
}

pub trait Run {
    fn feed(&mut self, input: &str) -> Ran;

    fn run(&mut self) -> Ran {
        self.feed("")
    }
}

impl Run for Command {
    fn feed(&mut self, input: &str) -> Ran {
        let mut child = self
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn()
            .unwrap();
        child.stdin.take().unwrap().write_all(input.as_bytes()).unwrap();
        let output = child.wait_with_output().unwrap();
        let text = |bytes| String::from_utf8(bytes).unwrap();
        Ran {
            status: output.status.code().unwrap(),
            stdout: text(output.stdout),
            stderr: text(output.stderr),
        }
    }
}

/// A message from its JSON.
#[track_caller]
pub fn message<M: DeserializeOwned>(json: Value) -> M {
    serde_json::from_value(json).unwrap()
}

/// Each node holds one task of [`fork`] at a time.
pub fn nodes() -> Value {
    json!([{"name": "fast", "speed": 2, "memoryBytes": 4 * GIB, "cores": 4},
           {"name": "slow", "speed": 1, "memoryBytes": 4 * GIB, "cores": 4}])
}

/// `root` feeds `t0`, `t1` and so on.
pub fn fork(name: &str, children: usize) -> Value {
    let task = |id: String| json!({"id": id, "work": 100, "memoryBytes": 3 * GIB});
    let ids = || (0..children).map(|index| format!("t{index}"));
    let tasks: Vec<_> = std::iter::once("root".to_owned()).chain(ids()).map(task).collect();
    let edges: Vec<_> = ids().map(|id| json!({"from": "root", "to": id})).collect();
    json!({"name": name, "storage": "STORAGE_DISK", "tasks": tasks, "edges": edges})
}
