//! Slurm's own commands. Their plain output is the one interface that every site and release has.

use std::collections::{BTreeSet, HashMap};
use std::path::Path;
use std::process::Stdio;
use std::time::Duration;

use tokio::io::AsyncWriteExt;
use tokio::process::Command;

use super::accounts::{self, Account};
use super::error::RunError;
use super::queue::{self, Job, JobId};
use crate::formats::FormatError;
use crate::formats::slurm::hostlist;

/// sbatch itself keeps trying for some minutes when the queue is full.
const PATIENCE: Duration = Duration::from_secs(300);
/// The run can do without the accounts.
const PATIENCE_WITH_ACCOUNTS: Duration = Duration::from_secs(20);
const JOBS_PER_CALL: usize = 2000;

/// The commands, aimed at one cluster.
#[derive(Debug, Clone)]
pub struct Slurm {
    /// `None` is the cluster of this machine.
    pub cluster: Option<String>,
}

impl Slurm {
    /// `config`, `partitions` or `nodes`, hidden ones included.
    pub async fn show(&self, what: &str) -> Result<String, RunError> {
        self.call("scontrol", &["--all", "--details", "show", what]).await
    }

    /// The nodes of some reservations. One that holds only licences has none.
    pub async fn reserved_nodes(&self, names: &str) -> Result<BTreeSet<String>, RunError> {
        let mut nodes = BTreeSet::new();
        for name in names.split(',') {
            let shown = self.call("scontrol", &["show", &format!("reservation={name}")]).await?;
            let list = shown.split_whitespace().find_map(|word| word.strip_prefix("Nodes="));
            let list = list.filter(|list| *list != "(null)").unwrap_or_default();
            let blame =
                |why| FormatError::field(format!("reservation {name:?}"), format!("it {why}"));
            nodes.extend(hostlist::expand(list).map_err(blame)?);
        }
        Ok(nodes)
    }

    /// This user's jobs that a runner submitted, until Slurm forgets them.
    pub async fn jobs(&self) -> Result<Vec<Job>, RunError> {
        let options = ["--me", "--all", "--array", "--noheader", "--noconvert", "--states=all"];
        let shown = self.call("squeue", &[&options[..], &[queue::FORMAT]].concat()).await?;
        Ok(shown.lines().filter_map(Job::parse).collect())
    }

    pub async fn accounts(&self, jobs: &[JobId]) -> Result<HashMap<JobId, Account>, RunError> {
        let mut all = HashMap::new();
        for some in jobs.chunks(JOBS_PER_CALL) {
            let ids = format!("--jobs={}", words(some).join(","));
            let options = ["--noheader", "--parsable2", "--noconvert", accounts::FORMAT, &ids];
            let sacct = self.command("sacct", &options);
            all.extend(accounts::read(&finish("sacct", sacct, "", PATIENCE_WITH_ACCOUNTS).await?));
        }
        Ok(all)
    }

    /// Returns the number of the job or array.
    pub async fn submit(&self, options: &[String], script: &str) -> Result<u64, RunError> {
        let answer = finish("sbatch", self.command("sbatch", options), script, PATIENCE).await?;
        let number = answer.lines().last().and_then(|line| line.split(';').next()?.parse().ok());
        let message = format!("it answered without a job id: {answer:?}");
        number.ok_or(RunError::Command { program: "sbatch", message })
    }

    /// Pins a pending job to `node`, or to none. It keeps its place in the queue.
    ///
    /// If the job has just started, Slurm refuses any other node than its own. For its own, scontrol
    /// writes two files about a resized job, which land in `folder`.
    pub async fn pin(&self, job: JobId, node: Option<&str>, folder: &Path) -> Result<(), RunError> {
        let (job, node) = (format!("JobId={job}"), format!("ReqNodeList={}", node.unwrap_or("")));
        let mut scontrol = self.command("scontrol", &["update", &job, &node]);
        scontrol.current_dir(folder);
        finish("scontrol", scontrol, "", PATIENCE).await.map(drop)
    }

    pub async fn cancel(&self, jobs: &[JobId]) -> Result<(), RunError> {
        for some in jobs.chunks(JOBS_PER_CALL) {
            self.call("scancel", &words(some)).await?;
        }
        Ok(())
    }

    async fn call(
        &self,
        program: &'static str,
        arguments: &[impl AsRef<str>],
    ) -> Result<String, RunError> {
        finish(program, self.command(program, arguments), "", PATIENCE).await
    }

    fn command(&self, program: &str, arguments: &[impl AsRef<str>]) -> Command {
        let mut command = Command::new(program);
        let is_in_job = std::env::var_os("SLURM_JOB_ID").is_some();
        for (name, _) in std::env::vars_os() {
            if misleads(&name.to_string_lossy(), is_in_job) {
                command.env_remove(name);
            }
        }
        command.args(self.cluster.iter().map(|name| format!("--clusters={name}")));
        command.args(arguments.iter().map(AsRef::as_ref));
        command
    }
}

/// Preferences would change what the commands do and print. The variables of a job that the runner
/// itself runs in would pass to the new jobs, and mislead their `srun`.
fn misleads(variable: &str, is_in_job: bool) -> bool {
    let starts = |prefixes: &[&str]| prefixes.iter().any(|prefix| variable.starts_with(prefix));
    let finds_slurm = matches!(variable, "SLURM_CONF" | "SLURM_CONF_SERVER" | "SLURM_JWT");
    starts(&["SQUEUE_", "SCONTROL_", "SCANCEL_", "SACCT_"])
        || matches!(variable, "SBATCH_WAIT" | "SBATCH_ARRAY_INX" | "SBATCH_MEM_PER_CPU")
        || (is_in_job && starts(&["SLURM_", "SRUN_"]) && !finds_slurm)
}

fn words(jobs: &[JobId]) -> Vec<String> {
    jobs.iter().map(JobId::to_string).collect()
}

async fn finish(
    program: &'static str,
    mut command: Command,
    input: &str,
    patience: Duration,
) -> Result<String, RunError> {
    command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    let broken = |error| RunError::Spawn { program, error };
    let mut child = command.kill_on_drop(true).spawn().map_err(broken)?;
    let stdin = child.stdin.take();
    let feed = async move {
        // A command that stops reading says why in its status.
        stdin?.write_all(input.as_bytes()).await.ok()
    };
    let both = async { tokio::join!(feed, child.wait_with_output()).1 };
    let failed = |message| RunError::Command { program, message };
    let output = tokio::time::timeout(patience, both).await;
    let output = output.map_err(|_| failed("it timed out".to_owned()))?.map_err(broken)?;
    if !output.status.success() {
        let said = String::from_utf8_lossy(&output.stderr);
        return Err(failed(format!("{} ({})", said.trim().replace('\n', "; "), output.status)));
    }
    Ok(String::from_utf8_lossy(&output.stdout).into_owned())
}
