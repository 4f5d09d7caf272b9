//! The service's answers for people.

use std::io::{self, Write};

use crate::formats::output::text::{columns, duration, plain, some_of};
use crate::proto::{self, Placement, Revision, WorkflowStatus, enum_word};

pub fn phase(status: &WorkflowStatus) -> String {
    enum_word(status.phase().as_str_name())
}

pub fn state(placement: &Placement) -> String {
    enum_word(placement.state().as_str_name())
}

pub fn workflows<'a>(
    all: impl IntoIterator<Item = &'a WorkflowStatus>,
    out: &mut impl Write,
) -> io::Result<()> {
    let row = |status: &WorkflowStatus| {
        let tasks = status.tasks.unwrap_or_default();
        [
            status.name.clone(),
            phase(status),
            tasks.pending.to_string(),
            (tasks.released + tasks.running).to_string(),
            (tasks.succeeded + tasks.skipped).to_string(),
            (tasks.abandoned + tasks.cancelled).to_string(),
            duration(status.makespan_seconds),
            status.revision.to_string(),
            status.tenant.clone(),
            status.expected_end_at.map_or("-".to_owned(), |end| {
                duration((end - status.submitted_at).max(0.0).round())
            }),
            status.reason.clone(),
        ]
    };
    let header = [
        "WORKFLOW", "PHASE", "PENDING", "ACTIVE", "DONE", "FAILED", "MAKESPAN", "REVISION",
        "TENANT", "EXPECTED", "REASON",
    ];
    columns(header, all.into_iter().map(row), out)
}

pub fn placements(placements: &[Placement], out: &mut impl Write) -> io::Result<()> {
    let row = |placement: &Placement| {
        let time = |at| if placement.node.is_empty() { "-".to_owned() } else { duration(at) };
        [
            placement.task.clone(),
            state(placement),
            placement.node.clone(),
            time(placement.start_seconds),
            time(placement.finish_seconds),
            some_of(placement.waits_for.iter().map(String::as_str), 3, ", "),
        ]
    };
    columns(
        ["TASK", "STATE", "NODE", "START", "FINISH", "WAITS FOR"],
        placements.iter().map(row),
        out,
    )
}

pub fn plan(
    plan: &Option<proto::Plan>,
    status: &Option<WorkflowStatus>,
    out: &mut impl Write,
) -> io::Result<()> {
    if let Some(plan) = plan {
        crate::cli::warn(&plan.warnings);
        placements(&plan.placements, out)?;
        writeln!(out)?;
    }
    workflows(status, out)
}

pub fn revisions(revisions: &[Revision], out: &mut impl Write) -> io::Result<()> {
    const SHOWN: usize = 10;
    for Revision { workflow, number, reason, moves, .. } in revisions {
        writeln!(out, "{} revision {number}: {}", plain(workflow), plain(reason))?;
        for step in moves.iter().take(SHOWN) {
            let cause = enum_word(step.cause().as_str_name());
            writeln!(
                out,
                "  {}",
                plain(&format!("{}: {} -> {} ({cause})", step.task, step.from, step.to))
            )?;
        }
        if moves.len() > SHOWN {
            writeln!(out, "  and {} more", moves.len() - SHOWN)?;
        }
    }
    Ok(())
}
