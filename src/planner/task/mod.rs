//! The planner of the task model.
//!
//! 1. [`list`] schedules the tasks onto timelines of free resources.
//! 2. [`improve`] reschedules backward and forward while the budget lasts.
//! 3. [`derive_waits`] adds the `waitsFor` that keep the result safe under any runtimes.

mod arrival;
mod bounds;
mod calendar;
mod classes;
mod free;
mod headroom;
mod homes;
mod improve;
mod list;
mod price;
mod priority;
mod ready;
mod recipe;
mod schedule;
#[cfg(test)]
mod tests;
mod timeline;

use rayon::prelude::*;

use self::classes::SizeClasses;
use self::improve::Improver;
use self::list::{Failure, ListScheduler};
use self::priority::Rule;
use self::recipe::{HomePolicy, Recipe};
use self::schedule::Schedule;
use super::{Control, Effort, Options, PlanError, Problem, block, derive_waits, traversal};
use crate::model::{Mapping, NodeId, PerTask, TaskId};

/// The steps that each search gets for a large workflow at the default effort.
const FULL_BUDGET: u64 = 70_000_000;

pub fn plan(problem: &Problem, options: &Options, control: &Control) -> Result<Mapping, PlanError> {
    let tasks = problem.dag().task_count() as u64;
    let budget = options.effort.scale((tasks * 25_000).clamp(2_000_000, FULL_BUDGET));
    let patience = patience(problem, budget);
    let classes = &SizeClasses::new(problem);
    let mut scheduler = ListScheduler::new(problem, classes, control, patience);
    let rank = Rule::Rank.priorities(problem);
    let (mut first, homes) = match first_schedule(problem, &mut scheduler, Recipe::forward(&rank)) {
        Ok(found) => found,
        Err(Failure::Cancelled) => return Err(PlanError::Cancelled),
        Err(Failure::Stuck(task)) => return fall_back_on_blocks(problem, options, control, task),
    };
    let goal = goal(problem, options.effort);
    let pass_steps = scheduler.steps();
    // Two more passes keep room for the tasks that are hardest to place, or let them go first.
    if classes.headroom.is_some() && first.makespan > goal {
        let share = Rule::DominantShare.priorities(problem);
        for (priority, keeps_headroom) in [(&rank, true), (&share, false)] {
            if first.makespan <= goal || control.should_stop() {
                break;
            }
            let rival =
                scheduler.run(&Recipe { homes, keeps_headroom, ..Recipe::forward(priority) });
            first = rival.ok().filter(|rival| rival.makespan <= first.makespan).unwrap_or(first);
        }
    }
    let budget = budget.saturating_sub((scheduler.steps() - pass_steps) / 2);
    // The number of searches is fixed, so that the result does not depend on the number of threads.
    let searches = if pass_steps > budget || first.makespan <= goal {
        0
    } else if options.effort == Effort::Thorough {
        4
    } else {
        2
    };
    let search = |index: usize| {
        let scheduler = ListScheduler::new(problem, classes, control, patience);
        let improver = Improver {
            problem,
            control,
            scheduler,
            rng: options.rng(index),
            policies: [homes; 2],
            has_headroom: classes.headroom.is_some(),
            budget,
            goal,
        };
        let report = |spent| {
            if index == 0 {
                control.report("improving the plan", spent)
            }
        };
        improver.run(&first, [Rule::CriticalPath, Rule::Bulk][index % 2], report)
    };
    let results: Vec<_> = (0..searches).into_par_iter().map(search).collect();
    let best = results.into_iter().min_by(|a, b| a.makespan.total_cmp(&b.makespan));
    into_mapping(problem, &best.unwrap_or(first))
}

/// One quick pass that takes the tasks in `order` and leaves each on its node in `keep`, wherever
/// that still works. The others go where they end first.
pub fn reschedule(
    problem: &Problem,
    order: &[TaskId],
    keep: &PerTask<Option<NodeId>>,
    control: &Control,
) -> Result<Mapping, PlanError> {
    let classes = &SizeClasses::new(problem);
    let mut scheduler =
        ListScheduler::new(problem, classes, control, patience(problem, FULL_BUDGET));
    match first_schedule(
        problem,
        &mut scheduler,
        Recipe { keep: Some(keep), ..Recipe::forward(&priority::by_position(order)) },
    ) {
        Ok((schedule, _)) => into_mapping(problem, &schedule),
        Err(Failure::Cancelled) => Err(PlanError::Cancelled),
        Err(Failure::Stuck(task)) => Err(shut_out(problem, task)),
    }
}

fn into_mapping(problem: &Problem, schedule: &Schedule) -> Result<Mapping, PlanError> {
    let order = schedule.order(&problem.present.started);
    derive_waits(problem, &order, &schedule.node)
        .ok_or_else(|| PlanError::NotFound("data held for later tasks overfills a node".to_owned()))
}

/// Near enough to the lower bound. The larger the workflow, the more a last fraction costs.
fn goal(problem: &Problem, effort: Effort) -> f64 {
    let tasks = if effort == Effort::Thorough { 0.0 } else { problem.dag().task_count() as f64 };
    problem.lower_bound() * (1.0 + (tasks / 30_000.0).powi(2).clamp(0.02, 1.0) * 0.005) + 1e-9
}

fn patience(problem: &Problem, budget: u64) -> u64 {
    (budget / (16 * problem.dag().task_count() as u64)).max(128)
}

/// Gets more careful with held data until a pass succeeds, and tells which policy that took.
fn first_schedule(
    problem: &Problem,
    scheduler: &mut ListScheduler,
    recipe: Recipe,
) -> Result<(Schedule, HomePolicy), Failure> {
    let mut with = |homes, recipe: &Recipe| {
        scheduler.run(&Recipe { homes, ..*recipe }).map(|schedule| (schedule, homes))
    };
    if let homeless @ (Ok(_) | Err(Failure::Cancelled)) = with(HomePolicy::None, &recipe) {
        return homeless;
    }
    let mut with_either = |recipe: &Recipe| match (
        with(HomePolicy::Spread, recipe),
        with(HomePolicy::Gathered, recipe),
    ) {
        (Ok(spread), Ok(gathered)) if gathered.0.makespan < spread.0.makespan => Ok(gathered),
        (spread, gathered) => spread.or(gathered),
    };
    with_either(&recipe).or_else(|_| {
        with_either(&Recipe::forward(&priority::by_position(&traversal::low_memory_order(problem))))
    })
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
