//! The engine's working copy of the state. Every change goes through it, which keeps the ledger in
//! step with the rows, and notes what the next cycle and the planners must look at.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::ledger::Ledger;
use super::request::Pace;
use super::settings::Settings;
use super::state::{Move, Name, Revision, Row, Run, Serial, Snapshot, TaskState};
use crate::model::TaskId;

/// Reasons named in one revision.
const MAX_REASONS: usize = 8;
/// Moves kept in a workflow's history, beyond those of its last revision.
const MAX_MOVES: usize = 10_000;
/// A review remembers this many new nodes. After more, it takes one of them to be of use.
const MAX_NEW_NODES: usize = 16;

/// Totals since the service started.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Counters {
    pub reports_applied: u64,
    pub reports_ignored: u64,
    pub releases: u64,
    /// Releases that nobody used in time.
    pub lapses: u64,
    /// Tasks that a front end started unasked, where there was no room for them.
    pub overcommits: u64,
    /// Releases with less memory than the task asked for, and how many of those were killed.
    pub sized: u64,
    pub sized_kills: u64,
    pub full_plans: u64,
    pub repairs: u64,
    /// Jobs that found no plan.
    pub plan_failures: u64,
    /// Plans that the verifier rejected. Each is a bug.
    pub unsound_plans: u64,
    pub moves: u64,
    /// Producers that had to run again.
    pub reruns: u64,
    pub expired: u64,
    pub store_failures: u64,
}

/// How an unfinished workflow has fared lately. A restart forgets it.
#[derive(Debug, Clone, Copy, Default)]
pub struct Progress {
    pub planned_at: f64,
    /// The most seconds by which a task has been off that plan.
    pub drift: f64,
    /// Something happened that may end its wait for a plan.
    pub may_resume: bool,
    /// When a follower was last told that its plan is safe.
    pub protected_at: f64,
    /// Attempts that have ended since its outlook was worked out.
    pub ended: usize,
    /// The number of its last lapse among those of all workflows.
    pub last_lapse: u64,
    /// How often releases have lapsed since it last reported anything.
    pub misses: u32,
}

/// A look at whether a sound plan could be better. It is a matter of gain only, so it is not stored.
#[derive(Debug, Clone)]
pub struct Review {
    pub reason: Arc<str>,
    /// If set, there is nothing to gain unless a task can use one of these.
    pub new_nodes: Option<Vec<Name>>,
}

#[derive(Debug)]
pub struct Cache {
    pub settings: Settings,
    pub state: Snapshot,
    pub ledger: Ledger,
    pub counters: Counters,
    pub progress: BTreeMap<Serial, Progress>,
    /// The workflows that are owed a first plan or a repair, and those owed a review.
    pub repairs: BTreeSet<Serial>,
    pub reviews: BTreeMap<Serial, Review>,
    /// The workflows that have unplaceable tasks or no plan, and so wait for other nodes.
    pub blocked: BTreeSet<Serial>,
    /// Nodes that came back soon after they left, and until when they are avoided.
    pub probation: BTreeMap<Name, f64>,
    /// Since when front ends have been able to report. No lease counts the time before.
    pub listening_since: f64,
    /// The tasks of all workflows.
    pub task_count: usize,
    /// For the next cycle: the workflows that have changed, and whether the inventory has other
    /// nodes than before.
    pub touched: BTreeSet<Serial>,
    pub nodes_changed: bool,
}

impl Cache {
    pub fn new(settings: Settings, state: Snapshot, now: f64) -> Self {
        let mut cache = Self {
            settings,
            state: state.clone(),
            ledger: Ledger::default(),
            counters: Counters::default(),
            progress: BTreeMap::new(),
            repairs: BTreeSet::new(),
            reviews: BTreeMap::new(),
            blocked: BTreeSet::new(),
            probation: BTreeMap::new(),
            listening_since: now,
            task_count: state.runs.values().map(|run| run.spec.len()).sum(),
            touched: BTreeSet::new(),
            nodes_changed: true,
        };
        for run in state.runs.values().filter(|run| run.head.finished_at.is_none()) {
            cache.enter(run.serial);
            cache.progress(run.serial).may_resume = true;
            if run.head.agenda.asked > run.head.agenda.answered {
                cache.repairs.insert(run.serial);
            }
            // Format 1 could hold all of such a workflow back.
            if run.is_placed_late() && run.head.waiting.is_some() {
                cache.run_mut(run.serial).head.waiting = None;
                cache.request_repair(run.serial, "the service was upgraded".to_owned());
            }
        }
        cache
    }

    pub fn run(&self, serial: Serial) -> &Run {
        &self.state.runs[&serial]
    }

    /// For changes of the head. Rows change through [`Self::change`] or [`Self::rewrite`].
    pub fn run_mut(&mut self, serial: Serial) -> &mut Run {
        self.touched.insert(serial);
        self.state.runs[&serial].edit()
    }

    pub fn progress(&mut self, serial: Serial) -> &mut Progress {
        self.progress.entry(serial).or_default()
    }

    /// Changes one row.
    pub fn change(&mut self, serial: Serial, task: TaskId, edit: impl FnOnce(&mut Row)) {
        let run = &self.state.runs[&serial];
        let (before, mut row) = (&run.rows[task], run.rows[task].clone());
        edit(&mut row);
        let is_begun = row.state.is_in_flight() || row.state == TaskState::Succeeded;
        // The first tasks may be released before there is a plan.
        let was_waiting = matches!(before.state, TaskState::Pending | TaskState::Released);
        if was_waiting && is_begun && before.finish > before.start {
            row.planned.get_or_insert([before.start, before.finish].map(|at| at.min(1e30) as f32));
        }
        let keeps_its_room = before.state.is_in_flight()
            && row.state.is_in_flight()
            && (&before.node, before.sized_memory) == (&row.node, row.sized_memory);
        if keeps_its_room {
            return self.run_mut(serial).put(task, row);
        }
        if !self.ledger.can_follow(run, task, &row) {
            return self.rewrite(serial, |run| run.put(task, row));
        }
        let was_over = before.state.is_over();
        self.ledger.withdraw(run, task);
        self.run_mut(serial).put(task, row);
        self.ledger.deposit(&self.state.runs[&serial], task, was_over);
    }

    /// Changes anything of a workflow. This takes time in proportion to all of it.
    pub fn rewrite<T>(&mut self, serial: Serial, edit: impl FnOnce(&mut Run) -> T) -> T {
        self.ledger.close(&self.state.runs[&serial]);
        let value = edit(self.run_mut(serial));
        self.enter(serial);
        value
    }

    /// Puts a workflow into the ledger.
    pub fn enter(&mut self, serial: Serial) {
        let run = &self.state.runs[&serial];
        self.ledger.open(run);
        self.ledger.protect(serial, is_protected(run));
        self.touched.insert(serial);
    }

    /// Forgets all about a workflow but its place in the state.
    pub fn leave(&mut self, serial: Serial) {
        self.ledger.close(&self.state.runs[&serial]);
        self.progress.remove(&serial);
        self.reviews.remove(&serial);
        self.blocked.remove(&serial);
        self.touched.insert(serial);
    }

    /// The workflow's unfinished tasks that its plan ties to `node`, and those in flight there.
    pub fn tasks_on(&self, serial: Serial, node: &str) -> Vec<TaskId> {
        let (run, Some(account)) = (self.run(serial), self.ledger.accounts.get(node)) else {
            return Vec::new();
        };
        let slots = account.lanes.get(&serial).into_iter().flat_map(|lane| &lane.tasks);
        let pending = slots.copied().filter(|&task| {
            run.state(task) == TaskState::Pending && run.rows[task].node.as_deref() == Some(node)
        });
        pending.chain(self.in_flight_on(serial, node)).collect()
    }

    pub fn in_flight_on(&self, serial: Serial, node: &str) -> impl Iterator<Item = TaskId> {
        let own = (serial, TaskId::new(0))..(serial + 1, TaskId::new(0));
        let account = self.ledger.accounts.get(node).into_iter();
        account.flat_map(move |account| account.in_flight.range(own.clone())).map(|&(_, task)| task)
    }

    pub fn request_repair(&mut self, serial: Serial, reason: String) {
        tracing::debug!(workflow = self.run(serial).name(), reason, "a plan is owed");
        self.repairs.insert(serial);
        let agenda = &mut self.run_mut(serial).head.agenda;
        (agenda.asked, agenda.broken) = (agenda.asked + 1, true);
        if agenda.reasons.len() < MAX_REASONS && !agenda.reasons.contains(&reason) {
            agenda.reasons.push(reason);
        }
    }

    pub fn request_review(&mut self, serial: Serial, review: &Review) {
        let Some(known) = self.reviews.get_mut(&serial) else {
            self.reviews.insert(serial, review.clone());
            return;
        };
        let both = known.new_nodes.take().zip(review.new_nodes.as_deref());
        let both = both.map(|(earlier, later)| [&earlier, later].concat());
        known.new_nodes = both.filter(|nodes| nodes.len() <= MAX_NEW_NODES);
    }

    /// Adds a revision to the workflow's history.
    pub fn revise(&mut self, serial: Serial, reason: String, moves: Vec<Move>, now: f64) {
        self.counters.moves += moves.len() as u64;
        let limit = self.settings.history.max(1);
        let run = self.run_mut(serial);
        run.head.revision += 1;
        let number = run.head.revision;
        tracing::info!(
            workflow = run.name(),
            number,
            reason,
            moves = moves.len(),
            "a plan was revised"
        );
        let history = run.history.edit();
        let mut older_moves: usize = history.iter().map(|revision| revision.moves.len()).sum();
        while history.len() >= limit || older_moves > MAX_MOVES {
            older_moves -= history.remove(0).moves.len();
        }
        history.push(Arc::new(Revision { number, at: now, reason, moves }));
    }
}

/// Whether the workflow follows a plan that it has been told is safe.
pub fn is_protected(run: &Run) -> bool {
    run.head.pace == Pace::Plan && run.head.waiting.is_none() && run.head.contention.is_none()
}
