//! How long a workflow's tasks should take, from what is stated and what has been learnt.

use std::sync::Arc;

use rustc_hash::FxHashMap;

use super::order;
use super::state::{Run, Snapshot, TaskState};
use crate::learn::{Clue, Clues, Knowledge, RuntimeFit, Sample, hardware_of};
use crate::model::{Node, PerTask, TaskId, limits};

/// The parents whose runtimes are looked at, of a task that has many.
const PARENTS: usize = 16;

type KindKey = (Arc<str>, Clue);

#[derive(Debug, Default)]
pub struct Estimates {
    /// Seconds at a speed of 1, for the tasks that are not over.
    pub work: PerTask<f64>,
    /// See [`Clue::Parents`]: observed for a task that has succeeded, and otherwise expected.
    size: PerTask<f32>,
    /// An index into `fits`, for a task that has a kind.
    fit_of: PerTask<Option<u32>>,
    fits: Vec<RuntimeFit>,
    kinds: FxHashMap<KindKey, u32>,
    /// The work of a kind that was never seen: that of the workflow's other kinds.
    guess: Option<f64>,
}

impl Estimates {
    /// `order` lists the tasks after their parents.
    pub fn of(run: &Run, state: &Snapshot, order: &[TaskId], now: f64) -> Self {
        let mut estimates = Self::default();
        estimates.grow(run);
        estimates.fit_kinds(run, state, now);
        for &task in order {
            let is_awaited =
                || run.spec.children(task).iter().any(|c| !run.state(c.task).is_over());
            if !run.state(task).is_over() {
                estimates.predict(run, state, task, now);
            } else if !estimates.fits.is_empty() && is_awaited() {
                estimates.size[task] = observed_size(run, state, task) as f32;
            }
        }
        estimates
    }

    fn grow(&mut self, run: &Run) {
        self.work.resize(run.spec.len(), 0.0);
        self.size.resize(run.spec.len(), 0.0);
        self.fit_of.resize(run.spec.len(), None);
    }

    fn fit_kinds(&mut self, run: &Run, state: &Snapshot, now: f64) {
        struct Members {
            first: TaskId,
            clue_sum: f64,
            count: f64,
            running: Vec<TaskId>,
        }
        let (known, mut kinds) = (state.knowledge(run.tenant()), Vec::new());
        for (task, row) in run.rows.iter().filter(|(_, row)| !row.state.is_over()) {
            let spec = run.task(task);
            let Some(kind) = &spec.kind else { continue };
            let clue = Clue::of(spec);
            let index = *self.kinds.entry((kind.clone(), clue)).or_insert_with(|| {
                kinds.push(Members { first: task, clue_sum: 0.0, count: 0.0, running: Vec::new() });
                kinds.len() as u32 - 1
            });
            self.fit_of[task] = Some(index);
            let members = &mut kinds[index as usize];
            members.clue_sum += Clues::of(spec, 0.0).get(clue).unwrap_or(0.0);
            members.count += 1.0;
            members.running.extend((row.state == TaskState::Running).then_some(task));
        }
        let levels = kinds.iter().filter_map(|members| {
            known.kinds().get(run.task(members.first).kind.as_ref()?)?.level.map(f64::exp)
        });
        let (sum, count) = levels.fold((0.0, 0.0), |(sum, count), work| (sum + work, count + 1.0));
        self.guess = (count > 0.0).then(|| sum / count);
        for Members { first, clue_sum, count, running } in kinds {
            let fit = self.fit(run, known, first, clue_sum / count, &[]);
            let overdue = running.iter().filter_map(|&task| overdue(run, state, &fit, task, now));
            let overdue: Vec<_> = overdue.collect();
            self.fits.push(match overdue.is_empty() {
                true => fit,
                false => self.fit(run, known, first, clue_sum / count, &overdue),
            });
        }
    }

    fn fit(
        &self,
        run: &Run,
        known: &Knowledge,
        task: TaskId,
        centre: f64,
        overdue: &[Sample],
    ) -> RuntimeFit {
        let (spec, clue) = (run.task(task), Clue::of(run.task(task)));
        let learnt = spec.kind.as_ref().and_then(|kind| known.runtime(kind, clue, centre, overdue));
        learnt.unwrap_or_else(|| RuntimeFit::unseen(clue, centre, self.guess.unwrap_or(spec.work)))
    }

    fn predict(&mut self, run: &Run, state: &Snapshot, task: TaskId, now: f64) {
        let spec = run.task(task);
        let Some(fit) = self.fit_of(task).filter(|fit| fit.samples > 0 || spec.work_is_assumed)
        else {
            self.work[task] = spec.work;
            return;
        };
        let mut log_work = fit.log_work(&self.clues(run, task));
        if let Some(node) = host(run, state, task).filter(|_| run.state(task) == TaskState::Running)
        {
            let done = (now - run.span(task).began)
                * self.speed(state.knowledge(run.tenant()), task, node);
            log_work = log_work.max(done.ln() + fit.variance.sqrt() / 2.0);
        }
        (self.work[task], self.size[task]) =
            (fit.mean_work(log_work).min(*limits::WORK.end()), (log_work - fit.level) as f32);
    }

    /// Estimates one task again: one that was added or amended, or whose parents have ended.
    pub fn update(&mut self, run: &Run, state: &Snapshot, task: TaskId, now: f64) {
        self.grow(run);
        let spec = run.task(task);
        self.fit_of[task] = spec.kind.as_ref().map(|kind| {
            let (key, clue) = ((kind.clone(), Clue::of(spec)), Clue::of(spec));
            self.kinds.get(&key).copied().unwrap_or_else(|| {
                let centre = Clues::of(spec, 0.0).get(clue).unwrap_or(0.0);
                self.fits.push(self.fit(run, state.knowledge(run.tenant()), task, centre, &[]));
                *self.kinds.entry(key).or_insert(self.fits.len() as u32 - 1)
            })
        });
        for parent in run.spec.parents(task).iter().take(PARENTS).filter(|_| spec.kind.is_some()) {
            if run.state(parent.task).is_over() {
                self.size[parent.task] = observed_size(run, state, parent.task) as f32;
            }
        }
        self.predict(run, state, task, now);
    }

    pub fn fit_of(&self, task: TaskId) -> Option<&RuntimeFit> {
        self.fit_of[task].map(|index| &self.fits[index as usize])
    }

    pub fn clues(&self, run: &Run, task: TaskId) -> Clues {
        Clues::of(run.task(task), mean_of_parents(run, task, |parent| self.size[parent].into()))
    }

    /// Whether nothing but a default stands behind the task's work.
    pub fn is_guess(&self, run: &Run, task: TaskId) -> bool {
        run.task(task).work_is_assumed && self.fit_of(task).is_none_or(|fit| fit.samples == 0)
    }

    /// The node's speed for this task.
    pub fn speed(&self, known: &Knowledge, task: TaskId, node: &Node) -> f64 {
        let affinity = self.fit_of(task).map_or(0.0, |fit| fit.affinity(hardware_of(node)));
        known.speed(node) * affinity.exp()
    }

    /// The speed for this task of a healthy node like `example`.
    pub fn type_speed(&self, known: &Knowledge, task: TaskId, example: &Node) -> f64 {
        self.speed(known, task, example) / known.node_offset(example).exp()
    }

    /// How long the task should take on the node.
    pub fn seconds(&self, known: &Knowledge, task: TaskId, node: &Node) -> f64 {
        node.runtime(self.work[task]) * node.speed / self.speed(known, task, node)
    }
}

/// All of the workflow's tasks, each after its parents.
pub fn topological_order(run: &Run) -> Vec<TaskId> {
    if run.spec.edits.is_empty() {
        return run.workflow().dag().topological().to_vec();
    }
    let tasks: Vec<_> = run.spec.tasks().collect();
    order::respecting(&tasks, |task| run.spec.parents(task).iter().map(|parent| parent.task))
}

/// The clue of [`Clue::Parents`] for a task whose parents are over.
pub fn parents_size(run: &Run, state: &Snapshot, task: TaskId) -> f64 {
    mean_of_parents(run, task, |parent| observed_size(run, state, parent))
}

fn mean_of_parents(run: &Run, task: TaskId, size: impl Fn(TaskId) -> f64) -> f64 {
    let parents = run.spec.parents(task).iter().take(PARENTS);
    parents.clone().map(|parent| size(parent.task)).sum::<f64>() / parents.len().max(1) as f64
}

fn observed_size(run: &Run, state: &Snapshot, task: TaskId) -> f64 {
    let row = &run.rows[task];
    let was_timed = row.state == TaskState::Succeeded && row.finish > row.start;
    let parts = run.task(task).kind.as_ref().filter(|_| was_timed).zip(host(run, state, task));
    parts.map_or(0.0, |(kind, node)| {
        state.knowledge(run.tenant()).relative_size(kind, node, row.finish - row.start)
    })
}

/// A sample for a running task that has taken longer than `fit` expects.
fn overdue(
    run: &Run,
    state: &Snapshot,
    fit: &RuntimeFit,
    task: TaskId,
    now: f64,
) -> Option<Sample> {
    let (known, node) = (state.knowledge(run.tenant()), host(run, state, task)?);
    let (elapsed, speed) = (now - run.span(task).began, known.speed(node));
    let clues = Clues::of(run.task(task), parents_size(run, state, task));
    let expected = fit.log_work(&clues) - fit.affinity(hardware_of(node));
    let at_least = elapsed * (fit.variance.sqrt() / 2.0).exp();
    ((elapsed * speed).ln() > expected).then(|| known.sample(clues, node, Some(at_least)))
}

fn host<'a>(run: &Run, state: &'a Snapshot, task: TaskId) -> Option<&'a Node> {
    state.node(run.rows[task].node.as_ref()?).map(|node| &**node)
}
