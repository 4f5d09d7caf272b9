//! A plan for what is left of a workflow, in terms of the whole workflow.

use std::collections::BTreeSet;

use super::residual::{LeftOut, Nodes, Residual};
use crate::live::state::{Name, Run, Snapshot, TaskState};
use crate::model::{Model, Plan, TaskId};
use crate::planner;

#[derive(Default)]
pub struct Proposal {
    /// Every task that had not ended, in order, except for those left out.
    pub steps: Vec<Step>,
    pub left_out: Vec<LeftOut>,
    pub makespan: f64,
    pub lower_bound: f64,
    /// Makespan over lower bound, if the workflow was planned in full.
    pub quality: Option<f64>,
    pub warnings: Vec<String>,
}

pub struct Step {
    pub task: TaskId,
    pub node: Name,
    pub waits: Box<[TaskId]>,
    pub start: f64,
    pub finish: f64,
}

impl Proposal {
    pub(super) fn new(run: &Run, residual: &Residual, plan: &Plan, in_full: Option<&Plan>) -> Self {
        Self {
            steps: steps(run, residual, plan),
            left_out: Vec::new(),
            makespan: plan.timing.makespan,
            lower_bound: plan.lower_bound,
            quality: in_full.map(|plan| (plan.timing.makespan / plan.lower_bound).max(1.0)),
            warnings: plan.warnings.clone(),
        }
    }
}

/// The plan that the rows describe, with waits and times that hold from `now` on.
///
/// Releases overtake the planned order, after which the planner's waits prove nothing. But the
/// engine keeps the pending tasks in an order that fits every node one by one, so there are others.
pub fn rederive(run: &Run, state: &Snapshot, now: f64) -> Option<Proposal> {
    let used: BTreeSet<_> = run.rows.iter().filter_map(|(_, row)| row.node.as_ref()).collect();
    let hosts = Nodes::new(run, state, used.into_iter().cloned());
    let left_out = hosts.left_out(run);
    let Some(residual) = Residual::new(run, state, hosts, &left_out, now).ok()? else {
        return Some(Proposal { left_out, ..Proposal::default() });
    };
    let cluster = residual.cluster(&BTreeSet::new(), false).ok()?;
    let problem = residual.problem(&cluster, Vec::new()).ok()?;
    let plan = planner::evaluate(&problem, Model::Task, residual.with_new_waits()?);
    let plan = plan.inspect_err(|violation| {
        tracing::error!(workflow = run.name(), %violation, "the verifier rejected derived waits");
    });
    Some(Proposal { left_out, ..Proposal::new(run, &residual, &plan.ok()?, None) })
}

fn steps(run: &Run, residual: &Residual, plan: &Plan) -> Vec<Step> {
    let (mapping, state) = (&plan.mapping, |here: TaskId| run.state(residual.original[here]));
    let is_started = |&here: &TaskId| state(here) != TaskState::Pending;
    let started_wait = residual.started.iter().any(|&(task, _)| !mapping.waits[task].is_empty());
    let waits = |here: TaskId| {
        let mut waits = mapping.waits[here].clone();
        // A block lines up its started tasks, but they wait for nothing: who follows them must.
        if started_wait {
            let mut ahead: Vec<_> =
                mapping.predecessors(residual.workflow.dag(), here).filter(is_started).collect();
            while let Some(task) = ahead.pop() {
                for on in &mapping.waits[task] {
                    if !waits.contains(on) {
                        waits.push(*on);
                        ahead.push(*on);
                    }
                }
            }
        }
        waits
            .into_iter()
            .filter(|&on| !state(on).is_over())
            .map(|on| residual.original[on])
            .collect()
    };
    let step = |&here: &TaskId| Step {
        task: residual.original[here],
        node: residual.hosts.names[mapping.node[here]].clone(),
        waits: if is_started(&here) { Box::default() } else { waits(here) },
        start: plan.timing.start[here],
        finish: plan.timing.finish[here],
    };
    mapping.order.iter().filter(|&&here| !state(here).is_over()).map(step).collect()
}
