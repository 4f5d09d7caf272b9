//! The state machine. It is told the time, and neither plans nor stores nor waits.
//!
//! Each command checks its input before it changes anything. The caller follows it with
//! [`Engine::dispatch`], and sees to the jobs that [`Engine::due`] names.

mod front_end;
mod inventory;
mod jam;
mod planning;
mod release;
mod reports;
mod steal;
mod tick;
mod workflows;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::ledger::Ledger;
use super::state::{Row, Serial};
use super::{Move, Revision, Run, Settings, Snapshot, TaskState};
use crate::model::TaskId;

/// Reasons named in one revision.
const MAX_REASONS: usize = 8;
/// Moves kept in a workflow's history, beyond those of its last revision.
const MAX_MOVES: usize = 10_000;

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
    pub full_plans: u64,
    pub repairs: u64,
    /// Jobs that found no plan.
    pub plan_failures: u64,
    pub moves: u64,
    /// Producers that had to run again.
    pub reruns: u64,
    pub expired: u64,
    pub store_failures: u64,
}

/// How a workflow has fared since it was last planned.
#[derive(Debug, Clone, Copy, Default)]
struct Watch {
    planned_at: f64,
    /// The most seconds by which a task was off its plan.
    drift: f64,
    /// Something happened that may end its wait.
    retry: bool,
}

pub struct Engine {
    settings: Settings,
    state: Snapshot,
    ledger: Ledger,
    watches: BTreeMap<Serial, Watch>,
    /// The workflows that are owed planning.
    due: BTreeSet<Serial>,
    churn: inventory::Churn,
    leftovers: steal::Leftovers,
    pub counters: Counters,
}

impl Engine {
    pub fn new(settings: Settings, state: Snapshot) -> Self {
        let mut ledger = Ledger::default();
        state.runs.values().for_each(|run| ledger.open(run));
        let owed = |run: &&Arc<Run>| run.head.agenda.asked > run.head.agenda.answered;
        let due = state.runs.values().filter(owed).map(|run| run.serial).collect();
        let watch = Watch { retry: true, ..Watch::default() };
        let watches = state.runs.keys().map(|&serial| (serial, watch)).collect();
        ledger.stirred.extend(state.inventory.nodes.keys().cloned());
        let (churn, leftovers, counters) = Default::default();
        Self { settings, state, ledger, watches, due, churn, leftovers, counters }
    }

    pub fn state(&self) -> &Snapshot {
        &self.state
    }

    pub fn due(&self) -> &BTreeSet<Serial> {
        &self.due
    }

    pub fn planned_at(&self, serial: Serial) -> f64 {
        self.watches.get(&serial).map_or(0.0, |watch| watch.planned_at)
    }

    /// Goes back to an earlier state, because the current one could not be stored.
    pub fn revert(&mut self, state: Snapshot, counters: Counters) {
        let churn = std::mem::take(&mut self.churn);
        *self = Self { churn, counters, ..Self::new(self.settings.clone(), state) };
    }

    fn run(&self, serial: Serial) -> &Run {
        &self.state.runs[&serial]
    }

    fn run_mut(&mut self, serial: Serial) -> &mut Run {
        run_mut(&mut self.state, serial)
    }

    fn watch(&mut self, serial: Serial) -> &mut Watch {
        self.watches.entry(serial).or_default()
    }

    /// Changes one row, and keeps the ledger in step.
    fn change(&mut self, serial: Serial, task: TaskId, edit: impl FnOnce(&mut Row)) {
        let run = run_mut(&mut self.state, serial);
        self.ledger.withdraw(run, task);
        let was_over = run.rows[task].state.is_over();
        edit_row(run, task, edit);
        self.ledger.deposit(run, task, was_over);
    }

    /// Notes that `task` leaves the pending state, which is a deviation unless its turn had come.
    fn note_departure(&mut self, serial: Serial, task: TaskId) {
        let run = self.run(serial);
        let early = self.ledger.entry(run, task).open_parents > 0 || run.open_wait(task).is_some();
        if early && run.rows[task].state == TaskState::Pending {
            self.run_mut(serial).head.deviated = true;
        }
    }

    fn call_for_repair(&mut self, serial: Serial, reason: String) {
        self.call_for_planning(serial, reason).head.agenda.broken = true;
    }

    fn call_for_review(&mut self, serial: Serial, reason: String) {
        self.call_for_planning(serial, reason).head.agenda.review = true;
    }

    fn call_for_planning(&mut self, serial: Serial, reason: String) -> &mut Run {
        self.due.insert(serial);
        let run = self.run_mut(serial);
        let agenda = &mut run.head.agenda;
        agenda.asked += 1;
        if agenda.reasons.len() < MAX_REASONS && !agenda.reasons.contains(&reason) {
            agenda.reasons.push(reason);
        }
        run
    }

    fn revise(&mut self, serial: Serial, reason: String, moves: Vec<Move>, now: f64) {
        self.counters.moves += moves.len() as u64;
        let limit = self.settings.history.max(1);
        let run = self.run_mut(serial);
        run.head.revision += 1;
        let history = Arc::make_mut(&mut run.history);
        let mut older_moves: usize = history.iter().map(|revision| revision.moves.len()).sum();
        while history.len() >= limit || older_moves > MAX_MOVES {
            older_moves -= history.remove(0).moves.len();
        }
        history.push(Arc::new(Revision { number: run.head.revision, at: now, reason, moves }));
    }
}

fn run_mut(state: &mut Snapshot, serial: Serial) -> &mut Run {
    Arc::make_mut(state.runs.get_mut(&serial).expect("serials are looked up before they are used"))
}

/// Changes one row behind the ledger's back.
fn edit_row(run: &mut Run, task: TaskId, edit: impl FnOnce(&mut Row)) {
    let row = &mut run.rows[task];
    let before = row.clone();
    edit(row);
    if *row == before {
        return;
    }
    run.head.clock += 1;
    if row.node != before.node {
        row.arrived = run.head.clock;
    }
    if row.state == TaskState::Succeeded && before.state != row.state {
        row.ended = run.head.clock;
    }
    if !row.looks_like(&before) {
        row.touched = run.head.revision;
    }
    run.counts[before.state as usize] -= 1;
    run.counts[row.state as usize] += 1;
}
