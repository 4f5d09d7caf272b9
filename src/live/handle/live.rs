//! The calls of the live scheduler.

use std::path::Path;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use super::clock::Clock;
use super::commit::Committer;
use super::planners::{Call, Planners, Purpose};
use crate::live::cache::Counters;
use crate::live::engine::Engine;
use crate::live::error::LiveError;
use crate::live::request::{
    Addition, Amendment, NodeUpdate, Receipt, Report, Shortcut, Submission,
};
use crate::live::settings::Settings;
use crate::live::state::{Revision, Snapshot, changes};
use crate::live::store::{Disk, Journal, Store, StoreError};
use crate::live::view::Answer;

/// How long one round of [`Live::review`] starts reviews for.
const REVIEW_TIME: Duration = Duration::from_millis(40);
/// A change of nodes waits for the reviews that it calls for, unless there are more than this.
const AWAITED_REVIEWS: usize = 8;
/// A longer gap between two ticks means that the process was stopped.
const STOPPED_SECONDS: f64 = 5.0;

/// A revision that a call brought about.
#[derive(Debug, Clone, PartialEq)]
pub struct Revised {
    pub workflow: String,
    pub revision: Arc<Revision>,
}

/// The workflow that a change is for.
#[derive(Debug, Clone, Copy)]
pub struct Target<'a> {
    pub name: &'a str,
    /// If set, a later workflow of the same name is left alone.
    pub serial: Option<u64>,
}

impl<'a> From<&'a str> for Target<'a> {
    fn from(name: &'a str) -> Self {
        Self { name, serial: None }
    }
}

impl<'a> Target<'a> {
    fn name_in(self, engine: &Engine) -> Result<&'a str, LiveError> {
        let serial = engine.state().run(self.name)?.serial;
        let is_meant = self.serial.is_none_or(|meant| meant == serial);
        is_meant
            .then_some(self.name)
            .ok_or_else(|| LiveError::UnknownWorkflow(self.name.to_owned()))
    }
}

/// The live scheduler.
///
/// Reads never wait for planning or the disk, and show only what is stored. Writes may block, so
/// async code calls them on a blocking thread. A write returns once it is stored and the planning
/// that it called for is done, which happens on the caller's thread. Somebody must call
/// [`Self::tick`] about once a second, and [`Self::repair`] and [`Self::review`] more often.
pub struct Live {
    committer: Committer,
    planners: Planners,
    settings: Settings,
    ticked_at: Mutex<f64>,
}

impl Live {
    /// A scheduler that forgets everything when it is dropped.
    pub fn in_memory(settings: Settings, clock: Clock) -> Self {
        Self::new(settings, Journal::default(), Snapshot::default(), clock)
    }

    /// Resumes from `state_dir`, which is created if it is missing and locked until this is closed.
    pub fn open(settings: Settings, state_dir: &Path, clock: Clock) -> Result<Self, LiveError> {
        Disk::open(state_dir).and_then(|disk| Self::with_store(settings, disk, clock)).map_err(
            |error| LiveError::StateDir {
                directory: state_dir.to_owned(),
                reason: error.to_string(),
            },
        )
    }

    pub fn with_store(
        settings: Settings,
        store: impl Store + 'static,
        clock: Clock,
    ) -> Result<Self, StoreError> {
        let (journal, snapshot) = Journal::open(Box::new(store))?;
        Ok(Self::new(settings, journal, snapshot, clock))
    }

    fn new(settings: Settings, journal: Journal, state: Snapshot, clock: Clock) -> Self {
        Self {
            planners: Planners::new(settings.planners),
            ticked_at: Mutex::new(clock.now()),
            committer: Committer::new(settings.clone(), journal, state, clock),
            settings,
        }
    }

    /// The latest stored state.
    pub fn snapshot(&self) -> Arc<Snapshot> {
        self.committer.shown().snapshot
    }

    pub fn clock(&self) -> &Clock {
        &self.committer.clock
    }

    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    /// False from a failed write until the store takes one again, which [`Self::tick`] tries.
    pub fn store_is_healthy(&self) -> bool {
        self.committer.shown().store_is_healthy
    }

    pub fn counters(&self) -> Counters {
        self.committer.shown().counters
    }

    /// Counts a plan that the verifier rejected outside the engine.
    pub fn count_unsound_plan(&self) {
        self.committer
            .usable()
            .into_iter()
            .for_each(|mut core| core.engine.counters_mut().unsound_plans += 1);
    }

    /// Shows `listener` the current snapshot and then each new one, in order. It must be quick and
    /// must not call back: putting the snapshot into a watch channel is the intended use.
    pub fn listen(&self, listener: impl Fn(&Arc<Snapshot>) + Send + Sync + 'static) {
        self.committer.listen(Box::new(listener));
    }

    /// Returns the revisions made until the plans were repaired.
    pub fn update_nodes(&self, update: NodeUpdate) -> Result<Vec<Revised>, LiveError> {
        let before = self.snapshot();
        let (reviews, calls) = self.write(|engine, now| {
            let before = Call::all(engine);
            engine.update_nodes(update, now)?;
            let reviews = engine.reviews().len();
            engine.dispatch(now);
            Ok((reviews, Call::all_since(engine, &before)))
        })?;
        self.plan_for_stored_change(calls)?;
        for _ in (0..reviews).take_while(|_| reviews <= AWAITED_REVIEWS) {
            self.planners.review(&self.committer)?;
        }
        let (after, mut revised) = (self.snapshot(), Vec::new());
        for (old, run) in
            changes(&before.runs, &after.runs).filter_map(|(_, old, new)| old.zip(new))
        {
            let new = run.history.iter().filter(|revision| revision.number > old.head.revision);
            revised.extend(new.map(|revision| Revised {
                workflow: run.name().to_owned(),
                revision: revision.clone(),
            }));
        }
        Ok(revised)
    }

    /// Like [`Self::update_nodes`], but leaves the planning for later, so that a burst of updates
    /// costs one repair.
    pub fn update_nodes_lazily(&self, update: NodeUpdate) -> Result<(), LiveError> {
        self.write(|engine, now| engine.update_nodes(update, now))
    }

    /// A workflow that has no valid plan is accepted, and waits.
    pub fn submit(&self, submission: Submission) -> Result<(), LiveError> {
        let name = submission.workflow.name().to_owned();
        self.write(|engine, now| engine.submit(submission, now))?;
        self.catch_up(&name)
    }

    pub fn add_tasks(&self, target: Target, addition: Addition) -> Result<(), LiveError> {
        self.write(|engine, now| engine.add_tasks(target.name_in(engine)?, addition, now))?;
        self.catch_up(target.name)
    }

    /// Like [`Self::submit`], but leaves the planning for later.
    pub fn submit_lazily(&self, submission: Submission) -> Result<(), LiveError> {
        self.write(|engine, now| engine.submit(submission, now).map(drop))
    }

    /// Like [`Self::add_tasks`], but leaves the planning for later.
    pub fn add_tasks_lazily(&self, name: &str, addition: Addition) -> Result<(), LiveError> {
        self.write(|engine, now| engine.add_tasks(name, addition, now))
    }

    pub fn set_priority(&self, name: &str, priority: i32) -> Result<(), LiveError> {
        self.write(|engine, _| engine.set_priority(name, priority))
    }

    /// Undoes [`Self::request`] for tasks that have not started, and takes back their releases.
    pub fn withdraw(&self, name: &str, tasks: &[&str]) -> Result<(), LiveError> {
        self.write(|engine, now| engine.withdraw(name, tasks, now))
    }

    /// Releases a task ahead of all that wait, if it can be. Returns whether it was.
    pub fn release_out_of_turn(
        &self,
        name: &str,
        task: &str,
        shortcut: Shortcut,
    ) -> Result<bool, LiveError> {
        self.write(|engine, now| engine.release_out_of_turn(name, task, shortcut, now))
    }

    /// Tells what tasks that have not started really ask for. Any planning is left for later.
    pub fn amend(&self, name: &str, amendments: Vec<Amendment>) -> Result<(), LiveError> {
        self.write(|engine, now| engine.amend(name, amendments, now))
    }

    /// Applies the reports in order. An unknown task refuses the whole batch.
    pub fn report(&self, target: Target, reports: &[Report]) -> Result<Receipt, LiveError> {
        let (receipt, calls) = self.committer.write_bare(|core, now| {
            let before = Call::all(&core.engine);
            let receipt = core.engine.report(target.name_in(&core.engine)?, reports, now)?;
            core.dispatch_with_group(now);
            Ok((receipt, Call::all_since(&core.engine, &before)))
        })?;
        self.plan_for_stored_change(calls).map(|()| receipt)
    }

    /// Like [`Self::report`], but leaves the planning for later.
    pub fn report_lazily(&self, name: &str, reports: &[Report]) -> Result<Receipt, LiveError> {
        self.write(|engine, now| engine.report(name, reports, now))
    }

    /// Frees the workflow's room at once. Returns whether it existed.
    pub fn delete(&self, target: Target) -> Result<bool, LiveError> {
        let delete = |engine: &mut Engine, _| {
            let serial = target
                .name_in(engine)
                .and_then(|name| engine.state().run(name))
                .ok()
                .map(|run| run.serial);
            Ok(serial.filter(|_| engine.delete(target.name)))
        };
        let serial = match self.write(delete) {
            // A full volume takes a deletion, but not the changes that it may have been queued with.
            Err(LiveError::Store(_)) => self.committer.write_alone(delete),
            outcome => outcome,
        }?;
        self.planners.cancel(|other| Some(other) == serial);
        Ok(serial.is_some())
    }

    /// Whether a task may start now, for a front end that would then start it. This is a read,
    /// except the first time for a workflow or for a task that had not been asked for.
    pub fn ask(&self, target: Target, task: &str) -> Result<Answer, LiveError> {
        if let Some(answer) = self.try_ask(target.name, task)? {
            return Ok(answer);
        }
        self.write(|engine, _| engine.request(target.name_in(engine)?, &[task]))?;
        self.snapshot().run(target.name)?.answer(task)
    }

    /// [`Self::ask`] without ever blocking: `None` if that would have to write.
    pub fn try_ask(&self, name: &str, task: &str) -> Result<Option<Answer>, LiveError> {
        let snapshot = self.snapshot();
        let run = snapshot.run(name)?;
        if run.awaits_request(run.find(task)?) { Ok(None) } else { run.answer(task).map(Some) }
    }

    /// Asks for many tasks at once, without waiting for the answers.
    pub fn request(&self, name: &str, tasks: &[&str]) -> Result<(), LiveError> {
        self.write(|engine, _| engine.request(name, tasks))
    }

    /// Like [`Self::ask`], for a task that can only go to one of the `offered` nodes. If its own is
    /// not among them, it is pinned to the best that is, or else gives up its room. Never plans.
    pub fn offer(&self, name: &str, task: &str, offered: &[&str]) -> Result<Answer, LiveError> {
        self.write(|engine, now| engine.offer(name, task, offered, now))?;
        let mut answer = self.snapshot().run(name)?.answer(task)?;
        let node = answer.placement.node.as_deref();
        if node.is_some_and(|node| !offered.contains(&node)) && !answer.placement.state.is_over() {
            answer.hindrance = Some("none of the offered nodes can take it".to_owned());
        }
        Ok(answer)
    }

    /// Notices late tasks, unused releases and expired workflows. Never plans.
    pub fn tick(&self) -> Result<(), LiveError> {
        self.committer.probe();
        self.write(|engine, now| {
            let last = std::mem::replace(
                &mut *self.ticked_at.lock().unwrap_or_else(PoisonError::into_inner),
                now,
            );
            if now > last + STOPPED_SECONDS && !self.clock().is_manual() {
                engine.note_outage(now);
            }
            engine.tick(now);
            Ok(())
        })
    }

    /// Does the repairs that are owed at this moment.
    pub fn repair(&self) -> Result<(), LiveError> {
        self.answer_all(Purpose::Repair)
    }

    /// Makes the first plans that a restart has left owed, and does reviews for a short while.
    pub fn review(&self) -> Result<(), LiveError> {
        self.answer_all(Purpose::FirstPlan)?;
        let started = Instant::now();
        while started.elapsed() < REVIEW_TIME && self.planners.review(&self.committer)? {}
        Ok(())
    }

    /// Moves a manual clock to `seconds`, and does all that is due by then, planning included.
    pub fn advance_clock(&self, seconds: f64) -> Result<(), LiveError> {
        self.clock().advance(seconds);
        self.tick()?;
        loop {
            let calls = Call::all(&self.committer.usable()?.engine);
            if calls.is_empty() && !self.planners.review(&self.committer)? {
                return Ok(());
            }
            self.planners.answer(&self.committer, calls)?;
        }
    }

    /// Whether [`Self::advance_clock`] would have nothing to do.
    pub fn is_settled_at(&self, seconds: f64) -> bool {
        let has_ticked = seconds <= *self.ticked_at.lock().unwrap_or_else(PoisonError::into_inner);
        has_ticked && self.committer.shown().owes_no_planning
    }

    /// Cancels all planning, refuses further writes and closes the store. What is owed is done
    /// after a restart.
    pub fn close(&self) {
        self.committer.close();
        self.planners.cancel(|_| true);
    }

    fn write<T>(
        &self,
        event: impl FnOnce(&mut Engine, f64) -> Result<T, LiveError>,
    ) -> Result<T, LiveError> {
        self.committer.write(|core, now| event(&mut core.engine, now))
    }

    /// Waits for the planning that a workflow is owed, even by an earlier try of the same call.
    fn catch_up(&self, name: &str) -> Result<(), LiveError> {
        let call = Call::latest(self.committer.usable()?.engine.state().run(name)?);
        self.plan_for_stored_change(vec![call])
    }

    /// The change has been made even if its plan cannot be stored, which then stays owed.
    fn plan_for_stored_change(&self, calls: Vec<Call>) -> Result<(), LiveError> {
        match self.planners.answer(&self.committer, calls) {
            Err(LiveError::Store(_)) => Ok(()),
            outcome => outcome,
        }
    }

    fn answer_all(&self, purpose: Purpose) -> Result<(), LiveError> {
        let mut calls = Call::all(&self.committer.usable()?.engine);
        calls.retain(|call| call.purpose == purpose);
        self.planners.answer(&self.committer, calls)
    }
}
