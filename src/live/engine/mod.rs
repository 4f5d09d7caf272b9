//! The state machine. It is told the time, and neither plans nor stores nor waits.
//!
//! Each event checks its input before it changes anything. The caller follows it with
//! [`Engine::dispatch`], which several reports may share, and sees to the jobs
//! that [`Engine::repairs`] and [`Engine::next_review`] name.

mod events;

use std::collections::BTreeSet;

use self::events::nodes::Churn;
use self::events::time::Expiry;
use self::events::{front_end, nodes, reports, time, workflows};
use super::cache::{Cache, Counters};
use super::dispatch::Dispatcher;
use super::dispatch::policy::{FairShare, Policy};
use super::error::LiveError;
use super::planning::{Job, Proposal, adopt};
use super::request::{Addition, Amendment, NodeUpdate, Receipt, Report, Shortcut, Submission};
use super::settings::Settings;
use super::state::{Serial, Snapshot, TaskState};
use crate::planner::{Control, PlanError};

pub struct Engine {
    cache: Cache,
    dispatcher: Dispatcher,
    churn: Churn,
    expiry: Expiry,
    /// Reviews go round the workflows, from after this one.
    last_reviewed: Serial,
}

impl Engine {
    /// An engine that begins to hear from front ends at `now`.
    pub fn new(settings: Settings, state: Snapshot, now: f64) -> Self {
        Self::with_policy(settings, state, Box::new(FairShare), now)
    }

    pub(super) fn with_policy(
        settings: Settings,
        state: Snapshot,
        policy: Box<dyn Policy>,
        now: f64,
    ) -> Self {
        let (cache, dispatcher) = (Cache::new(settings, state, now), Dispatcher::new(policy));
        Self {
            cache,
            dispatcher,
            churn: Churn::default(),
            expiry: Expiry::default(),
            last_reviewed: 0,
        }
    }

    /// Goes back to an earlier state, because the current one could not be stored.
    pub fn revert(&mut self, state: Snapshot, counters: Counters, now: f64) {
        let old = std::mem::replace(&mut self.dispatcher, Dispatcher::new(Box::new(FairShare)));
        self.dispatcher = Dispatcher::new(old.into_policy());
        let probation = std::mem::take(&mut self.cache.probation);
        self.cache =
            Cache { counters, probation, ..Cache::new(self.cache.settings.clone(), state, now) };
        self.expiry = Expiry::default();
    }

    pub fn state(&self) -> &Snapshot {
        &self.cache.state
    }

    pub fn counters(&self) -> Counters {
        self.cache.counters
    }

    pub fn counters_mut(&mut self) -> &mut Counters {
        &mut self.cache.counters
    }

    pub fn update_nodes(&mut self, update: NodeUpdate, now: f64) -> Result<(), LiveError> {
        nodes::update(&mut self.cache, &mut self.churn, update, now)
    }

    /// Submitting the same workflow again changes nothing, even after tasks were added to it.
    pub fn submit(&mut self, submission: Submission, now: f64) -> Result<Serial, LiveError> {
        workflows::submit(&mut self.cache, submission, now)
    }

    pub fn add_tasks(&mut self, name: &str, addition: Addition, now: f64) -> Result<(), LiveError> {
        workflows::add_tasks(&mut self.cache, name, addition, now)
    }

    /// Replaces tasks that have not started. Those that have are passed over.
    pub fn amend(
        &mut self,
        name: &str,
        amendments: Vec<Amendment>,
        now: f64,
    ) -> Result<(), LiveError> {
        workflows::amend(&mut self.cache, name, amendments, now)
    }

    /// Frees the workflow's room at once. Returns whether it existed.
    pub fn delete(&mut self, name: &str) -> bool {
        workflows::delete(&mut self.cache, name)
    }

    /// Applies the reports in order. An unknown task refuses the whole batch.
    pub fn report(
        &mut self,
        name: &str,
        reports: &[Report],
        now: f64,
    ) -> Result<Receipt, LiveError> {
        reports::apply_all(&mut self.cache, name, reports, now)
    }

    /// Notes that the front end would start these tasks as soon as it may.
    pub fn request(&mut self, name: &str, tasks: &[&str]) -> Result<(), LiveError> {
        front_end::request(&mut self.cache, name, tasks)
    }

    /// Asks for a task on one of the `offered` nodes. If its own is not among them, it is pinned
    /// to the best that is. If none suits it, it gives up its room until it is asked for again.
    pub fn offer(
        &mut self,
        name: &str,
        task: &str,
        offered: &[&str],
        now: f64,
    ) -> Result<(), LiveError> {
        front_end::offer(&mut self.cache, name, task, offered, now)
    }

    /// Notes that the front end would no longer start these tasks, and takes back their releases.
    pub fn withdraw(&mut self, name: &str, tasks: &[&str], now: f64) -> Result<(), LiveError> {
        front_end::withdraw(&mut self.cache, name, tasks, now)
    }

    /// Releases a task ahead of all that wait, if it can be. Returns whether it was.
    pub fn release_out_of_turn(
        &mut self,
        name: &str,
        task: &str,
        shortcut: Shortcut,
        now: f64,
    ) -> Result<bool, LiveError> {
        front_end::release_out_of_turn(&mut self.cache, name, task, shortcut, now)
    }

    pub fn set_priority(&mut self, name: &str, priority: i32) -> Result<(), LiveError> {
        workflows::set_priority(&mut self.cache, name, priority)
    }

    /// Notices late tasks, unused releases and expired workflows. To be called about once a second.
    pub fn tick(&mut self, now: f64) {
        nodes::settle(&mut self.cache, &mut self.churn, now);
        time::tick(&mut self.cache, &mut self.expiry, now);
        self.dispatcher.tick();
    }

    /// Notes that until `now` no front end could be heard, so that its silence is not held against it.
    pub fn note_outage(&mut self, now: f64) {
        self.cache.listening_since = now;
    }

    /// Runs the scheduling cycle on the events so far.
    pub fn dispatch(&mut self, now: f64) {
        self.expiry.note_finished(&self.cache);
        self.dispatcher.run(&mut self.cache, now);
    }

    /// The workflows that are owed a first plan or a repair.
    pub fn repairs(&self) -> &BTreeSet<Serial> {
        &self.cache.repairs
    }

    /// The workflows that are owed a review.
    pub fn reviews(&self) -> impl ExactSizeIterator<Item = Serial> {
        self.cache.reviews.keys().copied()
    }

    /// The next workflow in turn that is owed a review and could gain by it, except for `busy` ones.
    pub fn next_review(&mut self, busy: impl Fn(Serial) -> bool) -> Option<Serial> {
        loop {
            let reviews = &self.cache.reviews;
            let round =
                reviews.range(self.last_reviewed + 1..).chain(reviews.range(..=self.last_reviewed));
            let (&serial, review) = round.into_iter().find(|&(&serial, _)| !busy(serial))?;
            self.last_reviewed = serial;
            let (run, state) = (self.cache.run(serial), &self.cache.state);
            let mut pending =
                run.spec.tasks().filter(|&task| run.state(task) == TaskState::Pending);
            let can_gain = pending.any(|task| {
                let suits = |node: &_| {
                    state
                        .inventory
                        .nodes
                        .get::<super::Name>(node)
                        .is_some_and(|node| run.suits(task, node))
                };
                review.new_nodes.as_ref().is_none_or(|nodes| nodes.iter().any(suits))
            });
            if can_gain {
                return Some(serial);
            }
            self.cache.reviews.remove(&serial);
        }
    }

    /// Takes on the planning that a workflow is owed.
    pub fn job(&mut self, serial: Serial, now: f64) -> Job {
        Job::begin(&mut self.cache, serial, now)
    }

    pub fn commit(&mut self, job: &Job, result: Result<Proposal, PlanError>, now: f64) {
        adopt::commit(&mut self.cache, job, result, now);
    }

    /// Dispatches, and does all planning that is owed, on this thread and in no time.
    pub fn settle(&mut self, now: f64) {
        self.dispatch(now);
        while let Some(serial) =
            self.repairs().first().copied().or_else(|| self.next_review(|_| false))
        {
            let job = self.job(serial, now);
            self.commit(&job, job.compute(&Control::default()), now);
            self.dispatch(now);
        }
    }
}
