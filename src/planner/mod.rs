//! Pure functions from a workflow and a cluster to a verified plan.
//!
//! Each planner returns a [`Mapping`]; [`evaluate`] proves it safe and derives the rest of the
//! [`Plan`]. Searches count steps rather than seconds, so the same seed gives the same plan under any
//! load and thread count, unless a deadline cuts them short.

mod ancestry;
mod block;
mod bound;
mod control;
mod critical_path;
mod direction;
mod eligibility;
mod error;
mod explanation;
#[cfg(test)]
mod optimum;
mod options;
mod paper;
mod partition;
mod problem;
mod projection;
mod quotient;
mod renumber;
mod task;
#[cfg(test)]
pub mod testing;
#[cfg(test)]
mod tests;
mod timing;
mod traversal;
mod unfit;
mod verify;
mod violation;
mod waits;

pub use control::Control;
pub use critical_path::critical_path;
pub use error::PlanError;
pub use explanation::{Alternative, Explanation};
pub use options::{Algorithm, Effort, Options};
pub use problem::{Present, Problem, Reservation};
pub use unfit::why_no_node_fits;
pub use violation::Violation;
pub use waits::derive_waits;

use self::renumber::Renumbered;
pub use crate::model::node_loads;
use crate::model::{Cluster, Mapping, Model, NodeId, PerTask, Plan, TaskId, Workflow};

/// Plans `workflow` on an idle `cluster`.
pub fn plan(
    workflow: &Workflow,
    cluster: &Cluster,
    options: &Options,
    control: &Control,
) -> Result<Plan, PlanError> {
    let solve = |workflow| solve(&Problem::new(workflow, cluster)?, options, control);
    match (options.effective_model() == Model::Task).then(|| Renumbered::of(workflow)).flatten() {
        Some(ref renumbered) => solve(&renumbered.workflow).map(|plan| renumbered.restore(plan)),
        None => solve(workflow),
    }
}

/// Plans a problem that may have tasks under way.
pub fn solve(problem: &Problem, options: &Options, control: &Control) -> Result<Plan, PlanError> {
    let model = options.effective_model();
    let mapping = match (options.algorithm, model) {
        (Algorithm::Auto, Model::Task) => task::plan(problem, options, control)?,
        (Algorithm::Auto, Model::Block) => {
            block::plan(problem, options, control)?.into_mapping(problem)
        }
        (Algorithm::DagHetPart, _) => {
            paper::daghetpart(problem, options.seed, control)?.into_mapping(problem)
        }
        (Algorithm::DagHetMem, _) => paper::daghetmem(problem, control)?.into_mapping(problem),
    };
    conclude(problem, model, mapping, control)
}

/// Mends an earlier plan, much faster than [`solve`] and with few moves. `order` lists every task
/// by its earlier start, and tasks stay on their node in `keep` wherever that still works.
pub fn reschedule(
    problem: &Problem,
    options: &Options,
    order: &[TaskId],
    keep: &PerTask<Option<NodeId>>,
    control: &Control,
) -> Result<Plan, PlanError> {
    let model = options.effective_model();
    let mapping = match model {
        Model::Task => task::reschedule(problem, order, keep, control)?,
        Model::Block => {
            block::reschedule(problem, options, order, keep, control)?.into_mapping(problem)
        }
    };
    conclude(problem, model, mapping, control)
}

fn conclude(
    problem: &Problem,
    model: Model,
    mapping: Mapping,
    control: &Control,
) -> Result<Plan, PlanError> {
    control.proceed()?;
    let mut plan = evaluate(problem, model, mapping).map_err(PlanError::Unsound)?;
    if control.was_cut_short() {
        plan.warnings
            .push("the time budget ran out; this is the best plan found until then".to_owned());
    }
    Ok(plan)
}

/// Verifies a mapping from anywhere, and works out its times, loads and lower bound.
pub fn evaluate(problem: &Problem, model: Model, mapping: Mapping) -> Result<Plan, Violation> {
    verify::verify(problem, model, &mapping)?;
    let timing = match model {
        Model::Task => timing::of_tasks(problem, &mapping),
        Model::Block => timing::of_blocks(problem, &mapping)?,
    };
    let critical_path = critical_path(problem.workflow, problem.cluster, &mapping, &timing);
    let loads = node_loads(problem.workflow, problem.cluster, model, &mapping, &timing);
    // Rounding can lift a tight bound a hair above the makespan.
    let lower_bound = problem.lower_bound().min(timing.makespan);
    Ok(Plan { model, mapping, timing, lower_bound, critical_path, loads, warnings: Vec::new() })
}
