//! One workflow in brief, and what has changed in it.

use std::sync::Arc;

use super::task::Placement;
use crate::live::request::Pace;
use crate::live::state::{Name, Revision, Run, Snapshot, TaskState, changes};
use crate::model::{Model, TaskId};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Phase {
    /// Its plan is being made or repaired.
    Planning,
    Active,
    /// None of it can run on the nodes as they are. It resumes by itself once that changes.
    Waiting,
    Succeeded,
    /// Every task is over, but some were abandoned.
    Failed,
}

#[derive(Debug, Clone, PartialEq)]
pub struct Summary {
    pub name: String,
    /// Differs between two workflows that had the same name.
    pub serial: u64,
    pub tenant: Name,
    pub priority: i32,
    pub model: Model,
    pub pace: Pace,
    pub phase: Phase,
    /// Why it, or a part of it, is waiting.
    pub reason: Option<String>,
    /// Following its plan without asking could overflow a node that another workflow uses too.
    pub contended: bool,
    pub revision: u64,
    /// Tasks in each of [`TaskState::ALL`].
    pub counts: [usize; TaskState::ALL.len()],
    /// Seconds since the Unix epoch.
    pub submitted_at: f64,
    pub finished_at: Option<f64>,
    /// Seconds from the start of its first task, as if it had the nodes to itself from now on.
    pub makespan: f64,
    pub lower_bound: f64,
}

/// What happened to a workflow since some earlier moment.
#[derive(Debug, Clone, PartialEq)]
pub struct Changes {
    pub summary: Summary,
    pub revisions: Vec<Arc<Revision>>,
    /// The tasks whose state, node, attempt or waits changed. Waits are those of the last revision.
    pub placements: Vec<Placement>,
}

impl Snapshot {
    /// The workflows that have a released task, oldest first.
    pub fn runs_with_releases(&self) -> impl Iterator<Item = &Run> {
        self.runs.values().map(|run| &**run).filter(|run| !run.released.is_empty())
    }

    /// The feed of released, moved and ended tasks: every workflow that is new or has changed.
    /// It costs in proportion to the changes, and a slow reader holds on to one snapshot at most.
    pub fn changes_since(&self, older: &Self) -> Vec<Changes> {
        let changed = changes(&older.runs, &self.runs).filter_map(|(_, old, new)| match old {
            Some(old) => new?.changes_since(old),
            None => new.map(|run| run.changes(0, run.spec.tasks())),
        });
        changed.collect()
    }
}

impl Run {
    /// Differs between two workflows that had the same name.
    pub fn serial(&self) -> u64 {
        self.serial
    }

    pub fn owner(&self) -> &str {
        &self.spec.submission.owner
    }

    /// The latest revisions, oldest first.
    pub fn history(&self) -> &[Arc<Revision>] {
        &self.history
    }

    pub fn submitted_at(&self) -> f64 {
        self.head.submitted_at
    }

    pub fn phase(&self) -> Phase {
        match &self.head {
            head if head.finished_at.is_some() && self.count(TaskState::Abandoned) > 0 => {
                Phase::Failed
            }
            head if head.finished_at.is_some() => Phase::Succeeded,
            head if head.waiting.is_some() => Phase::Waiting,
            head if head.agenda.broken => Phase::Planning,
            head if head.stalled => Phase::Waiting,
            _ => Phase::Active,
        }
    }

    pub fn summary(&self) -> Summary {
        let head = &self.head;
        // The plan of a workflow that is placed late is not kept up, but its forecast is.
        let is_forecast =
            self.is_placed_late() && head.begun && head.deviated && head.finished_at.is_none();
        let forecast = (head.forecast.at - head.origin).max(0.0) + head.forecast.alone;
        Summary {
            name: self.name().to_owned(),
            serial: self.serial,
            tenant: self.tenant().clone(),
            priority: head.priority,
            model: self.model(),
            pace: head.pace,
            phase: self.phase(),
            reason: head.waiting.clone().or_else(|| head.misfit.clone()),
            contended: head.contention.is_some(),
            revision: head.revision,
            counts: self.counts,
            submitted_at: head.submitted_at,
            finished_at: head.finished_at,
            makespan: if is_forecast { forecast } else { head.makespan },
            lower_bound: head.lower_bound,
        }
    }

    /// What differs from an earlier moment of the same workflow, if anything does.
    pub fn changes_since(&self, older: &Self) -> Option<Changes> {
        let pages = self.rows.changed_since(&older.rows);
        let rows = pages.flat_map(|(first, rows)| (first.index()..).map(TaskId::new).zip(rows));
        let changed = rows
            .filter(|&(task, row)| !older.rows.get(task).is_some_and(|old| old.looks_like(row)));
        let changes = self.changes(older.head.revision, changed.map(|(task, _)| task));
        (!changes.placements.is_empty() || changes.summary != older.summary()).then_some(changes)
    }

    /// All that a watcher may have missed who saw `revision`, unless the history no longer has it.
    pub fn resume_from(&self, revision: u64) -> Option<Changes> {
        let known = self.history.first()?.number.saturating_sub(1)..=self.head.revision;
        let touched = self.rows.iter().filter(|(_, row)| row.touched >= revision);
        known.contains(&revision).then(|| self.changes(revision, touched.map(|(task, _)| task)))
    }

    fn changes(&self, after: u64, tasks: impl Iterator<Item = TaskId>) -> Changes {
        Changes {
            summary: self.summary(),
            revisions: self.history.iter().filter(|later| later.number > after).cloned().collect(),
            placements: tasks.map(|task| self.placement(task)).collect(),
        }
    }
}
