use std::io::Write;

use serde_json::json;

use super::inputs::ProblemArgs;
use super::plan::PlanningArgs;
use super::remote::Output;
use super::{Failure, print};
use crate::formats::output::text::{columns, duration};
use crate::formats::output::write_json;
use crate::simulate::{self, Comparison, Outcome, Scenario};

#[derive(clap::Args)]
pub struct Args {
    /// The spread of the log-normal noise on every runtime
    #[arg(long, default_value_t = Scenario::default().sigma)]
    sigma: f64,
    /// How often in each run a node fails
    #[arg(long, default_value_t = Scenario::default().failures)]
    failures: usize,
    /// How many times the workflow is replayed
    #[arg(long, default_value_t = Scenario::default().runs)]
    runs: usize,
    /// The form of the result
    #[arg(long, short, value_enum, default_value_t = Output::Table)]
    output: Output,
    #[command(flatten)]
    planning: PlanningArgs,
    #[command(flatten)]
    problem: ProblemArgs,
}

impl Args {
    pub fn run(self) -> Result<(), Failure> {
        let (input, cluster) = self.problem.read()?;
        let (Self { sigma, failures, runs, .. }, options) = (&self, self.planning.options()?);
        let scenario = Scenario {
            options,
            sigma: *sigma,
            failures: *failures,
            runs: *runs,
            seed: options.seed,
        };
        let Comparison { dagstow, dispatcher } =
            simulate::compare(&input.workflow, &cluster, &scenario)?;
        let speedup = if mean(&dagstow) > 0.0 { mean(&dispatcher) / mean(&dagstow) } else { 1.0 };
        print(|out| match self.output {
            Output::Json => write_json(
                &json!({"dagstow": figures(&dagstow), "dispatcher": figures(&dispatcher), "speedup": speedup}),
                out,
            ),
            Output::Table => {
                let header = ["SCHEDULER", "MAKESPAN", "WORST", "OVERFLOWS", "RERUNS"];
                columns(header, [row("dagstow", &dagstow), row("dispatcher", &dispatcher)], out)?;
                writeln!(out, "\nSpeed-up: {speedup:.2} (geometric mean of {runs} runs)")
            }
        })
    }
}

fn mean(outcome: &Outcome) -> f64 {
    let logarithms = outcome.makespans.iter().map(|seconds| seconds.ln());
    (logarithms.sum::<f64>() / outcome.makespans.len() as f64).exp()
}

fn figures(outcome: &Outcome) -> serde_json::Value {
    let Outcome { makespans, overflows, reruns, moves } = outcome;
    json!({"makespanSeconds": mean(outcome), "makespans": makespans, "overflows": overflows, "reruns": reruns, "moves": moves})
}

fn row(name: &str, outcome: &Outcome) -> [String; 5] {
    let worst = outcome.makespans.iter().copied().fold(0.0, f64::max);
    [
        name.to_owned(),
        duration(mean(outcome)),
        duration(worst),
        outcome.overflows.to_string(),
        outcome.reruns.to_string(),
    ]
}
