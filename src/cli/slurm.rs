use std::io;
use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::time::Duration;

use clap::Parser;
use rustix::process::{Signal, getpid, kill_process};
use tonic::Status;

use super::inputs::{NodeDefaults, WorkflowArgs};
use super::plan::PlanningArgs;
use super::remote::ConnectionArgs;
use super::{Failure, block_on, serve, warn};
use crate::api::DEFAULT_GRPC_ADDR;
use crate::formats::units;
use crate::proto::MemorySizing;
use crate::slurm::{self, Cluster, Pin, PrivateService, RunError, Settings};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Run a workflow as Slurm jobs; run it again to resume, or to redo what has failed
    ///
    /// Unless --server names a service, or one of your own listens at its default, the runner
    /// starts a private one.
    Run(Box<Run>),
    /// `serve`, until standard input ends
    #[command(hide = true)]
    PrivateService(Box<serve::Args>),
}

#[derive(clap::Args)]
pub struct Run {
    /// The workflow's key [default: the name in the file]
    #[arg(long)]
    name: Option<String>,
    /// Run every task, also those that have succeeded before
    #[arg(long)]
    fresh: bool,
    /// Run nothing, but cancel the jobs that a stopped runner has left in the queue
    #[arg(long, conflicts_with = "fresh")]
    cancel: bool,
    /// When a job is pinned to the node that the service chooses
    #[arg(long, value_enum, value_name = "WHEN", default_value_t = Pin::Auto)]
    pin: Pin,
    /// Give a task less memory than it asks for, where the peaks of its kind allow it
    #[arg(long)]
    size_memory: bool,
    /// The most jobs in the queue at once, pending or running
    #[arg(long, value_name = "N", default_value = "200")]
    max_jobs: NonZeroUsize,
    /// How often a task runs again after it ran out of memory or time, or lost its node
    #[arg(long, value_name = "N", default_value_t = 3)]
    retries: usize,
    /// Use only these partitions [default: Slurm's default, or others for a task that it has no node for]
    #[arg(long, value_name = "NAME", value_delimiter = ',')]
    partition: Vec<String>,
    /// Plan on whole nodes, whatever others have of them
    #[arg(long)]
    ignore_load: bool,
    /// The longest pause between two looks at Slurm
    #[arg(long, value_name = "TIME", default_value = "30s", value_parser = pause)]
    poll: Duration,
    /// Where jobs write their output; the nodes must share it
    #[arg(long, value_name = "DIR", default_value = "dagstow-logs")]
    log_dir: PathBuf,
    /// Where a private service keeps what it has learnt [default: ~/.local/state/dagstow]
    #[arg(long, value_name = "DIR")]
    state_dir: Option<PathBuf>,
    /// The tenant whose share the workflow uses, in a service that others use too
    #[arg(long, value_name = "NAME")]
    tenant: Option<String>,
    #[command(flatten)]
    planning: PlanningArgs,
    #[command(flatten)]
    workflow: WorkflowArgs,
    #[command(flatten)]
    nodes: NodeDefaults,
    #[command(flatten)]
    connection: Option<ConnectionArgs>,
    /// Options for every sbatch, such as --account=lab
    #[arg(last = true, help_heading = "Arguments")]
    sbatch_options: Vec<String>,
}

impl Command {
    pub fn run(self) -> Result<(), Failure> {
        match self {
            Self::Run(args) => block_on(args.run()),
            Self::PrivateService(args) => {
                std::thread::spawn(|| {
                    io::copy(&mut io::stdin(), &mut io::sink()).ok();
                    kill_process(getpid(), Signal::TERM).ok();
                });
                args.run()
            }
        }
    }
}

impl Run {
    async fn run(self) -> Result<(), Failure> {
        let input = self.workflow.read()?;
        warn(&input.warnings);
        let mut options = self.planning.message();
        if self.size_memory {
            options.set_memory_sizing(MemorySizing::Learned);
        }
        let settings = Settings {
            name: self.name.unwrap_or_else(|| input.workflow.name().to_owned()),
            file: self.workflow.path().to_owned(),
            tenant: self.tenant.unwrap_or_default(),
            options,
            fresh: self.fresh,
            pin: self.pin,
            max_jobs: self.max_jobs.get(),
            retries: self.retries,
            poll: self.poll,
            partitions: self.partition,
            ignore_load: self.ignore_load,
            speeds: self.nodes.import().speeds,
            bandwidth: self.nodes.default_bandwidth,
            log_dir: self.log_dir,
            sbatch_options: self.sbatch_options,
        };
        if settings.name.is_empty() {
            return Err(Failure::Usage("the workflow needs a name: use --name".to_owned()));
        }
        let cluster = Cluster::read(&settings).await?;
        if self.cancel {
            return Ok(slurm::cancel(&cluster, &settings).await?);
        }
        let has_own = || DEFAULT_GRPC_ADDR.parse().is_ok_and(slurm::is_own_listener);
        let own = || has_own().then(|| connection(DEFAULT_GRPC_ADDR));
        if let Some(connection) = self.connection.or_else(own) {
            let client = connection.connect().await?;
            return Ok(slurm::run(cluster, client, None, input, &settings).await?);
        }
        let mut service = PrivateService::start(self.state_dir, cluster.name()).await?;
        let client = connection(&format!("unix:{}", service.socket().display())).connect().await?;
        let outcome = slurm::run(cluster, client, Some(&mut service), input, &settings).await;
        service.stop().await;
        Ok(outcome?)
    }
}

/// As with `--server` and no other flag.
fn connection(server: &str) -> ConnectionArgs {
    #[derive(Parser)]
    struct Flags {
        #[command(flatten)]
        connection: ConnectionArgs,
    }
    Flags::parse_from(["dagstow".to_owned(), format!("--server={server}")]).connection
}

fn pause(text: &str) -> Result<Duration, String> {
    match units::seconds(text).map_err(|error| error.to_string())? {
        seconds @ 0.1..=86_400.0 => Ok(Duration::from_secs_f64(seconds)),
        _ => Err("it must be between 100ms and 1d".to_owned()),
    }
}

impl From<RunError> for Failure {
    fn from(error: RunError) -> Self {
        match error {
            RunError::Service(status) => status.into(),
            RunError::Format(error) => error.into(),
            RunError::TooLarge { .. } => Status::failed_precondition(error.to_string()).into(),
            RunError::NameTaken(_) | RunError::LegacyRun { .. } => Self::Usage(error.to_string()),
            RunError::Failed { .. } => Self::Negative(error.to_string()),
            _ => Self::Runtime(error.to_string()),
        }
    }
}
