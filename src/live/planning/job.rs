//! Planning for one workflow. A job owns all that it reads, so it needs no lock.

use std::collections::{BTreeMap, BTreeSet};

use super::occupancy::Occupancy;
use super::proposal::Proposal;
use super::residual::{Nodes, Residual};
use crate::live::cache::{Cache, Review};
use crate::live::request::Pace;
use crate::live::state::{Name, Run, Serial, Snapshot, TaskState};
use crate::model::{InputError, Model, NodeId, Plan, TaskId};
use crate::planner::{self, Control, Effort, Options, PlanError, Present, Problem};
use crate::shared::Shared;

/// How many times as long a follower of its plan may take, to have its nodes to itself.
const PRICE_OF_PRIVACY: f64 = 2.0;
/// The share of its time that a fresh plan must save over a mended one, in each model.
const TASK_MARGIN: f64 = 0.045;
const BLOCK_MARGIN: f64 = 0.1;
/// Advice is planned on at most this many nodes, or one for each task if that is more.
const ADVICE_NODES: usize = 128;

pub struct Job {
    pub run: Shared<Run>,
    pub state: Snapshot,
    pub now: f64,
    /// Set if a better plan may exist. The plan may be broken as well.
    pub review: Option<Review>,
    others: BTreeMap<Name, Occupancy>,
    /// Flapping nodes, which are used only if there is no plan without them.
    avoid: BTreeSet<Name>,
    min_gain: f64,
}

impl Job {
    /// Takes on the planning that a workflow is owed.
    pub fn begin(cache: &mut Cache, serial: Serial, now: f64) -> Self {
        let (review, run) = (cache.reviews.remove(&serial), cache.state.runs[&serial].clone());
        let nodes = cache.state.inventory.nodes.iter().take_while(|_| !run.is_placed_late());
        let occupied = nodes.filter(|(name, _)| cache.ledger.accounts.contains_key(*name));
        let others = occupied
            .map(|(name, node)| (name.clone(), Occupancy::of(cache, node, Some(serial), now)));
        Self {
            others: others.collect(),
            run,
            state: cache.state.clone(),
            now,
            review,
            avoid: cache.probation.keys().cloned().collect(),
            min_gain: cache.settings.min_gain,
        }
    }

    pub fn compute(&self, control: &Control) -> Result<Proposal, PlanError> {
        if self.state.inventory.nodes.is_empty() {
            return Err(InputError::NoNodes.into());
        }
        let hosts = Nodes::new(&self.run, &self.state, self.node_names());
        let left_out = hosts.left_out(&self.run);
        let proposal = match Residual::new(&self.run, &self.state, hosts, &left_out, self.now)? {
            Some(residual) => self.plan(&residual, control)?,
            None => Proposal::default(),
        };
        Ok(Proposal { left_out, ..proposal })
    }

    /// All nodes or, for advice on a large cluster, a part of it that differs from one workflow to
    /// the next, with the nodes that the workflow is on and one for each task that needs another.
    fn node_names(&self) -> BTreeSet<Name> {
        let (run, nodes) = (&self.run, &self.state.inventory.nodes);
        let wanted = ADVICE_NODES.max(run.count(TaskState::Pending));
        if !run.is_placed_late() || nodes.len() <= wanted {
            return nodes.keys().cloned().collect();
        }
        let first = run.serial as usize * ADVICE_NODES % nodes.len();
        let mut hosts: Vec<_> = nodes.iter().skip(first).chain(nodes.iter()).take(wanted).collect();
        for (task, row) in run.rows.iter().filter(|(_, row)| !row.state.is_over()) {
            hosts.extend(row.node.as_ref().and_then(|node| nodes.get_key_value(node)));
            if !hosts.iter().any(|(_, node)| run.suits(task, node)) {
                hosts.extend(nodes.iter().find(|(_, node)| run.suits(task, node)));
            }
        }
        hosts.into_iter().map(|(name, _)| name.clone()).collect()
    }

    fn plan(&self, residual: &Residual, control: &Control) -> Result<Proposal, PlanError> {
        let own: BTreeSet<_> = residual.node.iter().flatten().copied().collect();
        let foreign =
            || residual.hosts.names.iter_enumerated().filter(|(node, _)| !own.contains(node));
        let flapping = foreign().map(|(_, name)| name).filter(|&name| self.avoid.contains(name));
        let mut avoid: BTreeSet<_> = flapping.cloned().collect();
        let shared = match self.plan_without(&avoid, residual, control) {
            Err(PlanError::Impossible { .. } | PlanError::NotFound(_)) if !avoid.is_empty() => {
                return self.plan_without(&BTreeSet::new(), residual, control);
            }
            outcome => outcome?,
        };

        // A follower is safest on nodes of its own, and blocks are planned blind to others.
        let tolerance = match (self.run.head.pace, self.run.model()) {
            (Pace::Plan, _) => PRICE_OF_PRIVACY,
            (_, Model::Block) => 1.0,
            (_, Model::Task) => return Ok(shared),
        };
        let taken = |(node, name): (NodeId, &Name)| {
            let seconds = self.others.get(name)?.seconds(&residual.capacity(node));
            (seconds > 0.0).then(|| (name.clone(), seconds))
        };
        let taken: BTreeMap<_, _> = foreign().filter_map(taken).collect();
        let waits = shared.steps.iter().filter_map(|step| taken.get(&step.node).copied());
        let Some(wait) = waits.reduce(f64::max) else { return Ok(shared) };
        avoid.extend(taken.into_keys());
        match self.plan_without(&avoid, residual, control) {
            Ok(apart) if apart.makespan <= tolerance * (wait + shared.makespan) => Ok(apart),
            Err(error @ PlanError::Unsound(_)) => Err(error),
            _ => Ok(shared),
        }
    }

    fn plan_without(
        &self,
        avoid: &BTreeSet<Name>,
        residual: &Residual,
        control: &Control,
    ) -> Result<Proposal, PlanError> {
        let cluster = residual.cluster(avoid, true)?;
        let reserved = |(node, name)| {
            self.others.get::<Name>(name)?.reservation(node, &residual.capacity(node))
        };
        let reservations = residual.hosts.names.iter_enumerated().filter_map(reserved).collect();
        let problem = residual.problem(&cluster, reservations)?;
        let propose = |plan, in_full| Ok(Proposal::new(&self.run, residual, plan, in_full));
        let solve = || planner::solve(&problem, &self.options(), control);
        let mended = match (self.run.head.quality > 0.0)
            .then(|| self.mend(residual, &problem, control))
        {
            Some(Ok(mended)) => mended,
            Some(Err(error @ PlanError::Unsound(_))) => return Err(error),
            _ => return solve().map(|plan| Proposal::new(&self.run, residual, &plan, Some(&plan))),
        };
        let (gain, is_near) = match (&self.review, self.run.model()) {
            (Some(_), _) => {
                let to_beat = forecast(&problem, &mended) * (1.0 - self.min_gain);
                (self.min_gain, mended.lower_bound >= to_beat)
            }
            (None, Model::Task) => {
                let hope = mended.lower_bound * self.run.head.quality;
                (TASK_MARGIN, hope >= mended.timing.makespan * (1.0 - TASK_MARGIN))
            }
            // Block plans are too far from the bound for it to tell what a search would find.
            (None, Model::Block) => (BLOCK_MARGIN, residual.fits_in_place(&problem)),
        };
        if is_near {
            return propose(&mended, None);
        }
        let (to_beat, fresh) = (forecast(&problem, &mended) * (1.0 - gain), solve());
        match &fresh {
            Err(error @ (PlanError::Cancelled | PlanError::Unsound(_))) => Err(error.clone()),
            Ok(fresh) if forecast(&problem, fresh) < to_beat => propose(fresh, Some(fresh)),
            fresh => propose(&mended, fresh.as_ref().ok()),
        }
    }

    /// A thorough search is for a first plan only: later, tasks are waiting for the result.
    fn options(&self) -> Options {
        let (head, options) = (&self.run.head, self.run.spec.submission.options);
        let effort = match options.effort {
            Effort::Thorough if head.quality == 0.0 => Effort::Thorough,
            Effort::Fast => Effort::Fast,
            _ if head.begun || self.run.is_placed_late() => Effort::Fast,
            _ => Effort::Default,
        };
        Options { effort, ..options }
    }

    /// The plan as it stands if it still holds, or else the nearest one that does.
    fn mend(
        &self,
        residual: &Residual,
        problem: &Problem,
        control: &Control,
    ) -> Result<Plan, PlanError> {
        let run = &self.run;
        let verified = |mapping| planner::evaluate(problem, run.model(), mapping).ok();
        if residual.fits_in_place(problem)
            && !run.head.deviated
            && (run.head.pace == Pace::Plan || self.review.is_none())
            && let Some(plan) = residual.current(run).and_then(verified)
        {
            return Ok(plan);
        }
        match planner::reschedule(
            problem,
            &self.options(),
            &residual.order,
            &residual.node,
            control,
        ) {
            Err(error @ PlanError::NotFound(_)) => {
                residual.with_new_waits().and_then(verified).ok_or(error)
            }
            outcome => outcome,
        }
    }
}

/// When a plan would end beside the other workflows, which its own times leave out.
fn forecast(problem: &Problem, plan: &Plan) -> f64 {
    let (Present { started, reservations }, mapping) = (&problem.present, &plan.mapping);
    if reservations.is_empty() || plan.model == Model::Block {
        return plan.timing.makespan;
    }
    let mut taken = problem.cluster.per_node(None);
    for other in reservations {
        let left = &problem.cluster.node(other.node).capacity() - &other.amount;
        taken[other.node] = Some((left, other.finish));
    }
    let mut delay = problem.dag().per_task(None);
    started.iter().for_each(|&(task, _)| delay[task] = Some(0.0));
    let finish = |task: TaskId, delay: Option<f64>| plan.timing.finish[task] + delay.unwrap_or(0.0);
    for &task in &mapping.order {
        let in_the_way = taken[mapping.node[task]].as_ref();
        let in_the_way = in_the_way.filter(|(left, _)| !left.holds(&problem.workflow.demand(task)));
        let before = mapping.predecessors(problem.dag(), task).map(|on| finish(on, delay[on]));
        let start = before.fold(in_the_way.map_or(0.0, |&(_, finish)| finish), f64::max);
        delay[task].get_or_insert((start - plan.timing.start[task]).max(0.0));
    }
    delay.iter_enumerated().map(|(task, &delay)| finish(task, delay)).fold(0.0, f64::max)
}
