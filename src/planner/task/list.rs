//! One pass of list scheduling: ready tasks in order of priority, each into its best gap.

use fixedbitset::FixedBitSet;

use super::arrival::Arrivals;
use super::bounds::Bounds;
use super::calendar::{Calendar, Wanted};
use super::classes::SizeClasses;
use super::homes::Homes;
use super::price;
use super::ready::ReadyQueue;
use super::recipe::Recipe;
use super::schedule::Schedule;
use super::timeline::{Hold, later};
use crate::model::{Link, Node, NodeId, PerNode, PerTask, Storage, TaskId};
use crate::planner::direction::Direction;
use crate::planner::{Control, Problem};

/// Each is tried again whenever a reservation ends, so more would make a hopeless pass quadratic.
const MAX_POSTPONED: usize = 64;

/// Why a pass ended without a schedule.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Failure {
    /// Held data left this task without a node.
    Stuck(TaskId),
    Cancelled,
}

/// The task being placed.
#[derive(Clone, Copy)]
struct Request<'a> {
    task: TaskId,
    work: f64,
    wanted: Wanted<'a>,
    eligible: &'a FixedBitSet,
    inputs: &'a [Link],
    outputs: &'a [Link],
    /// Whether it stays off nodes where its outputs would crowd another task's home.
    considerate: bool,
}

#[derive(Clone, Copy)]
struct Choice {
    node: NodeId,
    start: f64,
    finish: f64,
    score: f64,
}

/// Runs any number of passes over one problem, reusing its buffers.
pub struct ListScheduler<'a> {
    problem: &'a Problem<'a>,
    control: &'a Control,
    classes: &'a SizeClasses,
    calendar: Calendar<'a>,
    arrivals: Arrivals<'a>,
    homes: Option<Homes<'a>>,
    /// A copy in an array of its own, which the innermost loops read faster.
    work: PerTask<f64>,
    /// Seconds per unit of work.
    pace: PerNode<f64>,
    /// Added to scores, so that of two equal nodes a task takes the one without a GPU.
    toll: Option<PerNode<f64>>,
    /// How many of the tasks that the headroom protects are still to be placed.
    protected_left: usize,
    /// The duration of a task without work: negligible, but not lost in rounding.
    instant: f64,
    bounds: Bounds,
    holds: Vec<Hold>,
}

impl<'a> ListScheduler<'a> {
    /// `patience` is how many steps of a timeline may be searched per task, on average.
    pub fn new(
        problem: &'a Problem<'a>,
        classes: &'a SizeClasses,
        control: &'a Control,
        patience: u64,
    ) -> Self {
        let (nodes, instant) =
            (problem.cluster.nodes(), (problem.lower_bound() * 1e-12).max(1e-12));
        let extras = |node: &Node| node.named.iter().count() as f64;
        let is_mixed = nodes.iter().any(|node| extras(node) != extras(&nodes[0]));
        Self {
            problem,
            control,
            classes,
            calendar: Calendar::new(nodes.len(), patience, &classes.least_demands),
            arrivals: Arrivals::new(problem.cluster),
            homes: None,
            work: problem.workflow.tasks().iter().map(|task| task.work).collect(),
            pace: nodes.iter().map(|node| node.runtime(1.0)).collect(),
            toll: is_mixed
                .then(|| nodes.iter().map(|node| extras(node) * 100.0 * instant).collect()),
            protected_left: 0,
            instant,
            bounds: Bounds::new(&problem.projection),
            holds: Vec::new(),
        }
    }

    /// The work of all passes so far, in units of about a nanosecond.
    pub fn steps(&self) -> u64 {
        self.calendar.steps
    }

    pub fn run(&mut self, recipe: &Recipe) -> Result<Schedule, Failure> {
        let dag = self.problem.dag();
        let mut schedule = Schedule::blank(dag);
        self.calendar.reset(&self.problem.projection);
        let headroom = self.classes.headroom.as_ref().filter(|_| recipe.keeps_headroom);
        self.protected_left = headroom.map_or(0, |headroom| headroom.protected_count);
        self.homes = Homes::new(self.problem, recipe);
        let started = match recipe.direction {
            Direction::Forward => self.book_the_present(&mut schedule),
            Direction::Backward => &[],
        };
        let mut queue = ReadyQueue::new(dag, *recipe, started.iter().map(|&(task, _)| task));
        let (mut placed, mut postponed) = (started.len(), Vec::new());
        while let Some(task) = queue.pop() {
            if placed.is_multiple_of(8192) {
                self.control.proceed().map_err(|_| Failure::Cancelled)?;
            }
            if placed % 65536 == 65535 {
                self.control.report("placing tasks", placed as f64 / dag.task_count() as f64);
            }
            if self.place(task, recipe, &mut schedule) {
                placed += 1;
                queue.release_outputs_of(task);
                if self.homes.as_ref().is_some_and(|homes| homes.of(task).is_some()) {
                    postponed.drain(..).for_each(|task| queue.push(task));
                }
            } else if self.homes.is_some() && postponed.len() < MAX_POSTPONED {
                // A reservation that ends may reopen a node.
                postponed.push(task);
            } else {
                return Err(Failure::Stuck(task));
            }
        }
        postponed.first().map_or(Ok(schedule), |&task| Err(Failure::Stuck(task)))
    }

    fn book_the_present(&mut self, schedule: &mut Schedule) -> &'a [(TaskId, NodeId)] {
        let present = &self.problem.present;
        for other in present.reservations.iter().filter(|other| other.start.max(0.0) < other.finish)
        {
            let amount = self.problem.projection.project(&other.amount);
            self.calendar.book(other.node, other.start.max(0.0), other.finish, &amount);
        }
        for &(task, node) in &present.started {
            let request = self.request(task, Direction::Forward);
            let finish = later(request.work * self.pace[node], self.instant);
            self.commit(&request, Choice { node, start: 0.0, finish, score: finish }, schedule);
        }
        &present.started
    }

    #[inline]
    fn request(&self, task: TaskId, direction: Direction) -> Request<'a> {
        let problem = self.problem;
        Request {
            task,
            work: self.work[task],
            wanted: Wanted {
                class: self.classes.of(problem.projection.demand(task)),
                demand: problem.projection.demand(task),
                headroom: None,
            },
            eligible: problem.eligible(task),
            inputs: direction.inputs(problem.dag(), task),
            outputs: direction.outputs(problem.dag(), task),
            considerate: true,
        }
    }

    fn place(&mut self, task: TaskId, recipe: &Recipe, schedule: &mut Schedule) -> bool {
        let request = self.request(task, recipe.direction);
        self.calendar.steps += 100 + 12 * request.inputs.len() as u64;
        self.set_inputs_reserved(&request, false, schedule);
        let kept =
            recipe.keep.and_then(|keep| keep[task]).filter(|&node| self.problem.fits(task, node));
        let headroom = self.classes.headroom.as_ref().filter(|_| self.protected_left > 0);
        let is_protected =
            headroom.is_some_and(|headroom| headroom.protects(request.wanted.demand));
        let choice = kept
            .and_then(|node| {
                let ready = self.arrivals.exactly_on(node, request.inputs, schedule);
                self.probe(&request, node, ready, f64::INFINITY, recipe, schedule)
            })
            .or_else(|| {
                let wanted = Wanted {
                    headroom: Some(headroom.filter(|_| !is_protected)?),
                    ..request.wanted
                };
                self.best_choice(&Request { wanted, ..request }, recipe, schedule)
            })
            .or_else(|| self.best_choice(&request, recipe, schedule))
            .or_else(|| {
                self.homes.as_ref()?;
                self.best_choice(&Request { considerate: false, ..request }, recipe, schedule)
            });
        self.protected_left -= usize::from(is_protected && choice.is_some());
        match choice {
            Some(choice) => self.commit(&request, choice, schedule),
            None => self.set_inputs_reserved(&request, true, schedule),
        }
        choice.is_some()
    }

    /// Probes the most promising node, and then only those that could still beat the best so far.
    fn best_choice(
        &mut self,
        request: &Request,
        recipe: &Recipe,
        schedule: &Schedule,
    ) -> Option<Choice> {
        let latest = self.arrivals.begin(request.inputs, schedule);
        self.calendar.soonest_finishes(
            request.wanted.class,
            latest.at,
            request.work,
            &self.pace,
            &mut self.bounds.scores,
        );
        if let Some(prices) = recipe.prices {
            prices.bound_scores(
                request.task,
                request.wanted.demand,
                request.work,
                &mut self.bounds.scores,
            );
        }
        if let Some(toll) = &self.toll {
            self.bounds.scores.iter_mut().zip(toll).for_each(|(bound, toll)| *bound += toll);
        }
        self.bounds.rule_out_smaller_than(request.wanted.demand);
        let favourite = self.bounds.lowest(request.eligible);
        self.calendar.steps += 50 + 3 * self.bounds.scores.len() as u64;

        let mut best: Option<Choice> = None;
        let mut consider = |this: &mut Self, node: NodeId| {
            let to_beat = best.map_or(f64::INFINITY, |best| best.score);
            if std::mem::replace(&mut this.bounds.scores[node], f64::INFINITY).is_finite()
                && request.eligible.contains(node.index())
            {
                let ready = this.arrivals.on(node, request.inputs, schedule);
                best = this.probe(request, node, ready, to_beat, recipe, schedule).or(best);
            }
            best.map_or(f64::INFINITY, |best| best.score)
        };
        let mut to_beat = f64::INFINITY;
        for node in latest.source.into_iter().chain(favourite) {
            to_beat = consider(self, node);
        }
        let mut next = 0;
        while let Some(node) = self.bounds.next_below(next, to_beat) {
            (to_beat, next) = (consider(self, node), node.index() + 1);
        }
        best
    }

    /// The task's earliest slot on `node`, if it scores below `to_beat`.
    fn probe(
        &mut self,
        request: &Request,
        node: NodeId,
        mut ready: f64,
        to_beat: f64,
        recipe: &Recipe,
        schedule: &Schedule,
    ) -> Option<Choice> {
        let duration = later(request.work * self.pace[node], later(self.instant, ready * 1e-14));
        let charge = self.toll.as_ref().map_or(0.0, |toll| toll[node])
            + recipe
                .prices
                .map_or(0.0, |prices| prices.charge(request.wanted.demand, request.work, node));
        let deadline = recipe.prices.map_or(f64::INFINITY, |prices| prices.deadline[request.task]);
        let score = |finish| price::score(charge, deadline, finish);
        if let Some(homes) = &self.homes {
            let bytes = homes.bytes_to_reserve(request.outputs, node);
            if bytes > 0 {
                if request.considerate
                    && homes.would_crowd(request.task, request.outputs, node, bytes)
                {
                    return None;
                }
                ready = self.calendar.timeline(node).free_for_good(ready, bytes as i64)?;
            }
        }
        // A score grows at least as fast as the start.
        let give_up = ready + to_beat - score(ready + duration);
        let start = self.calendar.find(node, ready, duration, request.wanted, give_up)?;
        let finish = later(start + duration, start.next_up());
        let score = score(finish);
        if score >= to_beat {
            return None;
        }
        self.gather_holds(request, node, schedule);
        (self.holds.is_empty() || self.calendar.timeline(node).can_hold(&self.holds, start))
            .then_some(Choice { node, start, finish, score })
    }

    fn commit(
        &mut self,
        request: &Request,
        Choice { node, start, finish, .. }: Choice,
        schedule: &mut Schedule,
    ) {
        self.gather_holds(request, node, schedule);
        self.calendar.timeline(node).hold(&self.holds, start, 1);
        self.calendar.book(node, start, finish, request.wanted.demand);
        if let Some(homes) = &mut self.homes {
            let bytes = homes.bytes_to_reserve(request.outputs, node) as i64;
            if bytes > 0 {
                self.calendar.timeline(node).hold(
                    &[Hold { since: finish, bytes }],
                    f64::INFINITY,
                    1,
                );
            }
            homes.record_placement(request.task, request.outputs, node);
        }
        schedule.set(request.task, node, start, finish);
    }

    /// Collects the inputs that would wait in the memory of `node`, oldest first.
    fn gather_holds(&mut self, request: &Request, node: NodeId, schedule: &Schedule) {
        self.holds.clear();
        if self.problem.workflow.storage() == Storage::Memory {
            let local = request
                .inputs
                .iter()
                .filter(|input| schedule.node[input.task] == node && input.bytes > 0);
            self.holds.extend(local.map(|input| Hold {
                since: schedule.finish[input.task],
                bytes: input.bytes as i64,
            }));
            self.holds.sort_unstable_by(|a, b| a.since.total_cmp(&b.since));
            self.calendar.steps += 80 * self.holds.len() as u64;
        }
    }

    fn set_inputs_reserved(&mut self, request: &Request, reserved: bool, schedule: &Schedule) {
        let Some(homes) = &mut self.homes else { return };
        let Some(home) = homes.of(request.task) else { return };
        homes.set_reserved(request.task, reserved);
        self.gather_holds(request, home, schedule);
        self.calendar.timeline(home).hold(
            &self.holds,
            f64::INFINITY,
            if reserved { 1 } else { -1 },
        );
    }
}
