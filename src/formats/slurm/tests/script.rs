//! Runs submit scripts against stand-ins for Slurm's commands.

use std::fs;
use std::os::unix::fs::symlink;
use std::process::{Command, Output as Exit};

use serde_json::{Value, json};
use tempfile::TempDir;

use crate::formats::Output;
use crate::formats::output::Planned;
use crate::formats::testing::{cluster, workflow};
use crate::model::Model;
use crate::planner::{self, Control, Options};

const ONE_CORE: &str = "n1 1 4096 idle long\nn1 1 4096 idle short*";

fn write(flow: &Value, nodes: &str, model: Model) -> Result<(String, Vec<String>), String> {
    let (input, (cluster, _)) = (workflow(&flow.to_string())?, cluster(nodes)?);
    let options = Options { model, ..Options::default() };
    let plan = planner::plan(&input.workflow, &cluster, &options, &Control::default()).unwrap();
    let planned = Planned { input: &input, cluster: &cluster, plan: &plan, node_affinities: false };
    let mut out = Vec::new();
    let warnings = planned.write(Output::Slurm, &mut out).map_err(|error| error.to_string())?;
    Ok((String::from_utf8(out).unwrap(), warnings))
}

struct Submitted {
    dir: TempDir,
    exit: Exit,
}

impl Submitted {
    fn new(flow: &Value, nodes: &str, model: Model, env: &[(&str, &str)]) -> Self {
        let dir = TempDir::new().unwrap();
        fs::write(dir.path().join("submit"), write(flow, nodes, model).unwrap().0).unwrap();
        for name in ["sbatch", "scancel", "scontrol", "squeue"] {
            let fake = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/slurm/fake");
            symlink(fake, dir.path().join(name)).unwrap();
        }
        let path = format!("{}:{}", dir.path().display(), std::env::var("PATH").unwrap());
        let mut bash = Command::new("bash");
        bash.args(["submit", "--account=a b"]).current_dir(&dir).env("PATH", path);
        Self { exit: bash.envs(env.iter().copied()).output().unwrap(), dir }
    }

    fn file(&self, name: &str) -> String {
        fs::read_to_string(self.dir.path().join(name)).unwrap_or_default()
    }

    /// Ids count from 101.
    fn assert_options(&self, id: u32, expected: &[&str]) {
        let given = self.file(&format!("{id}.options"));
        assert!(expected.iter().all(|option| given.lines().any(|line| line == *option)), "{given}");
    }

    fn run_job(&self, id: u32) -> Exit {
        let mut bash = Command::new("bash");
        bash.arg(format!("{id}.job")).current_dir(&self.dir).env("SLURM_CPUS_PER_TASK", "3");
        bash.output().unwrap()
    }
}

/// On one core, `c` needs `a` and only waits for `b`, or the reverse.
fn fork() -> Value {
    let task =
        |id, work| json!({"id": id, "work": work, "memory": 0, "command": format!("echo {id}")});
    json!({"tasks": [task("a", 1), task("b", 9), task("c", 1)],
           "edges": [{"from": "a", "to": "b"}, {"from": "a", "to": "c"}]})
}

#[test]
fn edges_are_afterok_waits_are_afterany_and_nothing_starts_before_all_is_submitted() {
    let run = Submitted::new(&fork(), ONE_CORE, Model::Task, &[]);
    assert_eq!((&*run.exit.stdout, &*run.exit.stderr), (&b"101\n102\n103\n"[..], &b""[..]));
    run.assert_options(101, &["--hold", "--nodes=1", "--nodelist=n1", "--partition=short"]);
    run.assert_options(102, &["--dependency=afterok:101", "--account=a b"]);
    run.assert_options(
        103,
        &["--dependency=afterok:101,afterany:102", "--kill-on-invalid-dep=yes"],
    );
    assert_eq!(run.file("calls"), "sbatch\nsbatch\nsbatch\nscontrol release 101\n");
}

#[test]
fn requests_round_up_and_follow_the_selected_partition() {
    let flow = json!({"edges": [{"from": "a", "to": "b"}], "tasks": [
        {"id": "a", "memory": 0, "cores": 0.25, "command": "echo $SRUN_CPUS_PER_TASK"},
        {"id": "b", "memory": (1 << 20) + 1, "cores": 2.5, "nodeSelector": {"slurm/partition.long": "true"}}]});
    let run = Submitted::new(&flow, &ONE_CORE.replace(" 1 ", " 4 "), Model::Task, &[]);
    run.assert_options(101, &["--mem=1M", "--cpus-per-task=1"]);
    run.assert_options(102, &["--mem=2M", "--cpus-per-task=3", "--partition=long"]);
    assert_eq!(run.run_job(101).stdout, b"3\n");
}

#[test]
fn a_failed_submission_cancels_the_others() {
    for (trouble, value) in [("REFUSE", "103"), ("MUMBLE", "103")] {
        let run = Submitted::new(&fork(), ONE_CORE, Model::Task, &[(trouble, value)]);
        assert!(!run.exit.status.success());
        assert_eq!(run.file("calls"), "sbatch\nsbatch\nsbatch\nscancel 101 102\n");
    }
}

#[test]
fn the_cluster_is_checked_first() {
    let complaint = |config| {
        let run = Submitted::new(&fork(), ONE_CORE, Model::Task, &[("CONFIG", config)]);
        (run.file("calls").is_empty(), String::from_utf8(run.exit.stderr).unwrap())
    };
    let (is_refused, message) = complaint("MaxJobCount = 3");
    assert!(is_refused && message.contains("exceed MaxJobCount (3)"), "{message}");
    let (is_refused, message) = complaint("MaxJobCount = 4\nSelectTypeParameters = CR_CORE");
    assert!(!is_refused && message.contains("reserves no memory"), "{message}");
}

#[test]
fn names_and_commands_stay_text() {
    let hostile = "-x'\"$(touch owned)`touch owned`\\\nJOB\n#SBATCH --mem=0\r\n\u{1b}é%j/../!";
    let plain = "$(touch owned) * `touch owned`";
    for id in [hostile, plain] {
        let command = format!("printf %s \"$DAGSTOW_TASK\"; cat <<'END'\n{id}\nEND");
        let flow = json!({"name": id, "tasks": [{"id": id, "command": command}]});
        let label = format!("slurm/partition.{plain}");
        let nodes = json!({"nodes": [{"name": "n", "memory": "1Gi", "labels": {label: "true"}}]});
        let run = Submitted::new(&flow, &nodes.to_string(), Model::Task, &[]);
        run.assert_options(101, &[&format!("--partition={plain}")]);
        assert_eq!(String::from_utf8(run.run_job(101).stdout).unwrap(), format!("{id}{id}\n"));
        assert!(!run.dir.path().join("owned").exists());
        assert!(!run.file("101.job").contains("\n#SBATCH") && !run.file("101.job").contains('\r'));
        assert!(!run.file("101.options").contains("../"));
    }
}

#[test]
fn what_slurm_would_misread_is_refused() {
    for name in ["./hosts", "a,b", "n[1-2]", "a b"] {
        let nodes = json!({"nodes": [{"name": name, "memory": "1Gi"}]}).to_string();
        assert!(
            write(&fork(), &nodes, Model::Task).unwrap_err().starts_with(&format!("node {name:?}"))
        );
    }
    let flow = json!({"tasks": [{"id": "a", "command": "rm x\0y"}]});
    assert!(write(&flow, ONE_CORE, Model::Task).unwrap_err().contains("NUL"));
}

#[test]
fn a_task_without_a_command_fails_and_says_so() {
    let flow = json!({"tasks": [{"id": "a"}]});
    let (_, warnings) = write(&flow, ONE_CORE, Model::Task).unwrap();
    assert_eq!(warnings, ["1 of 1 task has no command, and will fail: a"]);
    let exit = Submitted::new(&flow, ONE_CORE, Model::Task, &[]).run_job(101);
    assert_eq!((exit.status.code(), &*exit.stderr), (Some(1), &b"task a has no command\n"[..]));
}

#[test]
fn a_block_is_one_job_that_stops_at_its_first_failure() {
    let task = |id, memory, partition: &str, command| {
        json!({"id": id, "memory": memory, "command": command,
               "nodeSelector": {format!("slurm/partition.{partition}"): "true"}})
    };
    let edges = ["ab", "bc", "cd"].map(|ends| json!({"from": ends[..1], "to": ends[1..]}));
    let flow = json!({"edges": edges, "tasks": [
        task("a", "5Mi", "q", "echo a; exit 0"), task("b", "9Mi", "q", "exit 7"),
        task("c", "2Mi", "q", "echo c"), task("d", "3Mi", "p", "echo d")]});
    let run = Submitted::new(&flow, "n1 1 99 idle p\nn2 1 99 idle q", Model::Block, &[]);
    assert_eq!(run.exit.stdout, b"101\n102\n");
    run.assert_options(101, &["--nodelist=n2", "--mem=9M"]);
    run.assert_options(102, &["--nodelist=n1", "--mem=3M", "--dependency=afterok:101"]);
    let exit = run.run_job(101);
    assert_eq!((exit.status.code(), &*exit.stdout), (Some(7), &b"a\n"[..]));
}

#[test]
fn resources_become_gres_and_tmp() {
    let resources = json!({"nvidia.com/gpu": 2, "nvidia.com/gpu:a100": 2, "fpga": 0.5,
                           "ephemeral-storage": (1 << 20) + 1});
    let flow = json!({"tasks": [{"id": "a", "resources": resources}]});
    let nodes = "NODELIST CPUS MEMORY GRES TMP_DISK\nn 1 999 gpu:a100:2,fpga:1 9";
    let run = Submitted::new(&flow, nodes, Model::Task, &[]);
    run.assert_options(101, &["--gres=fpga:1,gpu:a100:2", "--tmp=2M"]);
}
