//! Runs planning jobs on their callers' threads, a few at a time.
//!
//! Tasks are waiting for a repair, so repairs have places and threads of their own, and never queue
//! behind a first plan or a review.

use std::collections::BTreeMap;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, Condvar, LazyLock, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use rayon::{ThreadPool, ThreadPoolBuilder};

use super::commit::Committer;
use crate::live::engine::Engine;
use crate::live::error::LiveError;
use crate::live::planning::{Job, Proposal};
use crate::live::state::{Run, Serial};
use crate::planner::{Control, PlanError};

static REPAIR_THREADS: LazyLock<Option<ThreadPool>> =
    LazyLock::new(|| ThreadPoolBuilder::new().build().ok());

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    Repair,
    FirstPlan,
    Review,
}

/// A call for a first plan or a repair, which is answered once a job has seen it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Call {
    pub serial: Serial,
    pub purpose: Purpose,
    asked: u64,
}

impl Call {
    /// It may have been answered, by a plan that is not stored yet.
    pub fn latest(run: &Run) -> Self {
        let purpose = if run.head.revision == 0 { Purpose::FirstPlan } else { Purpose::Repair };
        Self { serial: run.serial, purpose, asked: run.head.agenda.asked }
    }

    /// All that are open, by serial.
    pub fn all(engine: &Engine) -> Vec<Self> {
        let runs = engine.repairs().iter().filter_map(|serial| engine.state().runs.get(serial));
        runs.map(|run| Self::latest(run)).collect()
    }

    /// Those that are open and are not among the `earlier` ones of [`Self::all`].
    pub fn all_since(engine: &Engine, earlier: &[Self]) -> Vec<Self> {
        let is_new = |call: &Self| {
            let found = earlier.binary_search_by_key(&call.serial, |old| old.serial);
            found.ok().is_none_or(|at| earlier[at] != *call)
        };
        Self::all(engine).into_iter().filter(is_new).collect()
    }

    fn is_open(&self, engine: &Engine) -> bool {
        engine.repairs().contains(&self.serial)
            && engine.state().runs[&self.serial].head.agenda.answered < self.asked
    }
}

type Running = BTreeMap<Serial, (Purpose, Arc<Control>)>;

pub struct Planners {
    running: Mutex<Running>,
    /// Signalled whenever a job ends.
    job_ended: Condvar,
    places: usize,
}

impl Planners {
    pub fn new(places: usize) -> Self {
        Self { running: Mutex::default(), job_ended: Condvar::new(), places: places.max(1) }
    }

    /// Runs jobs, or waits for those of other threads, until each of the calls is answered.
    pub fn answer(&self, committer: &Committer, mut calls: Vec<Call>) -> Result<(), LiveError> {
        calls.sort_by_key(|call| call.purpose != Purpose::Repair);
        while !calls.is_empty() {
            let (running, mut core) = (self.lock(), committer.usable()?);
            calls.retain(|call| call.is_open(&core.engine));
            // A review of a plan that has broken is of no use any more.
            let overtaken = calls.iter().filter_map(|call| running.get(&call.serial));
            overtaken.filter(|job| job.0 == Purpose::Review).for_each(|job| job.1.cancel());
            let is_free = |call: &&Call| {
                !running.contains_key(&call.serial) && self.has_place(&running, call.purpose)
            };
            if let Some(call) = calls.iter().find(is_free) {
                let (job, reverts) =
                    (core.engine.job(call.serial, committer.clock.now()), core.reverts);
                drop(core);
                self.run(running, committer, (job, reverts), call.purpose)?;
            } else if calls.is_empty() {
                drop((core, running));
                // Another thread's answer may not be stored yet.
                return committer.write(|_, _| Ok(()));
            } else {
                drop(core);
                drop(self.job_ended.wait(running));
            }
        }
        Ok(())
    }

    /// Does one review, if one is owed and has a place. Returns whether it did.
    pub fn review(&self, committer: &Committer) -> Result<bool, LiveError> {
        let (running, mut core) = (self.lock(), committer.usable()?);
        let broken = core.engine.repairs().clone();
        let is_busy = |serial| running.contains_key(&serial) || broken.contains(&serial);
        let next =
            self.has_place(&running, Purpose::Review).then(|| core.engine.next_review(is_busy));
        let Some(serial) = next.flatten() else { return Ok(false) };
        let job = (core.engine.job(serial, committer.clock.now()), core.reverts);
        drop(core);
        self.run(running, committer, job, Purpose::Review).map(|()| true)
    }

    pub fn cancel(&self, is_cancelled: impl Fn(Serial) -> bool) {
        self.lock()
            .iter()
            .filter(|(serial, _)| is_cancelled(**serial))
            .for_each(|(_, job)| job.1.cancel());
    }

    fn has_place(&self, running: &Running, purpose: Purpose) -> bool {
        let is_repair = |purpose| purpose == Purpose::Repair;
        running.values().filter(|job| is_repair(job.0) == is_repair(purpose)).count() < self.places
    }

    fn run(
        &self,
        mut running: MutexGuard<Running>,
        committer: &Committer,
        (job, reverts): (Job, u64),
        purpose: Purpose,
    ) -> Result<(), LiveError> {
        let budget = job.run.spec.submission.time_budget.map(Duration::try_from_secs_f64);
        let deadline = budget.and_then(|budget| Instant::now().checked_add(budget.ok()?));
        let control = Arc::new(Control::default().with_deadline(deadline));
        running.insert(job.run.serial, (purpose, control.clone()));
        drop(running);
        let result = compute(&job, &control, purpose);
        let stored = committer.write(|core, now| {
            // The state that the job saw may have been one that was never stored.
            if core.reverts == reverts {
                core.engine.commit(&job, result, now);
            }
            Ok(())
        });
        self.lock().remove(&job.run.serial);
        self.job_ended.notify_all();
        stored
    }

    fn lock(&self) -> MutexGuard<'_, Running> {
        self.running.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// A fault in the planner must cost one workflow its plan, not all of them their planner.
fn compute(job: &Job, control: &Control, purpose: Purpose) -> Result<Proposal, PlanError> {
    let threads = (purpose == Purpose::Repair).then(|| REPAIR_THREADS.as_ref()).flatten();
    let compute = || match threads {
        Some(threads) => threads.install(|| job.compute(control)),
        None => job.compute(control),
    };
    catch_unwind(AssertUnwindSafe(compute)).unwrap_or_else(|_| {
        tracing::error!(
            workflow = job.run.name(),
            "the planner crashed, which is a bug in dagstow"
        );
        Err(PlanError::NotFound("the planner crashed".to_owned()))
    })
}
