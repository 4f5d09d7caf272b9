//! Replays a workflow in virtual time, with wrong estimates and failing nodes.
//!
//! The live engine and two plain dispatchers each drive a [`World`] that has the same [`Fate`]. The
//! world keeps its own account of the nodes, so an overflow shows whatever a scheduler believes.

mod dispatcher;
mod fate;
mod scenario;
mod service;
#[cfg(test)]
mod tests;
mod world;

use rayon::prelude::*;

use self::dispatcher::Dispatcher;
use self::fate::Fate;
pub use self::scenario::{Hidden, Scenario};
use self::world::{Tally, World};
use crate::model::{Cluster, Workflow};
use crate::planner::{self, Control, PlanError};

#[derive(Debug, Clone, PartialEq)]
pub struct Comparison {
    pub dagstow: Outcome,
    /// First come, first served, onto the least allocated node.
    pub dispatcher: Outcome,
    /// The longest path first, onto the fastest node with room.
    pub informed: Outcome,
}

/// How one scheduler fared. The counts are totals over all runs.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Outcome {
    /// Seconds, one for each run.
    pub makespans: Vec<f64>,
    /// Starts that took a node past any of its resources.
    pub overflows: u64,
    /// Starts of tasks that had been started before.
    pub reruns: u64,
    /// Changes of a task's planned node.
    pub moves: u64,
}

/// Runs all three schedulers through the same noise and failures.
pub fn compare(
    workflow: &Workflow,
    cluster: &Cluster,
    scenario: &Scenario,
) -> Result<Comparison, PlanError> {
    fate::check(scenario)?;
    let plan = planner::plan(workflow, cluster, &scenario.options, &Control::default())?;
    let workflows = std::slice::from_ref(workflow);
    let all = |run| {
        let fate = Fate::draw(workflows, cluster, scenario, plan.timing.makespan, run);
        let world = || World::new(workflows, cluster, &fate);
        let dagstow = service::replay(world(), scenario.options, scenario.hidden)?;
        Ok([dagstow, Dispatcher::Blind.replay(world()), Dispatcher::Informed.replay(world())])
    };
    let runs: Vec<_> =
        (0..scenario.runs).into_par_iter().map(all).collect::<Result<_, PlanError>>()?;
    let [dagstow, dispatcher, informed] =
        [0, 1, 2].map(|at| total(&runs.iter().map(|run| run[at]).collect::<Vec<_>>()));
    Ok(Comparison { dagstow, dispatcher, informed })
}

fn total(runs: &[Tally]) -> Outcome {
    Outcome {
        makespans: runs.iter().map(|run| run.makespan).collect(),
        overflows: runs.iter().map(|run| run.overflows).sum(),
        reruns: runs.iter().map(|run| run.reruns).sum(),
        moves: runs.iter().map(|run| run.moves).sum(),
    }
}
