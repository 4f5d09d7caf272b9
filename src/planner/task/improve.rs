//! Randomised forward-backward improvement.
//!
//! Scheduling from the end, in the order that tasks finished, pushes each as late as it can go and
//! closes gaps; scheduling forward again in the resulting order closes more. Each pass also frees
//! some tasks to change node, may shake the order, and may charge [`Prices`].

use rand::RngExt;
use rand_pcg::Pcg64Mcg;

use super::list::ListScheduler;
use super::price::Prices;
use super::priority::Rule;
use super::recipe::{HomePolicy, Recipe};
use super::schedule::Schedule;
use crate::model::{PerTask, Storage};
use crate::planner::direction::Direction;
use crate::planner::{Control, Problem};

/// How much worse than the best a schedule may be, at first, and still be worked on.
const TOLERANCE: f64 = 0.004;

/// One search, independent of all others.
pub struct Improver<'a> {
    pub problem: &'a Problem<'a>,
    pub control: &'a Control,
    pub scheduler: ListScheduler<'a>,
    pub rng: Pcg64Mcg,
    /// The policy of the last pass that succeeded, going forward and going backward.
    pub policies: [HomePolicy; 2],
    pub has_headroom: bool,
    pub budget: u64,
    /// A plan this short is not worth improving.
    pub goal: f64,
}

impl Improver<'_> {
    /// Tries `rule` afresh, then improves the better schedule until the budget is spent.
    pub fn run(mut self, first: &Schedule, rule: Rule, report: impl Fn(f64)) -> Schedule {
        let mut best = first.clone();
        if !self.is_done(&best, 1) {
            let fresh = self.pass(Recipe::forward(&rule.priorities(self.problem)));
            best = fresh.filter(|fresh| fresh.makespan < best.makespan).unwrap_or(best);
        }
        let mut current = best.clone();
        let round_steps = self.scheduler.steps();
        while !self.is_done(&best, round_steps) {
            let spent = self.scheduler.steps() as f64 / self.budget as f64;
            report(spent);
            let mirrored = self.mirror(&current, Direction::Backward);
            let Some(next) =
                mirrored.and_then(|mirrored| self.mirror(&mirrored, Direction::Forward))
            else {
                continue;
            };
            if next.makespan < best.makespan {
                best.clone_from(&next);
            }
            if next.makespan
                <= current.makespan.max(best.makespan * (1.0 + TOLERANCE * (1.0 - spent)))
            {
                current = next;
            }
        }
        best
    }

    fn is_done(&self, best: &Schedule, next_steps: u64) -> bool {
        self.scheduler.steps() + next_steps > self.budget
            || best.makespan <= self.goal
            || self.control.should_stop()
    }

    /// Schedules in `direction`, guided by a schedule that was made in the opposite one.
    fn mirror(&mut self, guide: &Schedule, direction: Direction) -> Option<Schedule> {
        let (rng, tasks) = (&mut self.rng, guide.node.len() as f64);
        let freed = if rng.random_bool(0.6) { 1.0 } else { tasks.powf(-rng.random::<f64>()) };
        let keep: PerTask<_> =
            guide.node.iter().map(|&node| (rng.random::<f64>() >= freed).then_some(node)).collect();

        let typical = guide
            .finish
            .iter()
            .zip(&guide.start)
            .map(|(finish, start)| finish - start)
            .sum::<f64>()
            / tasks;
        let noise =
            if rng.random_bool(0.4) { 1.5 * typical * rng.random::<f64>().powi(2) } else { 0.0 };
        let priority: PerTask<_> =
            guide.finish.iter().map(|finish| noise * rng.random::<f64>() - finish).collect();

        let prices = rng.random_bool(0.85).then(|| {
            // Meeting the guide's own times would only tie with it, so ask for a little more.
            let horizon = guide.makespan * (1.0 - 0.08 * rng.random::<f64>());
            let deadline = guide.start.iter().map(|start| horizon - start).collect();
            Prices::new(self.problem, guide, rng.random_range(0.0..5.0_f64).exp2(), deadline)
        });
        let keeps_headroom = self.has_headroom && rng.random_bool(0.2);
        self.pass(Recipe {
            keeps_headroom,
            direction,
            priority: &priority,
            keep: Some(&keep),
            prices: prices.as_ref(),
            homes: HomePolicy::None,
        })
    }

    /// Stays with a policy while it works. As homes cost memory, another is tried now and then.
    fn pass(&mut self, recipe: Recipe) -> Option<Schedule> {
        let policy = &mut self.policies[recipe.direction as usize];
        let outcome = self.scheduler.run(&Recipe { homes: *policy, ..recipe });
        if self.problem.workflow.storage() == Storage::Memory
            && (outcome.is_err() || (*policy != HomePolicy::None && self.rng.random_bool(0.1)))
        {
            *policy = HomePolicy::ALL[(*policy as usize + 1) % HomePolicy::ALL.len()];
        }
        outcome.ok()
    }
}
