//! What is expected of one workflow: how urgent each task is, and where it belongs.
//!
//! This is the advice that a plan would give, in a form that stays useful when estimates are wrong.
//! Working it out takes one pass over the workflow, so that is done only after a part of it has ended.

use rustc_hash::FxHashMap;

use super::hosts::Hosts;
use super::prices::{self, Load};
use super::shape::Shape;
use crate::learn::{Clue, PeakFit};
use crate::live::estimate::{Estimates, topological_order};
use crate::live::request::Pace;
use crate::live::state::{Forecast, Run, Snapshot, TaskState};
use crate::model::{PerTask, Resources, TaskId};

/// The outlook is worked out again once this share of the open tasks has ended, or of the time.
const STALE_SHARE: f64 = 0.05;
const LEAST_STALE_SECONDS: f64 = 30.0;
/// In a workflow of up to this many tasks, also after each of a kind's first few runs.
const SMALL_WORKFLOW: usize = 20_000;
const FIRST_RUNS: u64 = 4;
/// This many tasks of a kind that was never seen go before the others.
const PROBES: usize = 6;
/// With less load than this share of its critical path, a workflow's tasks hardly queue.
const LIGHT_LOAD: f64 = 0.25;
/// The shapes with the most work, which get prices.
const PRICED_SHAPES: usize = 64;
/// Memory is short if it fills at least this much as fast as anything else does.
const SHORT_MEMORY: f64 = 0.7;
/// A smaller saving is not worth any risk.
const LEAST_SAVING: f64 = 0.05;

/// The open tasks of one [`Shape`].
#[derive(Debug)]
pub struct Group {
    /// The longest of them.
    example: TaskId,
    pub demand: Resources,
    pub pending: usize,
    pending_work: f64,
    /// When the first of them can be ready. Known only if they ask for a named resource.
    pub ready_at: f64,
    pub best_speed: f64,
    /// For each pool of [`Hosts`] by its hardware, see [`prices::Prices::surcharges`]. Empty if
    /// the load is light: the fastest node is then simply the best.
    pub surcharges: Vec<(crate::live::state::Name, f64)>,
    peaks: Option<PeakFit>,
    runs_seen: u64,
    probes: usize,
}

#[derive(Debug, Default)]
pub struct Outlook {
    pub estimates: Estimates,
    /// The upward rank: seconds from a task's start to the workflow's end, on the fastest nodes.
    pub rank: PerTask<f64>,
    pub shapes: PerTask<Shape>,
    pub groups: FxHashMap<Shape, Group>,
    pub forecast: Forecast,
    memory_is_short: bool,
    open_tasks: usize,
    unplaceable_tasks: usize,
}

impl Outlook {
    pub fn is_stale(&self, run: &Run, state: &Snapshot, ended: usize) -> bool {
        let has_first_news =
            |group: &Group| group.runs_seen < FIRST_RUNS.min(runs_of(run, state, group.example));
        ended as f64 > STALE_SHARE * self.open_tasks as f64 + 1.0
            || self.unplaceable_tasks != run.unplaceable.len()
            || (ended > 0
                && run.spec.len() <= SMALL_WORKFLOW
                && self.groups.values().any(has_first_news))
    }

    pub fn is_old(&self, now: f64) -> bool {
        now > self.forecast.at + LEAST_STALE_SECONDS.max(STALE_SHARE * self.forecast.alone)
    }

    /// Seconds until the workflow would end with the cluster to itself.
    pub fn horizon(&self, now: f64) -> f64 {
        (self.forecast.alone - (now - self.forecast.at)).max(self.forecast.alone / 2.0).max(1e-9)
    }

    pub fn group(&self, task: TaskId) -> &Group {
        &self.groups[&self.shapes[task]]
    }

    pub fn refresh(&mut self, run: &Run, state: &Snapshot, hosts: &Hosts, now: f64) {
        let mut order = topological_order(run);
        self.estimates = Estimates::of(run, state, &order, now);
        order.retain(|&task| !run.state(task).is_over());
        let known = self.shapes.len();
        self.shapes.extend((known..run.spec.len()).map(|task| Shape::of(run, TaskId::new(task))));
        self.rank.resize(run.spec.len(), 0.0);
        (self.open_tasks, self.unplaceable_tasks) = (order.len(), run.unplaceable.len());

        self.groups.clear();
        order.iter().for_each(|&task| self.join_group(run, state, hosts, task));
        let (path, busy) = self.rank_tasks(run, hosts, &order, now);
        let wanted = self
            .groups
            .values()
            .filter(|group| hosts.total.holds(&group.demand))
            .map(|group| group.demand.scaled(group.pending_work / hosts.mean_speed));
        let wanted: Resources = wanted.sum();
        let load = wanted.dominant_share(&hosts.total).min(1e18);
        let memory_load = Resources::of_memory(wanted.memory).dominant_share(&hosts.total);
        self.memory_is_short = hosts.is_memory_full()
            || (memory_load >= SHORT_MEMORY * load && memory_load > LIGHT_LOAD * path);
        self.forecast =
            Forecast { at: now, alone: path.max(load + busy), load: load + busy, deadline: 0.0 };
        if run.is_placed_late()
            && load > LIGHT_LOAD * path
            && hosts.are_all_pooled()
            && hosts.pools.len() > 1
        {
            let fluid = self.price_shapes(run, state, hosts, now);
            self.forecast.alone = path.max(fluid + busy);
        }
        self.forecast.deadline = run.head.submitted_at + self.forecast.alone;
        if self.groups.values().any(|group| !group.demand.named.is_empty()) {
            self.find_ready_times(run, &order, now);
        }
    }

    /// Takes in a task that has become ready, or is new.
    pub fn admit(&mut self, run: &Run, state: &Snapshot, hosts: &Hosts, task: TaskId, now: f64) {
        let (is_known, shape) = (task.index() < self.rank.len(), Shape::of(run, task));
        let before = if is_known { self.estimates.work[task] } else { 0.0 };
        let is_member = is_known && self.shapes[task] == shape && self.groups.contains_key(&shape);
        self.estimates.update(run, state, task, now);
        self.shapes.extend(
            (self.shapes.len()..run.spec.len()).map(|task| Shape::of(run, TaskId::new(task))),
        );
        self.rank.resize(run.spec.len(), 0.0);
        self.shapes[task] = shape;
        if !is_member {
            self.join_group(run, state, hosts, task);
        }
        let own = self.estimates.work[task] / self.group(task).best_speed;
        // If the task is larger than was thought, so is what follows from it.
        let scale = if before > 0.0 { self.estimates.work[task] / before } else { 1.0 };
        self.rank[task] = own.max(self.rank[task] * scale);
        self.groups.entry(shape).and_modify(|group| group.ready_at = group.ready_at.min(now));
    }

    fn join_group(&mut self, run: &Run, state: &Snapshot, hosts: &Hosts, task: TaskId) {
        let (known, estimates, spec) =
            (state.knowledge(run.tenant()), &self.estimates, run.task(task));
        let group = self.groups.entry(self.shapes[task]).or_insert_with(|| {
            let nodes = hosts.examples(|node| run.suits(task, node));
            let speeds = nodes.map(|node| estimates.type_speed(known, task, node));
            let sized_kind = spec.kind.as_ref().filter(|_| run.spec.submission.sizes_memory);
            Group {
                example: task,
                demand: run.task(task).request(),
                pending: 0,
                pending_work: 0.0,
                ready_at: f64::INFINITY,
                best_speed: speeds.reduce(f64::max).unwrap_or(hosts.mean_speed),
                surcharges: Vec::new(),
                peaks: sized_kind.and_then(|kind| known.peak(kind, Clue::of(spec))),
                runs_seen: runs_of(run, state, task),
                probes: if spec.kind.is_some() && estimates.is_guess(run, task) {
                    PROBES
                } else {
                    0
                },
            }
        });
        if run.state(task) != TaskState::Pending {
            group.probes = group.probes.saturating_sub(1);
            return;
        }
        if group.pending == 0 || estimates.work[task] > estimates.work[group.example] {
            (group.example, group.demand) = (task, run.demand(task));
        }
        group.pending += 1;
        group.pending_work += estimates.work[task].min(1e9);
    }

    /// The seconds that the task has yet to run, at best.
    fn seconds_left(&self, run: &Run, task: TaskId, now: f64) -> f64 {
        match run.state(task) {
            TaskState::Pending => self.estimates.work[task] / self.group(task).best_speed,
            _ => run.span(task).left(now),
        }
    }

    /// Returns the critical path, and how long the tasks in flight would fill the cluster.
    ///
    /// A rank also counts the time that the task's descendants would fill the cluster, which sets
    /// apart a task that many wait for.
    fn rank_tasks(&mut self, run: &Run, hosts: &Hosts, order: &[TaskId], now: f64) -> (f64, f64) {
        let mut behind = PerTask::from_vec(vec![(0.0_f64, 0.0); run.spec.len()]);
        let (mut longest, mut busy) = (0.0_f64, 0.0);
        for &task in order.iter().rev() {
            let (own, (path, load)) = (self.seconds_left(run, task, now), behind[task]);
            self.rank[task] = own + path + load;
            longest = longest.max(self.rank[task]);
            let own_load = own * self.group(task).demand.dominant_share(&hosts.total).min(1.0);
            busy += if run.state(task).is_in_flight() { own_load } else { 0.0 };
            let parents = run.spec.parents(task);
            for parent in parents {
                let (longest, shared) = &mut behind[parent.task];
                (*longest, *shared) =
                    (longest.max(own + path), *shared + (own_load + load) / parents.len() as f64);
            }
        }
        (longest, busy)
    }

    fn find_ready_times(&mut self, run: &Run, order: &[TaskId], now: f64) {
        let mut ready_at = PerTask::from_vec(vec![now; run.spec.len()]);
        for &task in order {
            let row = &run.rows[task];
            let is_unasked = row.state == TaskState::Pending
                && row.dormant
                && run.head.pace == Pace::Requested
                && run.open_parent(task).is_none();
            // No node is kept for what may never come.
            if row.unplaceable || is_unasked {
                ready_at[task] = f64::INFINITY;
            }
            let end = ready_at[task] + self.seconds_left(run, task, now);
            run.spec
                .children(task)
                .iter()
                .for_each(|child| ready_at[child.task] = ready_at[child.task].max(end));
            if let Some(group) = self
                .groups
                .get_mut(&self.shapes[task])
                .filter(|_| run.state(task) == TaskState::Pending)
            {
                group.ready_at = group.ready_at.min(ready_at[task]);
            }
        }
    }

    /// Returns when the pending tasks would end if they were a fluid.
    fn price_shapes(&mut self, run: &Run, state: &Snapshot, hosts: &Hosts, now: f64) -> f64 {
        let known = state.knowledge(run.tenant());
        let weight = |group: &Group| group.pending_work * group.demand.dominant_share(&hosts.total);
        let mut groups: Vec<_> =
            self.groups.iter().filter(|(_, group)| group.pending > 0).collect();
        groups.sort_by(|a, b| weight(b.1).total_cmp(&weight(a.1)).then(a.0.cmp(b.0)));
        let unpriced = groups.iter().skip(PRICED_SHAPES).map(|(_, group)| weight(group));
        let unpriced = unpriced.sum::<f64>() / hosts.mean_speed;
        groups.truncate(PRICED_SHAPES);
        let row = |(_, group): &(&Shape, &Group)| {
            let mut demand = group.demand.clone();
            demand.memory =
                self.sized_memory(run, group.example, false, now).map_or(demand.memory, i128::from);
            let in_pool = |pool: &super::hosts::Pool| {
                let host = &hosts[pool.example];
                let seconds = group.pending_work
                    / self.estimates.type_speed(known, group.example, &host.node)
                    / pool.count;
                (host.capacity.holds(&demand) && run.admits(group.example, &host.node))
                    .then(|| load(&demand, &host.capacity).map(|share| share * seconds))
            };
            hosts.pools.iter().map(in_pool).collect()
        };
        let prices = prices::solve(&groups.iter().map(row).collect::<Vec<_>>(), hosts.pools.len());
        let shapes: Vec<_> = groups.into_iter().map(|(&shape, _)| shape).collect();
        for (shape, surcharges) in shapes.into_iter().zip(prices.surcharges) {
            let hardware = hosts.pools.iter().map(|pool| pool.hardware.clone());
            self.groups
                .entry(shape)
                .and_modify(|group| group.surcharges = hardware.zip(surcharges).collect());
        }
        prices.seconds + unpriced
    }

    /// Whether a task that joins the queue goes first, to find out about its kind.
    pub fn take_probe(&mut self, task: TaskId) -> bool {
        let group = self.groups.get_mut(&self.shapes[task]).filter(|group| group.probes > 0);
        group.map(|group| group.probes -= 1).is_some()
    }

    /// Less memory than the task asks for, if that is wanted, of use and worth the risk.
    /// `is_tight` says that memory is short just now, whatever the outlook.
    pub fn sized_memory(&self, run: &Run, task: TaskId, is_tight: bool, now: f64) -> Option<u64> {
        let (row, group) = (&run.rows[task], self.group(task));
        let may_be_sized =
            (self.memory_is_short || is_tight) && row.retries == 0 && !row.keeps_request;
        let peaks = group.peaks.as_ref().filter(|_| may_be_sized)?;
        // A kill wastes a part of the task's runtime, which the workflow feels if it has no slack.
        let horizon = self.horizon(now);
        let length = self.estimates.work[task] / group.best_speed / horizon;
        let stake = (3.0 * length).min(1.0) * (self.rank[task] / horizon).min(1.0);
        let bytes = peaks
            .suggest(&self.estimates.clues(run, task), stake)?
            .checked_next_multiple_of(1 << 20)?;
        ((bytes as f64) < (1.0 - LEAST_SAVING) * run.task(task).memory as f64).then_some(bytes)
    }
}

fn runs_of(run: &Run, state: &Snapshot, task: TaskId) -> u64 {
    let known = state.knowledge(run.tenant()).kinds();
    run.task(task).kind.as_ref().and_then(|kind| known.get(kind)).map_or(0, |kind| kind.runs)
}

/// The shares of one node that `demand` takes.
fn load(demand: &Resources, capacity: &Resources) -> Load {
    let share = |part: Resources| part.dominant_share(capacity);
    let memory = share(Resources::of_memory(demand.memory));
    let cores = share(Resources { cores: demand.cores, ..Resources::default() });
    let other = share(Resources { memory: 0, cores: 0, ..demand.clone() });
    let copies = (1.0 / memory.max(cores).max(other)).floor();
    [memory, cores, other, if copies < 4.0 { 1.0 / copies } else { 0.0 }]
}
