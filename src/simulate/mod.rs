//! Replays a workflow in virtual time, with wrong estimates and failing nodes.
//!
//! The live engine and a blind dispatcher each drive a [`World`] that has the same [`Fate`]. The
//! world keeps its own account of the nodes, so an overflow shows whatever a scheduler believes.

mod dispatcher;
mod fate;
mod service;
#[cfg(test)]
mod tests;
mod world;

use rayon::prelude::*;

use self::fate::Fate;
use self::world::{Tally, World};
use crate::model::{Cluster, Workflow};
use crate::planner::{self, Control, Options, PlanError};

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Scenario {
    pub options: Options,
    /// Each runtime is its estimate times `exp(sigma * z)`, where `z` is standard normal.
    pub sigma: f64,
    /// How often in each run a node fails. It loses its tasks and its memory, and returns later.
    pub failures: usize,
    pub runs: usize,
    pub seed: u64,
}

impl Default for Scenario {
    fn default() -> Self {
        Self { options: Options::default(), sigma: 0.5, failures: 0, runs: 5, seed: 0 }
    }
}

#[derive(Debug, Clone, PartialEq)]
pub struct Comparison {
    pub dagstow: Outcome,
    /// First come, first served, onto the least allocated node.
    pub dispatcher: Outcome,
}

/// How one scheduler fared. The counts are totals over all runs.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Outcome {
    /// Seconds, one for each run.
    pub makespans: Vec<f64>,
    /// Starts that took a node past its memory or cores.
    pub overflows: u64,
    /// Starts of tasks that had been started before.
    pub reruns: u64,
    /// Changes of a task's planned node.
    pub moves: u64,
}

/// Runs both schedulers through the same noise and failures.
pub fn compare(
    workflow: &Workflow,
    cluster: &Cluster,
    scenario: &Scenario,
) -> Result<Comparison, PlanError> {
    fate::check(scenario)?;
    let plan = planner::plan(workflow, cluster, &scenario.options, &Control::default())?;
    let workflows = std::slice::from_ref(workflow);
    let both = |run| {
        let fate = Fate::draw(workflows, cluster, scenario, plan.timing.makespan, run);
        let world = || World::new(workflows, cluster, &fate);
        Ok((service::replay(world(), scenario.options)?, dispatcher::replay(world())))
    };
    let runs: Result<Vec<_>, PlanError> = (0..scenario.runs).into_par_iter().map(both).collect();
    let (dagstow, dispatcher): (Vec<_>, Vec<_>) = runs?.into_iter().unzip();
    Ok(Comparison { dagstow: total(&dagstow), dispatcher: total(&dispatcher) })
}

fn total(runs: &[Tally]) -> Outcome {
    Outcome {
        makespans: runs.iter().map(|run| run.makespan).collect(),
        overflows: runs.iter().map(|run| run.overflows).sum(),
        reruns: runs.iter().map(|run| run.reruns).sum(),
        moves: runs.iter().map(|run| run.moves).sum(),
    }
}
