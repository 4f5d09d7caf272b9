//! A workflow's whole plan.

use super::task::Placement;
use super::workflow::{Phase, Summary};
use crate::live::error::LiveError;
use crate::live::order;
use crate::live::planning::{Proposal, rederive};
use crate::live::state::{Pages, Row, Run, Snapshot, TaskState};
use crate::model::{PerTask, TaskId};

#[derive(Debug, Clone, PartialEq)]
pub struct PlanView {
    pub summary: Summary,
    /// Every task, after its parents and those it waits for. Unless the workflow is planning or
    /// waiting, those that have a node keep the promise given what has started.
    pub placements: Vec<Placement>,
    pub warnings: Vec<String>,
}

impl Snapshot {
    /// This takes time in proportion to the workflow.
    pub fn plan(&self, name: &str, now: f64) -> Result<PlanView, LiveError> {
        let run = self.run(name)?;
        let (mut summary, mut rows) = (run.summary(), run.rows.clone());
        let has_plan = run.head.waiting.is_none() && !run.head.agenda.broken;
        if run.head.deviated && has_plan && run.count(TaskState::Pending) > 0 {
            match rederive(run, self, now) {
                Some(proposal) => summary.makespan = overlay(run, &mut rows, proposal, now),
                None => summary.phase = Phase::Planning,
            }
        }
        summary.lower_bound = summary.lower_bound.min(summary.makespan);
        let placements =
            listing(run, &rows).into_iter().map(|task| run.describe(task, &rows[task])).collect();
        let mut warnings = [&run.spec.submission.warnings[..], &run.head.warnings].concat();
        warnings.extend(run.head.misfit.iter().filter(|_| !run.head.stalled).map(|reason| {
            format!("{reason}; it and its descendants wait for another node, and the rest runs")
        }));
        warnings.extend(run.head.contention.iter().map(|known| {
            let other = known
                .workflow
                .as_ref()
                .map_or("another tenant".to_owned(), |name| format!("workflow {name:?}"));
            format!(
                "node {:?} is shared with {other}, which waitsFor does not keep away; \
                 ask for each task with GetPlacement, or start none until this warning is gone",
                known.node
            )
        }));
        Ok(PlanView { summary, placements, warnings })
    }
}

/// Writes a proposal into `rows`, and returns the makespan.
fn overlay(run: &Run, rows: &mut Pages<Row>, proposal: Proposal, now: f64) -> f64 {
    let elapsed = if run.head.begun { (now - run.head.origin).max(0.0) } else { 0.0 };
    for (step, position) in proposal.steps.into_iter().zip(0..) {
        let row = &mut rows[step.task];
        (row.position, row.waits, row.finish) = (position, step.waits, elapsed + step.finish);
        if row.state != TaskState::Running {
            row.start = elapsed + step.start;
        }
    }
    for left_out in proposal.left_out {
        let row = &mut rows[left_out.task];
        (row.node, row.waits) = (None, Box::default());
    }
    elapsed + proposal.makespan
}

/// Ended tasks, then those in flight, then the others, but each after its predecessors.
fn listing(run: &Run, rows: &Pages<Row>) -> Vec<TaskId> {
    let is_pending = |task| rows[task].state == TaskState::Pending;
    let mut wished: Vec<_> = run.spec.tasks().collect();
    wished.sort_by_cached_key(|&task| {
        (!rows[task].state.is_over(), is_pending(task), rows[task].position)
    });
    let before = |task| {
        run.spec
            .parents(task)
            .iter()
            .map(|parent| parent.task)
            .chain(rows[task].waits.iter().copied())
    };
    let order = order::respecting(&wished, before);
    let mut listed = PerTask::from_vec(vec![false; wished.len()]);
    let is_sound = order.iter().all(|&task| {
        listed[task] = true;
        before(task).all(|on| listed[on])
    });
    // A producer that runs again may wait for a consumer that started on its first output.
    match is_sound {
        true => order,
        false => order::respecting(&wished, |task| {
            before(task).filter(move |&on| is_pending(task) || !is_pending(on))
        }),
    }
}
