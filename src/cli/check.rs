use std::io::Write;
use std::path::{Path, PathBuf};

use super::inputs::{self, ProblemArgs};
use super::{Failure, print};
use crate::formats::output::text::duration;
use crate::formats::read_plan;
use crate::model::{Cluster, Plan, Workflow};
use crate::planner::{self, Problem};

/// Other programs round differently.
const TOLERANCE: f64 = 1e-6;

#[derive(clap::Args)]
pub struct Args {
    /// A plan as `--output json` writes it, from dagstow or any other planner
    #[arg(long, value_name = "FILE")]
    plan: PathBuf,
    #[command(flatten)]
    problem: ProblemArgs,
}

impl Args {
    pub fn run(self) -> Result<(), Failure> {
        let (input, cluster) = self.problem.read()?;
        let plan = verified(&self.plan, &input.workflow, &cluster)?;
        let (makespan, bound) = (duration(plan.timing.makespan), duration(plan.lower_bound));
        print(|out| {
            writeln!(out, "valid under any runtimes: makespan {makespan}, lower bound {bound}")
        })
    }
}

pub fn verified(path: &Path, workflow: &Workflow, cluster: &Cluster) -> Result<Plan, Failure> {
    let source = inputs::load(path)?;
    let message = read_plan(&source)?;
    let (model, mapping) =
        message.to_mapping(workflow, cluster).map_err(|error| source.blame(error.into()))?;
    let invalid = |cause: String| Failure::Negative(format!("{} is invalid: {cause}", source.name));
    let plan = planner::evaluate(&Problem::new(workflow, cluster)?, model, mapping)
        .map_err(|violation| invalid(violation.to_string()))?;
    let (stated, real) = (message.makespan_seconds, plan.timing.makespan);
    if stated == 0.0 || (stated - real).abs() <= TOLERANCE * real.max(1.0) {
        return Ok(plan);
    }
    Err(invalid(format!("it is safe, but states a makespan of {stated} s and has one of {real} s")))
}
