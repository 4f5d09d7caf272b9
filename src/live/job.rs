//! Planning for one workflow. A job owns all that it reads, so it needs no lock.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::ledger::Room;
use super::residual::Residual;
use super::state::Inventory;
use super::{Name, Pace, Run, TaskState, waits};
use crate::model::{Model, NodeId, PerNode, Plan, Resources, TaskId};
use crate::planner::{self, Control, Effort, Options, PlanError, Present, Problem, Reservation};

/// How many times as long a follower of its plan may take, to have its nodes to itself.
const PRICE_OF_PRIVACY: f64 = 2.0;
/// The share of its time that a fresh plan must save over a mended one, in each model.
const TASK_MARGIN: f64 = 0.045;
const BLOCK_MARGIN: f64 = 0.1;

/// What the other workflows want of one node, summed up so that their number does not matter.
#[derive(Debug, Clone, Copy, Default)]
pub struct Crowd {
    /// What their tasks in flight take up, and for how long on average.
    pub used: Room,
    pub used_seconds: f64,
    /// How long their pending tasks would fill the whole node.
    pub backlog_seconds: f64,
}

impl Crowd {
    /// How long all of it would fill the `whole` node.
    pub fn seconds(&self, whole: Room) -> f64 {
        self.used_seconds * share(self.used, whole) + self.backlog_seconds
    }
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
        let own: BTreeSet<_> = residual.node.iter().flatten().copied().collect();
        let foreign = || residual.names.iter_enumerated().filter(|(node, _)| !own.contains(node));
        let mut avoid: BTreeSet<_> = foreign()
            .map(|(_, name)| name)
            .filter(|&name| self.avoid.contains(name))
            .cloned()
            .collect();
        let shared = match self.compute_without(&avoid, &residual, control) {
            Err(PlanError::Impossible { .. } | PlanError::NotFound(_)) if !avoid.is_empty() => {
                return self.compute_without(&BTreeSet::new(), &residual, control);
            }
            outcome => outcome?,
        };

        // Only releases keep workflows apart on a node, and blocks are planned blind to others.
        let tolerance = match (self.run.head.pace, self.run.model()) {
            (Pace::Plan, _) => PRICE_OF_PRIVACY,
            (_, Model::Block) => 1.0,
            (_, Model::Task) => return Ok(shared),
        };
        let taken = |(node, name): (NodeId, &Name)| {
            let seconds = self.crowds[node].seconds(residual.capacity(node));
            (seconds > 0.0).then(|| (name.clone(), seconds))
        };
        let taken: BTreeMap<_, _> = foreign().filter_map(taken).collect();
        let waits = shared.steps.iter().filter_map(|step| taken.get(&step.node).copied());
        let Some(wait) = waits.reduce(f64::max) else { return Ok(shared) };
        avoid.extend(taken.into_keys());
        Ok(match self.compute_without(&avoid, &residual, control) {
            Ok(apart) if apart.makespan <= tolerance * (wait + shared.makespan) => apart,
            _ => shared,
        })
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
        let (gain, is_near) = match (head.agenda.review, self.run.model()) {
            (true, _) => {
                let to_beat = self.forecast(&problem, &mended) * (1.0 - self.min_gain);
                (self.min_gain, mended.lower_bound >= to_beat)
            }
            (false, Model::Task) => {
                let hope = mended.lower_bound * head.quality;
                (TASK_MARGIN, hope >= mended.timing.makespan * (1.0 - TASK_MARGIN))
            }
            // Block plans are too far from the bound for it to tell what a search would find.
            (false, Model::Block) => (BLOCK_MARGIN, residual.fits_in_place(&problem)),
        };
        if is_near {
            return Ok(self.propose(residual, &mended, None));
        }
        let to_beat = self.forecast(&problem, &mended) * (1.0 - gain);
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
        if residual.fits_in_place(problem)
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
                amount: Resources {
                    cores: room.cores.min(whole.cores),
                    ..Resources::of_memory(room.memory.min(whole.memory))
                },
            })
        };
        let both = |(node, crowd): (NodeId, &Crowd)| {
            let whole = residual.capacity(node);
            match crowd.backlog_seconds > 0.0 {
                true => reserve(node, 0.0, crowd.seconds(whole), whole),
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
            let node = problem.cluster.node(mapping.node[task]);
            let in_the_way = taken[mapping.node[task]].filter(|other| {
                !(&node.capacity() - &other.amount).holds(&problem.workflow.demand(task))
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
    let (mapping, state) = (&plan.mapping, |here: TaskId| run.rows[residual.original[here]].state);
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
        node: residual.names[mapping.node[here]].clone(),
        waits: if is_started(&here) { Box::default() } else { waits(here) },
        start: plan.timing.start[here],
        finish: plan.timing.finish[here],
    };
    mapping.order.iter().filter(|&&here| !state(here).is_over()).map(step).collect()
}
