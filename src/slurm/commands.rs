//! Slurm's own commands. Their plain output is the one interface that every site and release has.

use std::collections::BTreeSet;
use std::process::Stdio;
use std::time::Duration;

use tokio::io::AsyncWriteExt;
use tokio::process::Command;

use super::RunError;
use super::queue::{self, Job, JobId, Tag};
use crate::formats::slurm::inventory::Inventory;
use crate::formats::slurm::job::{Request, SHAPE};
use crate::formats::slurm::scontrol;

/// sbatch itself keeps trying for some minutes when the queue is full.
const PATIENCE: Duration = Duration::from_secs(300);
/// Variables with which people filter and reshape what the commands do.
const PREFERENCES: [&str; 5] = ["SQUEUE_", "SINFO_", "SCONTROL_", "SCANCEL_", "SBATCH_WAIT"];

/// The nodes, each with only those of its partitions that are up and open to this user.
pub async fn inventory() -> Result<Inventory, RunError> {
    let nodes = call("scontrol", &["--details", "show", "nodes"], "").await?;
    let unread = || RunError::Command { program: "scontrol", message: "it shows no nodes".into() };
    let mut inventory = scontrol::read(&nodes)?.ok_or_else(unread)?;
    let partitions = call("sinfo", &["--noheader", "--format=%P %a"], "").await?;
    let up = partitions.lines().filter_map(|line| line.trim().strip_suffix(" up"));
    inventory.default_partition = up.clone().find_map(|it| it.strip_suffix('*')).map(str::to_owned);
    let up: BTreeSet<_> = up.map(|name| name.trim_end_matches('*')).collect();
    for host in inventory.hosts.values_mut() {
        host.partitions.retain(|name| up.contains(name.as_str()));
    }
    Ok(inventory)
}

/// This user's jobs that a runner submitted, until Slurm forgets them.
pub async fn jobs() -> Result<Vec<Job>, RunError> {
    let options = ["--me", "--all", "--noheader", "--noconvert", "--states=all", queue::FORMAT];
    Ok(call("squeue", &options, "").await?.lines().filter_map(Job::parse).collect())
}

/// `options` can override nothing that the runner depends on. Returns the job's id.
pub async fn submit(
    request: &Request,
    tag: &Tag,
    options: &[String],
    script: &str,
) -> Result<String, RunError> {
    let own = [request.options(), vec![format!("--comment={tag}")]].concat();
    // A job that Slurm requeued would wait for the very node that failed.
    let fixed = SHAPE.into_iter().chain(["--parsable", "--no-requeue"]);
    let all: Vec<_> = options.iter().chain(&own).map(String::as_str).chain(fixed).collect();
    let answer = call("sbatch", &all, script).await.map_err(|error| match error {
        RunError::Command { program, message } => RunError::Command {
            program,
            message: format!("{} on {}: {message}", request.name, request.node),
        },
        other => other,
    })?;
    let id = answer.lines().last().and_then(|line| line.split(';').next());
    let message = format!("it answered without a job id: {answer:?}");
    let id = id.filter(|id| id.parse::<JobId>().is_ok());
    id.map(str::to_owned).ok_or(RunError::Command { program: "sbatch", message })
}

/// This also succeeds on a job that has just started, so only the queue can tell that it is held.
pub async fn hold(job: JobId) -> Result<(), RunError> {
    call("scontrol", &["uhold", &job.to_string()], "").await.map(drop)
}

/// Only for a job that is held: on a running one, `ReqNodeList` takes nodes away.
pub async fn repin(job: JobId, request: &Request, tag: &Tag) -> Result<(), RunError> {
    let mut changes = vec![
        "update".to_owned(),
        format!("JobId={job}"),
        format!("ReqNodeList={}", request.node),
        format!("Comment={tag}"),
    ];
    changes.extend(request.partition.iter().map(|name| format!("Partition={name}")));
    call("scontrol", &changes.iter().map(String::as_str).collect::<Vec<_>>(), "").await.map(drop)
}

pub async fn release(job: JobId) -> Result<(), RunError> {
    call("scontrol", &["release", &job.to_string()], "").await.map(drop)
}

pub async fn cancel(job: JobId) -> Result<(), RunError> {
    call("scancel", &[&job.to_string()], "").await.map(drop)
}

async fn call(program: &'static str, arguments: &[&str], input: &str) -> Result<String, RunError> {
    let mut command = Command::new(program);
    for (name, _) in std::env::vars_os() {
        if PREFERENCES.iter().any(|prefix| name.to_string_lossy().starts_with(prefix)) {
            command.env_remove(name);
        }
    }
    command.args(arguments).stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    let broken = |error| RunError::Spawn { program, error };
    let mut child = command.kill_on_drop(true).spawn().map_err(broken)?;
    let stdin = child.stdin.take();
    let feed = async move {
        // A command that stops reading says why in its status.
        stdin?.write_all(input.as_bytes()).await.ok()
    };
    let both = async { tokio::join!(feed, child.wait_with_output()).1 };
    let failed = |message| RunError::Command { program, message };
    let output = tokio::time::timeout(PATIENCE, both).await;
    let output = output.map_err(|_| failed("it timed out".to_owned()))?.map_err(broken)?;
    if !output.status.success() {
        let said = String::from_utf8_lossy(&output.stderr);
        return Err(failed(format!("{} ({})", said.trim().replace('\n', "; "), output.status)));
    }
    Ok(String::from_utf8_lossy(&output.stdout).into_owned())
}
