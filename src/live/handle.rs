//! The engine, its planning and its store behind one thread-safe handle.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError, RwLock};
use std::time::{Duration, Instant, SystemTime};

use super::engine::Engine;
use super::state::Serial;
use super::store::{Disk, Journal, Store, StoreError};
use super::{
    Addition, Answer, Counters, LiveError, NodeUpdate, NodeUsage, PlanView, Receipt, Report,
    Revision, Settings, Snapshot, Submission,
};
use crate::planner::Control;

/// How long one round of [`Live::work`] starts reviews for.
const REVIEW_TIME: Duration = Duration::from_millis(40);

type Listener = Box<dyn Fn(&Arc<Snapshot>) + Send + Sync>;

/// A revision that a call brought about.
#[derive(Debug, Clone, PartialEq)]
pub struct Revised {
    pub workflow: String,
    pub revision: Arc<Revision>,
}

/// The live scheduler.
///
/// Reads never wait for planning or the disk, and show only what is stored. Writes may block, so
/// async code calls them on a blocking thread. A write returns once it is stored and the planning
/// that it called for is done, which happens on the caller's thread.
/// Somebody must call [`Self::tick`] about once a second, and [`Self::work`] more often.
pub struct Live {
    core: Mutex<Core>,
    /// Signalled whenever a job ends.
    job_ended: Condvar,
    shown: RwLock<Shown>,
    planners: usize,
}

/// What readers see.
#[derive(Clone)]
struct Shown {
    snapshot: Arc<Snapshot>,
    counters: Counters,
    store_is_healthy: bool,
}

struct Core {
    engine: Engine,
    journal: Journal,
    /// The jobs under way, each with whether it is only a review.
    jobs: BTreeMap<Serial, (Arc<Control>, bool)>,
    listeners: Vec<Listener>,
    closed: bool,
}

impl Live {
    /// A scheduler that forgets everything when it is dropped.
    pub fn in_memory(settings: Settings) -> Self {
        Self::new(settings, Journal::default(), Snapshot::default())
    }

    /// Resumes from `state_dir`, which is created if it is missing and locked until this is dropped.
    pub fn open(settings: Settings, state_dir: &Path) -> Result<Self, LiveError> {
        Disk::open(state_dir).and_then(|disk| Self::with_store(settings, disk)).map_err(|error| {
            LiveError::StateDir { directory: state_dir.to_owned(), reason: error.to_string() }
        })
    }

    pub(super) fn with_store(
        settings: Settings,
        store: impl Store + 'static,
    ) -> Result<Self, StoreError> {
        let (journal, snapshot) = Journal::open(Box::new(store))?;
        Ok(Self::new(settings, journal, snapshot))
    }

    fn new(settings: Settings, journal: Journal, state: Snapshot) -> Self {
        let (planners, snapshot) = (settings.planners.max(1), Arc::new(state.clone()));
        let shown = Shown { snapshot, counters: Counters::default(), store_is_healthy: true };
        let (jobs, listeners) = Default::default();
        let core =
            Core { engine: Engine::new(settings, state), journal, jobs, listeners, closed: false };
        Self {
            core: Mutex::new(core),
            job_ended: Condvar::new(),
            shown: RwLock::new(shown),
            planners,
        }
    }

    /// The latest stored state.
    pub fn snapshot(&self) -> Arc<Snapshot> {
        self.shown().snapshot
    }

    /// False from a failed write until the store takes one again, which [`Self::tick`] tries.
    pub fn store_is_healthy(&self) -> bool {
        self.shown().store_is_healthy
    }

    /// Shows `listener` the current snapshot and then each new one, in order. It must be quick and
    /// must not call back: putting the snapshot into a watch channel is the intended use.
    pub fn listen(&self, listener: impl Fn(&Arc<Snapshot>) + Send + Sync + 'static) {
        let mut core = self.lock();
        listener(&self.snapshot());
        core.listeners.push(Box::new(listener));
    }

    pub fn plan(&self, name: &str) -> Result<PlanView, LiveError> {
        self.snapshot().plan(name, now())
    }

    /// Every node by name, with what is on it.
    pub fn nodes(&self) -> Vec<NodeUsage> {
        self.snapshot().usage()
    }

    pub fn counters(&self) -> Counters {
        self.shown().counters
    }

    /// Returns the revisions made until the plans were repaired.
    pub fn update_nodes(&self, update: NodeUpdate) -> Result<Vec<Revised>, LiveError> {
        let before = self.snapshot();
        self.write_and_plan(|engine, now| engine.update_nodes(update, now))?;
        let mut revised = Vec::new();
        for run in self.snapshot().runs.values() {
            let Some(old) = before.runs.get(&run.serial) else { continue };
            let new = run.history.iter().filter(|revision| revision.number > old.head.revision);
            revised.extend(new.map(|revision| Revised {
                workflow: run.workflow().name().to_owned(),
                revision: revision.clone(),
            }));
        }
        Ok(revised)
    }

    /// Like [`Self::update_nodes`], but leaves the planning to [`Self::work`], so that a burst of
    /// updates costs one repair.
    pub fn update_nodes_lazily(&self, update: NodeUpdate) -> Result<(), LiveError> {
        self.write(&mut self.lock(), |engine, now| engine.update_nodes(update, now))
    }

    /// A workflow that has no valid plan is accepted, and waits.
    pub fn submit(&self, submission: Submission) -> Result<PlanView, LiveError> {
        let name = submission.workflow.name().to_owned();
        self.write_and_plan(|engine, now| engine.submit(submission, now))?;
        self.catch_up(&name)?;
        self.plan(&name)
    }

    pub fn add_tasks(&self, name: &str, addition: Addition) -> Result<PlanView, LiveError> {
        self.write_and_plan(|engine, now| engine.add_tasks(name, addition, now))?;
        self.catch_up(name)?;
        self.plan(name)
    }

    /// Applies the reports in order. An unknown task refuses the whole batch.
    pub fn report(&self, name: &str, reports: &[Report]) -> Result<Receipt, LiveError> {
        self.write_and_plan(|engine, now| engine.report(name, reports, now))
    }

    /// Like [`Self::report`], but leaves the planning to [`Self::work`].
    pub fn report_lazily(&self, name: &str, reports: &[Report]) -> Result<Receipt, LiveError> {
        self.write(&mut self.lock(), |engine, now| engine.report(name, reports, now))
    }

    /// Frees the workflow's room at once. Returns whether it existed.
    pub fn delete(&self, name: &str) -> Result<bool, LiveError> {
        self.write(&mut self.lock(), |engine, _| Ok(engine.delete(name)))
    }

    /// Whether a task may start now, for a front end that would then start it. This is a read,
    /// except the first time for a workflow or for a task that had not been asked for.
    pub fn ask(&self, name: &str, task: &str) -> Result<Answer, LiveError> {
        if let Some(answer) = self.try_ask(name, task)? {
            return Ok(answer);
        }
        self.request(name, &[task])?;
        self.snapshot().run(name)?.answer(task)
    }

    /// [`Self::ask`] without ever blocking: `None` if that would have to write.
    pub fn try_ask(&self, name: &str, task: &str) -> Result<Option<Answer>, LiveError> {
        let snapshot = self.snapshot();
        let run = snapshot.run(name)?;
        if run.awaits_request(run.find(task)?) { Ok(None) } else { run.answer(task).map(Some) }
    }

    /// Asks for many tasks at once, without waiting for the answers.
    pub fn request(&self, name: &str, tasks: &[&str]) -> Result<(), LiveError> {
        self.write(&mut self.lock(), |engine, _| engine.request(name, tasks))
    }

    /// Like [`Self::ask`], for a task that can only go to one of the `offered` nodes. If its own is
    /// not among them, it is pinned to the best that is, or else held until it is asked for again.
    pub fn offer(&self, name: &str, task: &str, offered: &[&str]) -> Result<Answer, LiveError> {
        self.write_and_plan(|engine, now| engine.offer(name, task, offered, now))?;
        let mut answer = self.snapshot().run(name)?.answer(task)?;
        let node = answer.placement.node.as_deref();
        if node.is_some_and(|node| !offered.contains(&node)) && !answer.placement.state.is_over() {
            answer.hindrance = Some("none of the offered nodes can take it".to_owned());
        }
        Ok(answer)
    }

    /// Notices late tasks, unused releases and expired workflows. Never plans.
    pub fn tick(&self) -> Result<(), LiveError> {
        let mut core = self.lock();
        core.journal.probe();
        self.write(&mut core, |engine, now| {
            engine.tick(now);
            Ok(())
        })
    }

    /// Does the repairs that are owed at this moment, and then some reviews, the most overdue first.
    /// A long queue of reviews would otherwise hold up later repairs, and contend with every write.
    pub fn work(&self) -> Result<(), LiveError> {
        let core = self.lock();
        let is_repair =
            |(serial, _): &(Serial, u64)| core.engine.state().runs[serial].head.agenda.broken;
        let owed = owed_since(&core.engine, &Snapshot::default());
        let (repairs, mut reviews): (Vec<_>, Vec<_>) = owed.into_iter().partition(is_repair);
        reviews.sort_by(|a, b| core.engine.planned_at(a.0).total_cmp(&core.engine.planned_at(b.0)));
        self.plan_until_answered(core, repairs)?;
        let started = Instant::now();
        let mut timely = reviews.into_iter().take_while(|_| started.elapsed() < REVIEW_TIME);
        timely.try_for_each(|review| self.plan_until_answered(self.lock(), vec![review]))
    }

    /// Cancels all planning and refuses further writes. What is owed is done after a restart.
    pub fn close(&self) {
        let mut core = self.lock();
        core.closed = true;
        core.jobs.values().for_each(|(control, _)| control.cancel());
        self.job_ended.notify_all();
    }

    fn shown(&self) -> Shown {
        self.shown.read().unwrap_or_else(PoisonError::into_inner).clone()
    }

    fn show(&self, core: &Core, snapshot: Arc<Snapshot>) {
        let (counters, store_is_healthy) = (core.engine.counters, core.journal.is_healthy());
        let shown = Shown { snapshot, counters, store_is_healthy };
        *self.shown.write().unwrap_or_else(PoisonError::into_inner) = shown;
    }

    fn lock(&self) -> MutexGuard<'_, Core> {
        self.core.lock().unwrap_or_else(|poisoned| self.recover(poisoned.into_inner()))
    }

    /// A panic may have left the engine half changed, but what is shown is whole.
    fn recover<'a>(&self, mut core: MutexGuard<'a, Core>) -> MutexGuard<'a, Core> {
        let counters = core.engine.counters;
        core.engine.revert((*self.snapshot()).clone(), counters);
        self.core.clear_poison();
        core
    }

    fn write<T>(
        &self,
        core: &mut Core,
        command: impl FnOnce(&mut Engine, f64) -> Result<T, LiveError>,
    ) -> Result<T, LiveError> {
        if core.closed {
            return Err(LiveError::Closed);
        }
        // Holding on to the older snapshot also spares readers the wait while it is freed.
        let (now, Shown { snapshot: stored, counters, .. }) = (now(), self.shown());
        let value = command(&mut core.engine, now)?;
        core.engine.dispatch(now);
        let outcome = core.journal.advance(&stored, core.engine.state());
        if let Ok(true) = outcome {
            let snapshot = Arc::new(core.engine.state().clone());
            for (serial, (control, is_review)) in &core.jobs {
                if snapshot.runs.get(serial).is_none_or(|run| *is_review && run.head.agenda.broken)
                {
                    control.cancel();
                }
            }
            self.show(core, snapshot.clone());
            core.listeners.iter().for_each(|listener| listener(&snapshot));
            return Ok(value);
        }
        if outcome.is_err() {
            let store_failures = counters.store_failures + 1;
            core.engine.revert((*stored).clone(), Counters { store_failures, ..counters });
        }
        self.show(core, stored);
        outcome.map(|_| value).map_err(|error| LiveError::Store(error.to_string()))
    }

    fn write_and_plan<T>(
        &self,
        command: impl FnOnce(&mut Engine, f64) -> Result<T, LiveError>,
    ) -> Result<T, LiveError> {
        let mut core = self.lock();
        let before = self.snapshot();
        let value = self.write(&mut core, command)?;
        let owed = owed_since(&core.engine, &before);
        drop(before);
        self.plan_until_answered(core, owed).map(|()| value)
    }

    /// Waits for a repair that an earlier try of the same call may have started.
    fn catch_up(&self, name: &str) -> Result<(), LiveError> {
        let core = self.lock();
        let run = core.engine.state().run(name)?;
        let owed = run.head.agenda.broken.then_some((run.serial, run.head.agenda.asked));
        self.plan_until_answered(core, owed.into_iter().collect())
    }

    /// Runs jobs, or waits for those of other threads, until each call in `owed` is answered.
    fn plan_until_answered<'a>(
        &'a self,
        mut core: MutexGuard<'a, Core>,
        mut owed: Vec<(Serial, u64)>,
    ) -> Result<(), LiveError> {
        loop {
            let runs = &core.engine.state().runs;
            owed.retain(|(serial, asked)| {
                core.engine.due().contains(serial) && runs[serial].head.agenda.answered < *asked
            });
            if owed.is_empty() {
                return Ok(());
            }
            if core.closed {
                return Err(LiveError::Closed);
            }
            let free = owed.iter().find(|(serial, _)| !core.jobs.contains_key(serial));
            core = match free.filter(|_| core.jobs.len() < self.planners) {
                Some(&(serial, _)) => self.run_job(core, serial)?,
                None => self.job_ended.wait(core).unwrap_or_else(|p| self.recover(p.into_inner())),
            };
        }
    }

    fn run_job<'a>(
        &'a self,
        mut core: MutexGuard<'a, Core>,
        serial: Serial,
    ) -> Result<MutexGuard<'a, Core>, LiveError> {
        let job = core.engine.job(serial, now());
        let budget = job.run.spec.submission.time_budget.map(Duration::try_from_secs_f64);
        let deadline = budget.and_then(|budget| Instant::now().checked_add(budget.ok()?));
        let control = Arc::new(Control::default().with_deadline(deadline));
        core.jobs.insert(serial, (control.clone(), !job.run.head.agenda.broken));
        drop(core);

        // A fault in the planner must cost one workflow its plan, not all of them their planner.
        let compute = std::panic::AssertUnwindSafe(|| job.compute(&control));
        let result = std::panic::catch_unwind(compute).unwrap_or_else(|_| {
            Err(crate::planner::PlanError::NotFound("the planner crashed".to_owned()))
        });
        let mut core = self.lock();
        core.jobs.remove(&serial);
        self.job_ended.notify_all();
        self.write(&mut core, |engine, now| {
            engine.commit(&job, result, now);
            Ok(())
        })?;
        Ok(core)
    }
}

/// The calls for planning that `before` did not have, repairs first.
fn owed_since(engine: &Engine, before: &Snapshot) -> Vec<(Serial, u64)> {
    let agenda = |serial: &Serial| &engine.state().runs[serial].head.agenda;
    let is_new = |&serial: &&Serial| {
        before.runs.get(serial).is_none_or(|old| old.head.agenda.asked < agenda(serial).asked)
    };
    let mut owed: Vec<_> =
        engine.due().iter().filter(is_new).map(|s| (*s, agenda(s).asked)).collect();
    owed.sort_by_key(|(serial, _)| !agenda(serial).broken);
    owed
}

/// Seconds since the Unix epoch.
pub fn now() -> f64 {
    SystemTime::UNIX_EPOCH.elapsed().map_or(0.0, |since| since.as_secs_f64())
}
