//! Runs submit scripts against stand-ins for Slurm's commands.

use std::collections::BTreeSet;
use std::fs;
use std::os::unix::fs::symlink;
use std::process::{Command, Output as Exit};

use serde_json::{Value, json};
use tempfile::TempDir;

use crate::formats::Output;
use crate::formats::output::Planned;
use crate::formats::slurm::allocation::adapt;
use crate::formats::testing::{cluster, workflow};
use crate::model::Model;
use crate::planner::{self, Control, Options};

const ONE_CORE: &str = "n1 1 4096 idle long\nn1 1 4096 idle short*";

fn write(flow: &Value, nodes: &str, model: Model) -> Result<(String, Vec<String>), String> {
    let mut input = workflow(&flow.to_string())?;
    let cluster = adapt(&mut input, cluster(nodes)?.0).unwrap();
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
    /// With every job pinned.
    fn new(flow: &Value, nodes: &str, model: Model, env: &[(&str, &str)]) -> Self {
        Self::with(flow, nodes, model, &["--pin=always", "--account=a b"], env)
    }

    fn of_tasks(flow: &Value, nodes: &str, arguments: &[&str], env: &[(&str, &str)]) -> Self {
        Self::with(flow, nodes, Model::Task, arguments, env)
    }

    fn with(
        flow: &Value,
        nodes: &str,
        model: Model,
        arguments: &[&str],
        env: &[(&str, &str)],
    ) -> Self {
        let dir = TempDir::new().unwrap();
        fs::write(dir.path().join("submit"), write(flow, nodes, model).unwrap().0).unwrap();
        for name in ["sbatch", "scancel", "scontrol", "sinfo", "squeue"] {
            let fake = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/slurm/fake");
            symlink(fake, dir.path().join(name)).unwrap();
        }
        let path = format!("{}:{}", dir.path().display(), std::env::var("PATH").unwrap());
        let mut bash = Command::new("bash");
        bash.arg("submit").args(arguments).current_dir(&dir).env("PATH", path);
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

    /// The value that counts of an option that is given as `--name=value`.
    fn option(&self, id: u32, name: &str) -> Option<String> {
        let (given, start) = (self.file(&format!("{id}.options")), format!("--{name}="));
        assert!(!given.is_empty(), "{}", String::from_utf8_lossy(&self.exit.stderr));
        given.lines().rev().find_map(|line| line.strip_prefix(&start)).map(str::to_owned)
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
    run.assert_options(101, &["--hold", "--nodes=1", "--nodelist=n1"]);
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
        let run = Submitted::of_tasks(&fork(), ONE_CORE, &[], &[("CONFIG", config)]);
        (run.file("101.options"), String::from_utf8(run.exit.stderr).unwrap())
    };
    let (options, message) = complaint("MaxJobCount = 3");
    assert!(options.is_empty() && message.contains("exceed MaxJobCount (3)"), "{message}");
    let (options, message) = complaint("MaxJobCount = 4\nSelectTypeParameters = CR_CORE");
    assert!(
        options.contains("--nodelist=n1") && message.contains("reserves no memory"),
        "{message}"
    );
}

#[test]
fn names_and_commands_stay_text() {
    let hostile = "-x'\"$(touch owned)`touch owned`\\\nJOB\n#SBATCH --mem=0\r\n\u{1b}é%j/../!";
    let plain = "$(touch owned) * `touch owned`";
    for id in [hostile, plain] {
        let command = format!("printf %s \"$DAGSTOW_TASK\"; cat <<'END'\n{id}\nEND");
        let flow = json!({"name": id, "tasks": [{"id": id, "command": command,
                          "slurm": {"account": plain, "options": [format!("--wckey={plain}")]}}]});
        let label = format!("slurm/partition.{plain}");
        let nodes = json!({"nodes": [{"name": "n", "memory": "1Gi", "labels": {label: "true"}}]});
        let run = Submitted::new(&flow, &nodes.to_string(), Model::Task, &[]);
        run.assert_options(
            101,
            &["partition", "account", "wckey"]
                .map(|name| format!("--{name}={plain}"))
                .each_ref()
                .map(String::as_str),
        );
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

const UNEQUAL: &str =
    "NODELIST CPUS MEMORY PARTITION AVAIL_FEATURES\nfast 1 999 short speed9\nslow 1 999 short x";

#[test]
fn jobs_are_pinned_only_to_faster_nodes_that_nobody_else_wants() {
    let pin = |nodes, arguments, env| {
        Submitted::of_tasks(&fork(), nodes, arguments, env).option(101, "nodelist")
    };
    assert_eq!(pin(UNEQUAL, &[], &[]).as_deref(), Some("fast"));
    assert_eq!(pin(ONE_CORE, &[], &[]), None);
    for arguments in [&["--pin=never"], &["--partition=other"], &["--reservation=mine"]] {
        assert_eq!(pin(UNEQUAL, arguments, &[]), None, "{arguments:?}");
    }
    for env in [&[("RUNNING", "job:theirs")], &[("WAITING", "Priority:")], &[("STATE", "drained")]]
    {
        assert_eq!(pin(UNEQUAL, &[], env), None, "{env:?}");
    }
}

#[test]
fn equal_jobs_that_queue_are_one_array_without_waits() {
    let run = Submitted::of_tasks(&fork(), ONE_CORE, &[], &[]);
    assert_eq!(
        String::from_utf8_lossy(&run.exit.stdout).lines().collect::<BTreeSet<_>>(),
        ["101", "102_0", "102_1"].into()
    );
    run.assert_options(102, &["--array=0-1", "--dependency=afterok:101"]);
    let element = |index| {
        let mut bash = Command::new("bash");
        bash.arg("102.job")
            .current_dir(&run.dir)
            .env("SLURM_ARRAY_TASK_ID", index)
            .output()
            .unwrap()
            .stdout
    };
    assert_eq!([element("0"), element("1")], [b"b\n", b"c\n"]);
}

#[test]
fn the_partition_is_the_tasks_or_the_users_or_slurms_default() {
    let nodes = "n 1 999 idle debug\nn 1 999 idle short\nbig 1 9999 idle large";
    let cases: [(Value, &[&str], Option<&str>); 5] = [
        (json!({"id": "a"}), &[], None),
        (json!({"id": "a"}), &["-p", "mine"], Some("mine")),
        (json!({"id": "a", "slurm": {"partition": "own"}}), &["-pmine"], Some("own")),
        (json!({"id": "a", "memory": "2Gi"}), &[], Some("large")),
        (json!({"id": "a", "memory": "2Gi"}), &["--pin=always"], Some("large")),
    ];
    for (task, arguments, expected) in cases {
        let run = Submitted::of_tasks(&json!({"tasks": [task]}), nodes, arguments, &[]);
        assert_eq!(run.option(101, "partition").as_deref(), expected, "{task} {arguments:?}");
    }
}

#[test]
fn a_job_that_queues_keeps_to_its_selectors_and_its_own_settings() {
    let fast =
        json!([{"matchFields": [{"key": "metadata.name", "operator": "In", "values": ["fast"]}]}]);
    let task = json!({"id": "a", "nodeSelector": {"slurm/feature.speed9": "true"}, "nodeSelectorTerms": fast,
                      "slurm": {"timeLimit": "2h", "qos": "high"}});
    let run = Submitted::of_tasks(
        &json!({"tasks": [task]}),
        UNEQUAL,
        &["--time=5", "-Ca|b", "-x", "old"],
        &[],
    );
    let values =
        ["constraint", "exclude", "time", "qos"].map(|name| run.option(101, name).unwrap());
    assert_eq!(values, ["(a|b)&speed9", "old,slow,unlisted", "120", "high"]);
}

#[test]
fn every_command_goes_to_the_cluster_that_is_named() {
    for env in [&[("REFUSE", "")], &[("REFUSE", "102")]] {
        let calls = Submitted::of_tasks(&fork(), UNEQUAL, &["-M", "two"], env).file("everything");
        let last = if env[0].1.is_empty() { "release" } else { "scancel" };
        assert!(
            calls.contains(last) && calls.lines().all(|call| call.contains(" --clusters=two ")),
            "{calls}"
        );
    }
}

#[test]
fn memory_is_asked_for_by_the_cpu_where_the_user_or_the_site_wants_that() {
    let flow = json!({"tasks": [{"id": "a", "memory": "3Gi", "cores": 2}]});
    let memory = |id, arguments, env| {
        let run = Submitted::of_tasks(&flow, "n 2 9999 idle short", arguments, env);
        (run.option(id, "mem"), run.option(id, "mem-per-cpu").unwrap())
    };
    assert_eq!(memory(101, &["--mem-per-cpu", "2G"], &[]), (None, "2048M".into()));
    assert_eq!(memory(101, &[], &[("SBATCH_MEM_PER_CPU", "100")]), (None, "1536M".into()));
    assert_eq!(memory(102, &[], &[("PER_CPU", "yes")]), (None, "1536M".into()));
}

#[test]
fn a_job_waits_for_whole_arrays_of_the_size_that_the_site_allows() {
    let edges = ["a", "b", "c", "d", "e"].map(|id| json!({"from": id, "to": "last"}));
    let tasks = ["a", "b", "c", "d", "e", "last"].map(|id| json!({"id": id}));
    let config = [("CONFIG", "SelectTypeParameters = CR_CPU_MEMORY\nMaxArraySize = 2")];
    let run = Submitted::of_tasks(&json!({"tasks": tasks, "edges": edges}), ONE_CORE, &[], &config);
    assert_eq!(run.option(104, "dependency").unwrap(), "afterok:101:102:103");
}

#[test]
fn thousands_of_parents_outside_whole_arrays_are_awaited_through_relays() {
    let parents = (0..2001).map(|number| format!("p{number}"));
    let edges: Vec<_> = parents.clone().map(|id| json!({"from": id, "to": "last"})).collect();
    let ids = parents.chain(["last", "other"].map(String::from));
    let flow = json!({"tasks": Vec::from_iter(ids.map(|id| json!({"id": id}))), "edges": edges});
    let config = [("CONFIG", "SelectTypeParameters = CR_CPU_MEMORY\nMaxArraySize = 9999")];
    let run = Submitted::of_tasks(&flow, "n 4000 9999999 idle short", &[], &config);
    let awaited =
        [102, 103].map(|id| run.option(id, "dependency").unwrap().matches(":101_").count());
    assert_eq!(
        (awaited, run.option(104, "dependency").unwrap()),
        ([2000, 1], "afterok:102:103".into())
    );
}
