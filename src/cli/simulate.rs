use std::io::Write;

use serde_json::json;

use super::inputs::ProblemArgs;
use super::plan::PlanningArgs;
use super::remote::Output;
use super::{Failure, print};
use crate::formats::output::text::{columns, duration};
use crate::formats::output::write_json;
use crate::simulate::{self, Comparison, Hidden, Outcome, Scenario};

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
    /// What dagstow is not told, and must learn from the tasks' kinds as they run
    #[arg(long, value_enum, value_delimiter = ',')]
    hide: Vec<Secret>,
    /// The form of the result
    #[arg(long, short, value_enum, default_value_t = Output::Table)]
    output: Output,
    #[command(flatten)]
    planning: PlanningArgs,
    #[command(flatten)]
    problem: ProblemArgs,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Secret {
    Runtimes,
    Speeds,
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
            hidden: Hidden {
                runtimes: self.hide.contains(&Secret::Runtimes),
                speeds: self.hide.contains(&Secret::Speeds),
            },
        };
        let Comparison { dagstow, dispatcher, informed } =
            simulate::compare(&input.workflow, &cluster, &scenario)?;
        let over = |other| if mean(&dagstow) > 0.0 { mean(other) / mean(&dagstow) } else { 1.0 };
        let (speedup, over_informed) = (over(&dispatcher), over(&informed));
        print(|out| match self.output {
            Output::Json => {
                let figures = json!({
                    "dagstow": figures(&dagstow),
                    "dispatcher": figures(&dispatcher),
                    "informed": figures(&informed),
                    "speedup": speedup,
                    "speedupOverInformed": over_informed,
                });
                write_json(&figures, out)
            }
            Output::Table => {
                let header = ["SCHEDULER", "MAKESPAN", "WORST", "OVERFLOWS", "RERUNS"];
                let rows = [
                    row("dagstow", &dagstow),
                    row("dispatcher", &dispatcher),
                    row("informed", &informed),
                ];
                columns(header, rows, out)?;
                writeln!(
                    out,
                    "\nSpeed-up: {speedup:.2} (geometric mean of {runs} runs) over a dispatcher that knows nothing,"
                )?;
                writeln!(
                    out,
                    "and {over_informed:.2} over an informed one that is told the graph, the estimates and the speeds."
                )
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
