use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::time::Duration;

use tonic::Status;

use super::inputs::{NodeDefaults, WorkflowArgs};
use super::plan::PlanningArgs;
use super::remote::ConnectionArgs;
use super::{Failure, warn};
use crate::formats::units;
use crate::slurm::{self, RunError, Settings};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Run a workflow as Slurm jobs through the service; run it again to resume
    Run(Box<Run>),
}

#[derive(clap::Args)]
pub struct Run {
    /// The workflow's key [default: the name in the file]
    #[arg(long)]
    name: Option<String>,
    /// The most jobs in the queue at once, pending or running
    #[arg(long, value_name = "N", default_value = "200")]
    max_jobs: NonZeroUsize,
    /// How often a task runs again after it ran out of memory or lost its node
    #[arg(long, value_name = "N", default_value_t = 3)]
    retries: usize,
    /// Use only these partitions [default: all that are up]
    #[arg(long, value_name = "NAME", value_delimiter = ',')]
    partition: Vec<String>,
    /// Plan on whole nodes, and queue behind the jobs of others
    #[arg(long)]
    ignore_load: bool,
    /// The pause between two looks at Slurm
    #[arg(long, value_name = "TIME", default_value = "10s", value_parser = pause)]
    poll: Duration,
    /// Where jobs write their output; the nodes must share it
    #[arg(long, value_name = "DIR", default_value = "dagstow-logs")]
    log_dir: PathBuf,
    #[command(flatten)]
    planning: PlanningArgs,
    #[command(flatten)]
    workflow: WorkflowArgs,
    #[command(flatten)]
    nodes: NodeDefaults,
    #[command(flatten)]
    connection: ConnectionArgs,
    /// Options for every sbatch, such as --account=lab
    #[arg(last = true, help_heading = "Arguments")]
    sbatch_options: Vec<String>,
}

impl Command {
    pub async fn run(self) -> Result<(), Failure> {
        let Self::Run(args) = self;
        let input = args.workflow.read()?;
        warn(&input.warnings);
        let settings = Settings {
            name: args.name.unwrap_or_else(|| input.workflow.name().to_owned()),
            options: args.planning.message(),
            max_jobs: args.max_jobs.get(),
            retries: args.retries,
            poll: args.poll,
            partitions: args.partition,
            ignore_load: args.ignore_load,
            speeds: args.nodes.import().speeds,
            bandwidth: args.nodes.default_bandwidth,
            log_dir: args.log_dir,
            sbatch_options: args.sbatch_options,
        };
        if settings.name.is_empty() {
            return Err(Failure::Usage("the workflow needs a name: use --name".to_owned()));
        }
        Ok(slurm::run(args.connection.connect().await?, input, &settings).await?)
    }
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
            RunError::Failed { .. } => Self::Negative(error.to_string()),
            _ => Self::Runtime(error.to_string()),
        }
    }
}
