use std::io::{self, IsTerminal, Write};
use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressStyle};

use super::inputs::ProblemArgs;
use super::{Failure, print, warn};
use crate::formats::argo::{self, PinTo};
use crate::formats::output::Planned;
use crate::formats::{FormatError, Output, units};
use crate::model::{Cluster, Plan, Workflow};
use crate::planner::{self, Control};
use crate::proto;

/// Shorter runs show no progress.
const QUIET: Duration = Duration::from_millis(500);

#[derive(clap::Args)]
pub struct Args {
    /// The form of the plan
    #[arg(long, short, value_enum, default_value_t = Output::Table)]
    output: Output,
    /// Give every placement in JSON a Kubernetes node affinity
    #[arg(long)]
    node_affinities: bool,
    /// What `--output argo` pins each pod to
    #[arg(long, value_enum, default_value_t = Pin::Node)]
    pin: Pin,
    /// The label in which the nodes of one class agree
    #[arg(long, value_name = "KEY", default_value = "node.kubernetes.io/instance-type")]
    class_label: String,
    #[command(flatten)]
    planning: PlanningArgs,
    #[command(flatten)]
    problem: ProblemArgs,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Pin {
    /// Its planned node
    Node,
    /// Any node of that node's class, for nodes that come and go
    Class,
}

impl Args {
    pub fn run(self) -> Result<(), Failure> {
        let started = Instant::now();
        if self.pin == Pin::Class && self.output != Output::Argo {
            return Err(Failure::Usage("--pin class needs --output argo".to_owned()));
        }
        let (input, cluster) = self.problem.read()?;
        let mut plan = self.planning.plan(&input.workflow, &cluster, started)?;
        plan.warnings.splice(..0, input.warnings.iter().cloned());
        if let Some(manifest) = &input.argo {
            manifest.add_parallelism_waits(&mut plan.mapping);
        }
        let planned = Planned {
            input: &input,
            cluster: &cluster,
            plan: &plan,
            node_affinities: self.node_affinities,
        };
        let warnings = match self.pin {
            Pin::Node => print(|out| planned.write(self.output, out))?,
            Pin::Class => {
                let (yaml, warnings) = argo::write(&planned, PinTo::Class(&self.class_label))?;
                print(|out| out.write_all(yaml.as_bytes()))?;
                warnings
            }
        };
        warn(&warnings);
        Ok(())
    }
}

#[derive(clap::Args)]
#[command(next_help_heading = "Planning")]
pub struct PlanningArgs {
    /// How the cluster will run the plan
    #[arg(long, value_enum, default_value_t = Model::Task)]
    model: Model,
    /// The planner
    #[arg(long, value_enum, default_value_t = Algorithm::Auto)]
    algorithm: Algorithm,
    /// How long `auto` searches
    #[arg(long, value_enum, default_value_t = Effort::Default)]
    effort: Effort,
    /// The same input and seed give the same plan, unless time runs out
    #[arg(long, default_value_t = 0)]
    seed: u64,
    /// Stop searching after this long, and take the best valid plan so far
    #[arg(long, value_name = "TIME", value_parser = units::seconds)]
    time_budget: Option<f64>,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Model {
    /// A node runs as many tasks at once as fit
    Task = proto::Model::Task as isize,
    /// One job for each node, whose tasks run in turn
    Block = proto::Model::Block as isize,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Algorithm {
    /// The strongest planner for the model
    Auto = proto::Algorithm::Auto as isize,
    /// The paper's heuristic; implies the block model
    Daghetpart = proto::Algorithm::Daghetpart as isize,
    /// The paper's baseline; implies the block model
    Daghetmem = proto::Algorithm::Daghetmem as isize,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Effort {
    Fast = proto::Effort::Fast as isize,
    Default = proto::Effort::Default as isize,
    Thorough = proto::Effort::Thorough as isize,
}

impl PlanningArgs {
    pub fn message(&self) -> proto::PlanOptions {
        proto::PlanOptions {
            model: self.model as i32,
            algorithm: self.algorithm as i32,
            effort: self.effort as i32,
            seed: self.seed,
            time_budget_seconds: self.time_budget.unwrap_or(0.0),
            ..proto::PlanOptions::default()
        }
    }

    pub fn options(&self) -> Result<planner::Options, FormatError> {
        Ok(self.message().to_model()?)
    }

    /// The time budget counts from `started`.
    pub fn plan(
        &self,
        workflow: &Workflow,
        cluster: &Cluster,
        started: Instant,
    ) -> Result<Plan, Failure> {
        let budget = self.message().time_budget().map_err(FormatError::from)?;
        let mut control = Control::default().with_deadline(budget.map(|budget| started + budget));
        let bar = io::stderr().is_terminal().then(progress_bar);
        if let Some(bar) = bar.clone() {
            control = control.with_progress(move |phase, done| {
                if started.elapsed() > QUIET {
                    bar.set_message(phase);
                    bar.set_position((done * 100.0) as u64);
                }
            });
        }
        let plan = planner::plan(workflow, cluster, &self.options()?, &control);
        bar.inspect(ProgressBar::finish_and_clear);
        Ok(plan.inspect(|plan| warn(&plan.warnings))?)
    }
}

fn progress_bar() -> ProgressBar {
    let style = ProgressStyle::with_template("{msg:24} {bar:30} {percent:>3}%  {elapsed}");
    ProgressBar::new(100).with_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()))
}
