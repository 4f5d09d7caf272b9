//! The planner of the task model.
//!
//! 1. [`list`] schedules the tasks onto timelines of free cores and memory.
//! 2. [`improve`] reschedules backward and forward while the budget lasts.
//! 3. [`waits`] adds the `waitsFor` that keep the result safe under any runtimes.

mod arrival;
mod calendar;
mod homes;
mod improve;
mod list;
mod price;
mod priority;
mod schedule;
#[cfg(test)]
mod tests;
mod timeline;
mod waits;

use rayon::prelude::*;

use self::improve::Improver;
use self::list::{Failure, ListScheduler, Recipe};
use self::priority::Rule;
use self::schedule::Schedule;
use super::{Control, Effort, Options, PlanError, Problem, block, traversal};
use crate::model::{Mapping, NodeId, PerTask, TaskId};

/// Fixed, so that the result does not depend on the number of threads.
const SEARCHES: usize = 2;

pub fn plan(problem: &Problem, options: &Options, control: &Control) -> Result<Mapping, PlanError> {
    let tasks = problem.dag().task_count() as u64;
    let budget = options.effort.scale((tasks * 12_000).clamp(1_000_000, 50_000_000));
    let patience = patience(problem, budget);
    let mut scheduler = ListScheduler::new(problem, control, patience);
    let (first, guarded) =
        match first_schedule(problem, &mut scheduler, &Rule::Rank.priorities(problem), None) {
            Ok(found) => found,
            Err(Failure::Cancelled) => return Err(PlanError::Cancelled),
            Err(Failure::Stuck(task)) => {
                return fall_back_on_blocks(problem, options, control, task);
            }
        };
    if scheduler.steps() > budget {
        return Ok(waits::into_mapping(problem, first));
    }
    let searches = if options.effort == Effort::Thorough { 2 * SEARCHES } else { SEARCHES };
    let search = |index: usize| {
        let seed = options.seed.wrapping_mul(searches as u64).wrapping_add(index as u64);
        let rule = Rule::ALL[1 + index % (Rule::ALL.len() - 1)];
        Improver::new(problem, control, patience, seed, guarded).run(&first, &[rule], budget)
    };
    let results: Vec<_> = (0..searches).into_par_iter().map(search).collect();
    let best = results.into_iter().min_by(|a, b| a.makespan.total_cmp(&b.makespan));
    Ok(waits::into_mapping(problem, best.unwrap_or(first)))
}

/// One quick pass that takes the tasks in `order` and leaves each on its node in `keep`, wherever
/// that still works. The others go where they end first.
pub fn reschedule(
    problem: &Problem,
    order: &[TaskId],
    keep: &PerTask<Option<NodeId>>,
    control: &Control,
) -> Result<Mapping, PlanError> {
    let mut scheduler = ListScheduler::new(problem, control, patience(problem, 50_000_000));
    match first_schedule(problem, &mut scheduler, &priority::by_position(order), Some(keep)) {
        Ok((schedule, _)) => Ok(waits::into_mapping(problem, schedule)),
        Err(Failure::Cancelled) => Err(PlanError::Cancelled),
        Err(Failure::Stuck(task)) => Err(shut_out(problem, task)),
    }
}

fn patience(problem: &Problem, budget: u64) -> u64 {
    (budget / (8 * problem.dag().task_count() as u64)).max(128)
}

/// Gets more careful with held data until a pass succeeds. Also tells whether that took guards.
fn first_schedule(
    problem: &Problem,
    scheduler: &mut ListScheduler,
    priority: &PerTask<f64>,
    keep: Option<&PerTask<Option<NodeId>>>,
) -> Result<(Schedule, bool), Failure> {
    let plain = Recipe { keep, ..Recipe::forward(priority) };
    match scheduler.run(&plain) {
        Err(Failure::Stuck(_)) => {}
        outcome => return outcome.map(|schedule| (schedule, false)),
    }
    let guarded = scheduler.run(&Recipe { guarded: true, ..plain }).or_else(|_| {
        let frugal = priority::by_position(&traversal::low_memory_order(problem));
        scheduler.run(&Recipe { guarded: true, ..Recipe::forward(&frugal) })
    });
    guarded.map(|schedule| (schedule, true))
}

/// Every block plan is a task plan, and the block planner packs memory in quite another way.
fn fall_back_on_blocks(
    problem: &Problem,
    options: &Options,
    control: &Control,
    stuck: TaskId,
) -> Result<Mapping, PlanError> {
    if !problem.present.started.is_empty() {
        return Err(shut_out(problem, stuck));
    }
    match block::plan(problem, options, control) {
        Err(PlanError::NotFound(_)) => Err(shut_out(problem, stuck)),
        outcome => outcome.map(|blocks| blocks.into_mapping(problem)),
    }
}

fn shut_out(problem: &Problem, task: TaskId) -> PlanError {
    PlanError::NotFound(format!(
        "data held between tasks left no node with room for task {:?}; more nodes, more memory or disk storage would help",
        problem.workflow.task(task).id
    ))
}
