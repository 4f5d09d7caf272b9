//! Randomised forward-backward improvement.
//!
//! Scheduling from the end, in the order that tasks finished, pushes each as late as it can go and
//! closes gaps; scheduling forward again in the resulting order closes more. Each round also frees
//! some tasks to change node, shakes the order and may charge [`Prices`].

use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64Mcg;

use super::list::{Failure, ListScheduler, Recipe};
use super::price::Prices;
use super::priority::Rule;
use super::schedule::Schedule;
use crate::model::{NodeId, PerTask};
use crate::planner::direction::Direction;
use crate::planner::{Control, Problem};

/// A plan this close to the lower bound is not worth improving.
const CLOSE_ENOUGH: f64 = 1.0001;

use crate::planner::knob;

/// One search, independent of all others.
pub struct Improver<'a> {
    problem: &'a Problem<'a>,
    control: &'a Control,
    scheduler: ListScheduler<'a>,
    rng: Pcg64Mcg,
    guarded: bool,
    k: [f64; 8],
}

impl<'a> Improver<'a> {
    pub fn new(
        problem: &'a Problem<'a>,
        control: &'a Control,
        patience: u64,
        seed: u64,
        guarded: bool,
    ) -> Self {
        let scheduler = ListScheduler::new(problem, control, patience);
        let k = [
            knob("K0", 0.5),
            knob("K1", 0.5),
            knob("K2", 0.5),
            knob("K3", 0.005),
            knob("K4", 4.0),
            knob("K5", 0.3),
            knob("K6", 1.0),
            knob("K7", 0.02),
        ];
        Self { problem, control, scheduler, rng: Pcg64Mcg::seed_from_u64(seed), guarded, k }
    }

    /// Tries each of `rules` afresh, then improves the best schedule until `budget` steps are spent.
    pub fn run(mut self, first: &Schedule, rules: &[Rule], budget: u64) -> Schedule {
        let mut best = first.clone();
        for rule in rules {
            if self.is_done(&best, budget / 3) {
                break;
            }
            let priority = rule.priorities(self.problem);
            if let Some(fresh) =
                self.pass(Recipe::forward(&priority)).filter(|fresh| fresh.makespan < best.makespan)
            {
                best = fresh;
            }
        }
        let mut current = best.clone();
        while !self.is_done(&best, budget) {
            let spent = self.scheduler.steps() as f64 / budget as f64;
            self.control.report("improving the plan", spent);
            let Some(next) = self.round(&current) else { continue };
            if next.makespan < best.makespan {
                best = next.clone();
            }
            // Accepting slightly worse schedules early on gets the search off plateaus.
            if next.makespan
                <= current.makespan.max(best.makespan * (1.0 + self.k[3] * (1.0 - spent)))
            {
                current = next;
            }
        }
        best
    }

    fn is_done(&self, best: &Schedule, budget: u64) -> bool {
        self.scheduler.steps() >= budget
            || best.makespan <= self.problem.lower_bound() * CLOSE_ENOUGH + 1e-9
            || self.control.should_stop()
    }

    fn round(&mut self, current: &Schedule) -> Option<Schedule> {
        let mirrored = self.mirror(current, Direction::Backward)?;
        self.mirror(&mirrored, Direction::Forward)
    }

    /// Schedules in `direction`, guided by a schedule that was made in the opposite one.
    fn mirror(&mut self, guide: &Schedule, direction: Direction) -> Option<Schedule> {
        let k = self.k;
        let rng = &mut self.rng;
        let tasks = guide.node.len() as f64;
        let freed =
            if rng.random_bool(k[0]) { 1.0 } else { tasks.powf(-rng.random::<f64>() * k[6]) };
        let noise = if rng.random_bool(k[1]) { 0.0 } else { rng.random::<f64>().powi(2) * k[4] };
        let lean = if rng.random_bool(k[5]) { rng.random::<f64>() } else { 0.0 };
        let typical = guide
            .finish
            .iter()
            .zip(&guide.start)
            .map(|(finish, start)| finish - start)
            .sum::<f64>()
            / tasks;
        let priority = guide.finish.iter().zip(&guide.start).map(|(finish, start)| {
            -finish + lean * (finish - start) + noise * typical * rng.random::<f64>()
        });
        let priority: PerTask<f64> = priority.collect();
        let keep: PerTask<Option<NodeId>> =
            guide.node.iter().map(|&node| (!rng.random_bool(freed)).then_some(node)).collect();
        let prices = rng.random_bool(k[2]).then(|| {
            let horizon = guide.makespan * (1.0 - k[7] * rng.random::<f64>());
            let deadline = guide.start.iter().map(|start| horizon - start).collect();
            Prices::new(self.problem, guide, 2.0_f64.powf(rng.random_range(-1.0..5.0)), deadline)
        });
        self.pass(Recipe {
            direction,
            priority: &priority,
            keep: Some(&keep),
            prices: prices.as_ref(),
            guarded: false,
        })
    }

    /// Guards cost memory, so they come on once a pass has got stuck, and now and then off again.
    fn pass(&mut self, recipe: Recipe) -> Option<Schedule> {
        let outcome = self.scheduler.run(&Recipe { guarded: self.guarded, ..recipe });
        if matches!(outcome, Err(Failure::Stuck(_))) || (self.guarded && self.rng.random_bool(0.1))
        {
            self.guarded = !self.guarded;
        }
        outcome.ok()
    }
}
