//! The planner of the block model.
//!
//! Blocks that depend on each other run one after another, so a good plan is a few stages, each
//! with many blocks side by side.
//!
//! 1. [`levels`] and [`growth`] propose stages, which fall into independent [`pieces`].
//! 2. [`allot`] shares the nodes among the stages, and [`deal`] gives each node its pieces.
//! 3. [`refine`] forgets the stages and moves tasks to shorten a [`soft`] makespan.

mod allot;
mod candidate;
mod deal;
mod estimate;
mod group;
mod growth;
mod levels;
mod memory;
mod mend;
mod pieces;
mod refine;
mod shortlist;
mod soft;
mod starts;
#[cfg(test)]
mod tests;

use rayon::prelude::*;

use self::candidate::Candidate;
use self::refine::Refiner;
use self::shortlist::Shortlist;
use self::starts::is_cramped;
use super::direction::Direction;
use super::quotient::Blocks;
use super::{Control, Effort, Options, PlanError, Problem, paper, traversal};
use crate::model::{NodeId, PerTask, TaskId};

/// A round of the race: how many candidates are refined, and each one's share of the budget.
const ROUNDS: [(usize, f64); 2] = [(4, 0.1), (2, 0.5)];
/// Refinement rarely makes up for more than this.
const OUT_OF_THE_RACE: f64 = 1.5;

pub fn plan(problem: &Problem, options: &Options, control: &Control) -> Result<Blocks, PlanError> {
    let Some(shortlist) = Shortlist::of(problem) else {
        return search(problem, options, control);
    };
    match search(&shortlist.problem(problem)?, options, control) {
        Err(PlanError::NotFound(_)) => paper::daghetmem(problem, control),
        outcome => outcome.map(|blocks| shortlist.widen(blocks)),
    }
}

/// Finds blocks for the tasks that lost theirs and moves no others, or else plans afresh.
pub fn reschedule(
    problem: &Problem,
    options: &Options,
    order: &[TaskId],
    keep: &PerTask<Option<NodeId>>,
    control: &Control,
) -> Result<Blocks, PlanError> {
    let mended =
        Shortlist::of(problem).is_none().then(|| mend::mend(problem, order, keep, control));
    mended.flatten().map_or_else(|| plan(problem, options, control), Ok)
}

fn search(problem: &Problem, options: &Options, control: &Control) -> Result<Blocks, PlanError> {
    let tasks = problem.dag().task_count() as u64;
    // Each of two threads spends this much.
    let budget =
        options.effort.scale((tasks * 18_000).clamp(2_000_000, 700_000_000).max(tasks * 2_000));
    let baseline = paper::daghetmem(problem, control);
    let order = baseline
        .as_ref()
        .map_or_else(|_| traversal::low_memory_order(problem), |blocks| blocks.order.clone());
    let mut judge = Refiner::new(problem, control);
    let baseline = baseline.ok().and_then(|blocks| judge.assess(blocks));
    let baseline_makespan = baseline.as_ref().map_or(f64::INFINITY, |baseline| baseline.makespan);

    let mut candidates = Vec::from_iter(baseline);
    if baseline_makespan > problem.lower_bound() * (1.0 + 1e-9)
        && (candidates.is_empty() || !control.should_stop())
    {
        control.report("looking for stages", 0.0);
        let explore = |direction| {
            starts::search(
                problem,
                control,
                &order,
                direction,
                budget / 4,
                &mut options.rng(direction as usize),
            )
        };
        let (forward, backward) =
            rayon::join(|| explore(Direction::Forward), || explore(Direction::Backward));
        candidates.extend(forward.into_iter().chain(backward));
    }
    let mut best = race(problem, options, control, candidates, budget);
    if is_worth_partitioning(problem, options, best.as_ref(), baseline_makespan)
        && (best.is_none() || !control.should_stop())
    {
        let rival = paper::daghetpart(problem, options.seed, control)
            .ok()
            .and_then(|blocks| judge.assess(blocks));
        let rival = race(problem, options, control, Vec::from_iter(rival), budget / 2);
        best = best.into_iter().chain(rival).min_by(|a, b| a.makespan.total_cmp(&b.makespan));
    }
    control.proceed()?;
    best.map(|best| best.blocks).ok_or_else(|| {
        let advice = "more nodes, more memory or the task model would help";
        PlanError::NotFound(format!(
            "no way was found to cut the workflow into one block per node that fits; {advice}"
        ))
    })
}

/// DagHetPart takes several times as long as the whole search, and is seen to win only where
/// memory is so short, or the graph so tangled, that stages gain little over DagHetMem.
fn is_worth_partitioning(
    problem: &Problem,
    options: &Options,
    best: Option<&Candidate>,
    baseline_makespan: f64,
) -> bool {
    let Some(best) = best else { return true };
    let is_hard = best.makespan * 2.5 > baseline_makespan || baseline_makespan.is_infinite();
    best.makespan > problem.lower_bound() * (1.0 + 1e-9)
        && match options.effort {
            Effort::Fast => false,
            Effort::Default => {
                is_hard && (problem.dag().task_count() <= 2000 || is_cramped(problem))
            }
            Effort::Thorough => true,
        }
}

/// Refines the best few a little, and the best of those a lot.
fn race(
    problem: &Problem,
    options: &Options,
    control: &Control,
    mut field: Vec<Candidate>,
    budget: u64,
) -> Option<Candidate> {
    let mut done = 0.25;
    for (round, (width, share)) in ROUNDS.into_iter().enumerate() {
        field.sort_by(|a, b| a.makespan.total_cmp(&b.makespan));
        field.dedup_by_key(|candidate| candidate.makespan);
        let leader = field.first()?.makespan;
        field.retain(|candidate| candidate.makespan <= leader * OUT_OF_THE_RACE);
        // Spare places go to copies, which chance soon sets apart.
        field = field.iter().cycle().take(width).cloned().collect();
        let span = share * width as f64 / 2.0;
        field.par_iter_mut().enumerate().for_each(|(place, candidate)| {
            let report = |spent: f64| {
                if place == 0 {
                    control.report("refining blocks", done + spent * span)
                }
            };
            let rng = &mut options.rng(8 * (round + 1) + place);
            Refiner::new(problem, control).improve(
                candidate,
                (budget as f64 * share) as u64,
                rng,
                report,
            );
        });
        done += span;
    }
    field.into_iter().min_by(|a, b| a.makespan.total_cmp(&b.makespan))
}
