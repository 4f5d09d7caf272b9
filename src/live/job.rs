//! Planning for one workflow. A job owns all that it reads, so it needs no lock.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::ledger::Room;
use super::residual::Residual;
use super::state::Inventory;
use super::{Name, Pace, Run, TaskState, waits};
use crate::model::{Cores, Model, NodeId, PerNode, Plan, TaskId};
use crate::planner::{self, Control, Effort, Options, PlanError, Present, Problem, Reservation};

/// What the other workflows want of one node, summed up so that their number does not matter.
#[derive(Debug, Clone, Copy, Default)]
pub struct Crowd {
    /// What their tasks in flight take up, and for how long on average.
    pub used: Room,
    pub used_seconds: f64,
    /// How long their pending tasks would fill the whole node.
    pub backlog_seconds: f64,
}

pub struct Job {
    pub run: Arc<Run>,
    pub inventory: Arc<Inventory>,
    pub now: f64,
    pub crowds: PerNode<Crowd>,
    /// Flapping nodes, which are used only if there is no plan without them.
    pub avoid: BTreeSet<Name>,
    pub min_gain: f64,
}

/// A plan for what was left of a workflow.
pub struct Proposal {
    /// Every task that had not ended, in order.
    pub steps: Vec<Step>,
    pub makespan: f64,
    pub lower_bound: f64,
    /// Set if the workflow was planned in full.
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

impl Job {
    pub fn compute(&self, control: &Control) -> Result<Proposal, PlanError> {
        let residual = Residual::new(&self.run, &self.inventory, self.now)?;
        let mut unused = self.avoid.clone();
        for &node in residual.node.iter().flatten() {
            unused.remove(&residual.names[node]);
        }
        match self.compute_without(&unused, &residual, control) {
            Err(PlanError::Impossible { .. } | PlanError::NotFound(_)) if !unused.is_empty() => {
                self.compute_without(&BTreeSet::new(), &residual, control)
            }
            outcome => outcome,
        }
    }

    fn compute_without(
        &self,
        avoid: &BTreeSet<Name>,
        residual: &Residual,
        control: &Control,
    ) -> Result<Proposal, PlanError> {
        let cluster = residual.cluster(&self.inventory, avoid, true)?;
        let problem = residual.problem(&cluster, self.reservations(residual))?;
        let (head, options) = (&self.run.head, self.run.spec.submission.options);
        let mended = (head.quality > 0.0).then(|| self.mend(residual, &problem, control));
        let Some(Ok(mended)) = mended else {
            let plan = planner::solve(&problem, &options, control)?;
            return Ok(self.propose(residual, &plan, Some(&plan)));
        };
        let gain = match head.agenda.review {
            true => self.min_gain,
            false if self.run.model() == Model::Block => 0.13,
            false => 0.04,
        };
        let to_beat = self.forecast(&problem, &mended) * (1.0 - gain);
        let hope = if head.agenda.review { 1.0 } else { head.quality };
        let is_near = match head.agenda.review {
            true => mended.lower_bound >= to_beat,
            false => mended.lower_bound * hope >= mended.timing.makespan * (1.0 - gain),
        };
        if is_near {
            return Ok(self.propose(residual, &mended, None));
        }
        let effort = if head.begun { Effort::Fast } else { options.effort };
        match planner::solve(&problem, &Options { effort, ..options }, control) {
            Err(PlanError::Cancelled) => Err(PlanError::Cancelled),
            Ok(fresh) if self.forecast(&problem, &fresh) < to_beat => {
                Ok(self.propose(residual, &fresh, Some(&fresh)))
            }
            fresh => Ok(self.propose(residual, &mended, fresh.ok().as_ref())),
        }
    }

    /// The plan as it stands if it still holds, or else the nearest one that does.
    fn mend(
        &self,
        residual: &Residual,
        problem: &Problem,
        control: &Control,
    ) -> Result<Plan, PlanError> {
        let (run, options) = (&self.run, &self.run.spec.submission.options);
        let verified = |mapping| planner::evaluate(problem, run.model(), mapping).ok();
        let may_hold = residual
            .node
            .iter_enumerated()
            .all(|(task, node)| node.is_some_and(|node| problem.fits(task, node)));
        if may_hold
            && !run.head.deviated
            && (run.head.pace == Pace::Plan || !run.head.agenda.review)
            && let Some(plan) = residual.current(run).and_then(verified)
        {
            return Ok(plan);
        }
        planner::reschedule(problem, options, &residual.order, &residual.node, control)
            .or_else(|error| waits::derive(residual, problem).and_then(verified).ok_or(error))
    }

    fn reservations(&self, residual: &Residual) -> Vec<Reservation> {
        let reserve = |node: NodeId, start: f64, seconds: f64, room: Room| {
            let whole = residual.capacity(node);
            (seconds > 0.0).then(|| Reservation {
                node,
                start,
                finish: start + seconds,
                memory: room.memory.min(whole.memory) as u64,
                cores: Cores::from_nanos(room.cores.min(whole.cores) as u64),
            })
        };
        let both = |(node, crowd): (NodeId, &Crowd)| {
            let busy = crowd.used_seconds * share(crowd.used, residual.capacity(node));
            match crowd.backlog_seconds > 0.0 {
                true => reserve(node, 0.0, busy + crowd.backlog_seconds, residual.capacity(node)),
                false => reserve(node, 0.0, crowd.used_seconds, crowd.used),
            }
        };
        self.crowds.iter_enumerated().filter_map(both).collect()
    }

    /// When a plan would end beside the other workflows, which its own times leave out.
    fn forecast(&self, problem: &Problem, plan: &Plan) -> f64 {
        let (Present { started, reservations }, mapping) = (&problem.present, &plan.mapping);
        if reservations.is_empty() || plan.model == Model::Block {
            return plan.timing.makespan;
        }
        let mut taken = problem.cluster.per_node(None);
        reservations.iter().for_each(|other| taken[other.node] = Some(other));
        let mut delay = problem.dag().per_task(None);
        started.iter().for_each(|&(task, _)| delay[task] = Some(0.0));
        let finish =
            |task: TaskId, delay: Option<f64>| plan.timing.finish[task] + delay.unwrap_or(0.0);
        for &task in &mapping.order {
            let (node, spec) =
                (problem.cluster.node(mapping.node[task]), problem.workflow.task(task));
            let in_the_way = taken[mapping.node[task]].filter(|other| {
                other.memory + problem.need(task) > node.memory
                    || other.cores.nanos() + spec.cores.nanos() > node.cores.nanos()
            });
            let before = mapping.predecessors(problem.dag(), task).map(|on| finish(on, delay[on]));
            let start = before.fold(in_the_way.map_or(0.0, |other| other.finish), f64::max);
            delay[task].get_or_insert((start - plan.timing.start[task]).max(0.0));
        }
        delay.iter_enumerated().map(|(task, &delay)| finish(task, delay)).fold(0.0, f64::max)
    }

    fn propose(&self, residual: &Residual, plan: &Plan, in_full: Option<&Plan>) -> Proposal {
        let quality = |plan: &Plan| (plan.timing.makespan / plan.lower_bound).max(1.0);
        Proposal {
            steps: steps(&self.run, residual, plan),
            makespan: plan.timing.makespan,
            lower_bound: plan.lower_bound,
            quality: in_full.map(quality),
            warnings: plan.warnings.clone(),
        }
    }
}

/// The larger of the shares that `part` takes of the memory and of the cores of `whole`.
pub fn share(part: Room, whole: Room) -> f64 {
    let of = |part: i128, whole: i128| part as f64 / whole.max(1) as f64;
    of(part.memory, whole.memory).max(of(part.cores, whole.cores))
}

/// A plan for `residual`, in terms of the whole workflow.
pub fn steps(run: &Run, residual: &Residual, plan: &Plan) -> Vec<Step> {
    let is_open = |&task: &TaskId| !run.rows[task].state.is_over();
    let step = |&here: &TaskId| {
        let task = Some(residual.original[here]).filter(is_open)?;
        let waits = plan.mapping.waits[here].iter().map(|&on| residual.original[on]);
        let is_pending = run.rows[task].state == TaskState::Pending;
        Some(Step {
            task,
            node: residual.names[plan.mapping.node[here]].clone(),
            waits: waits.filter(|on| is_pending && is_open(on)).collect(),
            start: plan.timing.start[here],
            finish: plan.timing.finish[here],
        })
    };
    plan.mapping.order.iter().filter_map(step).collect()
}
