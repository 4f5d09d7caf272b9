//! What chance decides in one run, drawn before any scheduler has a say.

use std::f64::consts::TAU;

use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64Mcg;

use super::scenario::Scenario;
use crate::model::{Cluster, InputError, NodeId, PerTask, Workflow, check_count, check_range};

/// A failed node is away for this share of the planned makespan.
const DOWNTIME: f64 = 0.25;
const MAX_SIGMA: f64 = 3.0;
const MAX_RUNS: usize = 10_000;
const MAX_FAILURES: usize = 10_000;

pub struct Fate {
    /// For each workflow, the true work of its tasks.
    pub work: Vec<PerTask<f64>>,
    pub outages: Vec<Outage>,
}

pub struct Outage {
    pub node: NodeId,
    pub from: f64,
    pub until: f64,
}

pub fn check(scenario: &Scenario) -> Result<(), InputError> {
    let owner = || "the simulation".to_owned();
    check_range(owner, "sigma", scenario.sigma, 0.0..=MAX_SIGMA)?;
    check_range(owner, "runs", scenario.runs as f64, 1.0..=MAX_RUNS as f64)?;
    check_count("failures", scenario.failures, MAX_FAILURES)
}

impl Fate {
    /// Failures strike at uniform times before `horizon`.
    pub fn draw(
        workflows: &[Workflow],
        cluster: &Cluster,
        scenario: &Scenario,
        horizon: f64,
        run: usize,
    ) -> Self {
        let rng = &mut Pcg64Mcg::seed_from_u64(scenario.seed.rotate_left(32) ^ run as u64);
        let mut noisy = |work: f64| work * (scenario.sigma * standard_normal(rng)).exp();
        let work = workflows
            .iter()
            .map(|workflow| workflow.tasks().iter().map(|task| noisy(task.work)).collect())
            .collect();
        let outage = |_| {
            let node = NodeId::new(rng.random_range(0..cluster.nodes().len()));
            let from = horizon * rng.random::<f64>();
            Outage { node, from, until: from + DOWNTIME * horizon }
        };
        Self { work, outages: (0..scenario.failures).map(outage).collect() }
    }
}

/// The Box-Muller transform.
fn standard_normal(rng: &mut Pcg64Mcg) -> f64 {
    let radius = (-2.0 * (1.0 - rng.random::<f64>()).ln()).sqrt();
    radius * (TAU * rng.random::<f64>()).cos()
}
