//! One pass of list scheduling: ready tasks in order of priority, each into its best gap.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use super::arrival::Arrivals;
use super::calendar::Calendar;
use super::homes::Homes;
use super::price::Prices;
use super::schedule::Schedule;
use super::timeline::{Amount, Hold};
use crate::model::{NodeId, PerNode, PerTask, Storage, TaskId};
use crate::planner::direction::Direction;
use crate::planner::{Control, Problem};

/// How one pass decides.
#[derive(Clone, Copy)]
pub struct Recipe<'r> {
    pub direction: Direction,
    /// Of the tasks whose inputs are placed, the one with the lowest value goes next.
    pub priority: &'r PerTask<f64>,
    /// Nodes that tasks keep, wherever they still can.
    pub keep: Option<&'r PerTask<Option<NodeId>>>,
    /// Without prices, a task goes where it ends first.
    pub prices: Option<&'r Prices>,
    /// Whether to give [`Homes`] to tasks that held data could shut out.
    pub guarded: bool,
}

impl<'r> Recipe<'r> {
    pub fn forward(priority: &'r PerTask<f64>) -> Self {
        Self { direction: Direction::Forward, priority, keep: None, prices: None, guarded: false }
    }
}

/// Why a pass ended without a schedule.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Failure {
    /// Held data left this task without a node.
    Stuck(TaskId),
    Cancelled,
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
    calendar: Calendar,
    arrivals: Arrivals<'a>,
    homes: Option<Homes<'a>>,
    /// Seconds per unit of work.
    pace: PerNode<f64>,
    /// The duration of a task without work: negligible, but not lost in rounding.
    instant: f64,
    holds: Vec<Hold>,
}

impl<'a> ListScheduler<'a> {
    /// `patience` is how many steps of a timeline may be searched per task, on average.
    pub fn new(problem: &'a Problem<'a>, control: &'a Control, patience: u64) -> Self {
        let mut demands: PerTask<_> =
            problem.dag().tasks().map(|task| Some(demand(problem, task))).collect();
        problem.present.started.iter().for_each(|&(task, _)| demands[task] = None);
        let least = |a: Amount, b: Amount| Amount {
            cores: a.cores.min(b.cores),
            memory: a.memory.min(b.memory),
        };
        Self {
            problem,
            control,
            calendar: Calendar::new(
                problem,
                patience,
                demands.into_iter().flatten().reduce(least).unwrap_or_default(),
            ),
            arrivals: Arrivals::new(problem.cluster),
            homes: None,
            pace: problem.cluster.nodes().iter().map(|node| node.speed.recip()).collect(),
            instant: (problem.lower_bound() * 1e-12).max(1e-12),
            holds: Vec::new(),
        }
    }

    /// The work of all passes so far, in units of roughly a nanosecond or two.
    pub fn steps(&self) -> u64 {
        self.calendar.steps
    }

    pub fn run(&mut self, recipe: &Recipe) -> Result<Schedule, Failure> {
        let (dag, direction) = (self.problem.dag(), recipe.direction);
        let mut schedule = Schedule {
            node: dag.per_task(NodeId::new(0)),
            start: dag.per_task(0.0),
            finish: dag.per_task(0.0),
            makespan: 0.0,
        };
        let mut queue = ReadyQueue::new(self.problem, recipe);
        self.calendar.reset(self.problem);
        self.homes = (recipe.guarded && self.problem.workflow.storage() == Storage::Memory)
            .then(|| Homes::new(self.problem, direction, recipe.keep));
        if direction == Direction::Forward {
            self.book_the_present(&mut schedule);
        }

        let mut postponed = Vec::new();
        let mut placed = queue.started;
        while let Some(task) = queue.pop() {
            if placed.is_multiple_of(8192) {
                self.control.proceed().map_err(|_| Failure::Cancelled)?;
            }
            if placed % 65536 == 65535 {
                self.control.report("placing tasks", placed as f64 / dag.task_count() as f64);
            }
            if !self.place(task, recipe, &mut schedule) {
                // Only a reservation that ends can reopen a node.
                self.homes.as_ref().ok_or(Failure::Stuck(task))?;
                postponed.push(task);
                continue;
            }
            placed += 1;
            queue.release_outputs_of(task);
            if self.homes.as_ref().is_some_and(|homes| homes.of(task).is_some()) {
                postponed.drain(..).for_each(|task| queue.push(task));
            }
        }
        postponed.first().map_or(Ok(schedule), |&task| Err(Failure::Stuck(task)))
    }

    fn book_the_present(&mut self, schedule: &mut Schedule) {
        let present = &self.problem.present;
        for other in present.reservations.iter().filter(|other| other.start.max(0.0) < other.finish)
        {
            let amount = Amount { cores: other.cores.nanos() as i64, memory: other.memory as i64 };
            self.calendar.book(other.node, other.start.max(0.0), other.finish, amount);
        }
        for &(task, node) in &present.started {
            let choice = Choice { node, start: 0.0, finish: self.duration(task, node), score: 0.0 };
            self.commit(task, choice, Direction::Forward, schedule);
        }
    }

    fn place(&mut self, task: TaskId, recipe: &Recipe, schedule: &mut Schedule) -> bool {
        let inputs = recipe.direction.inputs(self.problem.dag(), task);
        self.calendar.steps += 40 + 4 * inputs.len() as u64;
        self.set_inputs_reserved(task, false, recipe.direction, schedule);
        let kept =
            recipe.keep.and_then(|keep| keep[task]).filter(|&node| self.problem.fits(task, node));
        let choice = kept
            .and_then(|node| {
                let ready = self.arrivals.exactly_on(node, inputs, schedule);
                self.probe(task, node, ready, f64::INFINITY, true, recipe, schedule)
            })
            .or_else(|| self.best_choice(task, true, recipe, schedule))
            .or_else(|| {
                self.homes.is_some().then(|| self.best_choice(task, false, recipe, schedule))?
            });
        match choice {
            Some(choice) => self.commit(task, choice, recipe.direction, schedule),
            None => self.set_inputs_reserved(task, true, recipe.direction, schedule),
        }
        choice.is_some()
    }

    /// Probes only the nodes that could win if their first open moment suited the task.
    fn best_choice(
        &mut self,
        task: TaskId,
        considerate: bool,
        recipe: &Recipe,
        schedule: &Schedule,
    ) -> Option<Choice> {
        let inputs = recipe.direction.inputs(self.problem.dag(), task);
        let work = self.problem.workflow.task(task).work;
        let latest = self.arrivals.begin(inputs, schedule);
        self.calendar.steps += 2 * self.pace.len() as u64;

        let (mut favourite, mut soonest) = (None, f64::INFINITY);
        for (node, (&open, &pace)) in self.calendar.open().iter().zip(&self.pace).enumerate() {
            let finish = later(open, latest.at) + work * pace;
            if finish < soonest && self.problem.fits(task, NodeId::new(node)) {
                (favourite, soonest) = (Some(NodeId::new(node)), finish);
            }
        }
        let favourite = favourite.filter(|&node| Some(node) != latest.source);
        let mut first = latest
            .source
            .into_iter()
            .chain(favourite)
            .filter(|&node| self.problem.fits(task, node));

        let (mut best, mut to_beat, mut next) = (None, f64::INFINITY, 0);
        loop {
            let Some(node) = first.next().or_else(|| {
                let rest = self.calendar.open().raw[next..].iter().zip(&self.pace.raw[next..]);
                next += rest
                    .into_iter()
                    .position(|(&open, &pace)| later(open, latest.at) + work * pace < to_beat)?
                    + 1;
                Some(NodeId::new(next - 1))
            }) else {
                return best;
            };
            let seen = next > 0 && (Some(node) == favourite || Some(node) == latest.source);
            if !seen && self.problem.fits(task, node) {
                let ready = self.arrivals.on(node, inputs, schedule);
                if let Some(choice) =
                    self.probe(task, node, ready, to_beat, considerate, recipe, schedule)
                {
                    (best, to_beat) = (Some(choice), choice.score);
                }
            }
        }
    }

    /// The task's earliest slot on `node`, if it scores below `to_beat`.
    #[allow(clippy::too_many_arguments)]
    fn probe(
        &mut self,
        task: TaskId,
        node: NodeId,
        mut ready: f64,
        to_beat: f64,
        considerate: bool,
        recipe: &Recipe,
        schedule: &Schedule,
    ) -> Option<Choice> {
        let duration = self.duration(task, node).max(ready * 1e-14);
        let demand = demand(self.problem, task);
        let score = |finish| {
            recipe
                .prices
                .map_or(finish, |prices| prices.score(task, node, demand, duration, finish))
        };
        if score(ready + duration) >= to_beat {
            return None;
        }
        if let Some(homes) = &self.homes {
            let outputs = recipe.direction.outputs(self.problem.dag(), task);
            let bytes = homes.bytes_to_reserve(outputs, node);
            if bytes > 0 {
                if considerate && homes.would_crowd(task, outputs, node, bytes) {
                    return None;
                }
                ready = self.calendar.timeline(node).free_for_good(ready, bytes as i64)?;
            }
        }
        let start = self.calendar.find(node, ready, duration, demand, to_beat - score(duration))?;
        let finish = (start + duration).max(start.next_up());
        let score = score(finish);
        if score >= to_beat {
            return None;
        }
        self.gather_holds(task, node, recipe.direction, schedule);
        self.calendar.timeline(node).can_hold(&self.holds, start).then_some(Choice {
            node,
            start,
            finish,
            score,
        })
    }

    fn commit(
        &mut self,
        task: TaskId,
        choice: Choice,
        direction: Direction,
        schedule: &mut Schedule,
    ) {
        let Choice { node, start, finish, .. } = choice;
        self.gather_holds(task, node, direction, schedule);
        self.calendar.timeline(node).hold(&self.holds, start, 1);
        self.calendar.book(node, start, finish, demand(self.problem, task));
        if let Some(homes) = &mut self.homes {
            let outputs = direction.outputs(self.problem.dag(), task);
            let reserved =
                Hold { since: finish, bytes: homes.bytes_to_reserve(outputs, node) as i64 };
            self.calendar.timeline(node).hold(&[reserved], f64::INFINITY, 1);
            homes.record_placement(task, outputs, node);
        }
        (schedule.node[task], schedule.start[task], schedule.finish[task]) = (node, start, finish);
        schedule.makespan = schedule.makespan.max(finish);
    }

    /// Collects the inputs of `task` that would wait in the memory of `node`, oldest first.
    fn gather_holds(
        &mut self,
        task: TaskId,
        node: NodeId,
        direction: Direction,
        schedule: &Schedule,
    ) {
        self.holds.clear();
        if self.problem.workflow.storage() == Storage::Memory {
            let inputs = direction.inputs(self.problem.dag(), task).iter();
            let local = inputs.filter(|input| schedule.node[input.task] == node && input.bytes > 0);
            self.holds.extend(local.map(|input| Hold {
                since: schedule.finish[input.task],
                bytes: input.bytes as i64,
            }));
            self.holds.sort_unstable_by(|a, b| a.since.total_cmp(&b.since));
            self.calendar.steps += 30 * self.holds.len() as u64;
        }
    }

    fn set_inputs_reserved(
        &mut self,
        task: TaskId,
        reserved: bool,
        direction: Direction,
        schedule: &Schedule,
    ) {
        let Some(homes) = &mut self.homes else { return };
        let Some(home) = homes.of(task) else { return };
        homes.set_reserved(task, reserved);
        self.gather_holds(task, home, direction, schedule);
        self.calendar.timeline(home).hold(
            &self.holds,
            f64::INFINITY,
            if reserved { 1 } else { -1 },
        );
    }

    fn duration(&self, task: TaskId, node: NodeId) -> f64 {
        later(self.problem.workflow.task(task).work * self.pace[node], self.instant)
    }
}

fn demand(problem: &Problem, task: TaskId) -> Amount {
    Amount {
        cores: problem.workflow.task(task).cores.nanos() as i64,
        memory: problem.need(task) as i64,
    }
}

/// `f64::max` without its care for NaN, which makes it a single instruction.
#[inline]
fn later(a: f64, b: f64) -> f64 {
    if a > b { a } else { b }
}

/// The tasks whose inputs are all placed.
struct ReadyQueue<'q> {
    problem: &'q Problem<'q>,
    recipe: Recipe<'q>,
    heap: BinaryHeap<Reverse<(i64, TaskId)>>,
    missing: PerTask<u32>,
    started: usize,
}

impl<'q> ReadyQueue<'q> {
    fn new(problem: &'q Problem<'q>, recipe: &Recipe<'q>) -> Self {
        let dag = problem.dag();
        let started = if recipe.direction == Direction::Forward {
            problem.present.started.as_slice()
        } else {
            &[]
        };
        let mut missing: PerTask<_> =
            dag.tasks().map(|task| recipe.direction.inputs(dag, task).len() as u32).collect();
        for &(task, _) in started {
            missing[task] = u32::MAX;
            dag.children(task).iter().for_each(|child| missing[child.task] -= 1);
        }
        let mut queue = Self {
            problem,
            recipe: *recipe,
            heap: BinaryHeap::new(),
            missing,
            started: started.len(),
        };
        for task in dag.tasks() {
            if queue.missing[task] == 0 {
                queue.push(task);
            }
        }
        queue
    }

    fn push(&mut self, task: TaskId) {
        // The bits of a float sort like the float once those of negative numbers are flipped.
        let bits = self.recipe.priority[task].to_bits() as i64;
        self.heap.push(Reverse((bits ^ ((bits >> 63) & i64::MAX), task)));
    }

    fn pop(&mut self) -> Option<TaskId> {
        self.heap.pop().map(|Reverse((_, task))| task)
    }

    fn release_outputs_of(&mut self, task: TaskId) {
        for output in self.recipe.direction.outputs(self.problem.dag(), task) {
            self.missing[output.task] -= 1;
            if self.missing[output.task] == 0 {
                self.push(output.task);
            }
        }
    }
}
