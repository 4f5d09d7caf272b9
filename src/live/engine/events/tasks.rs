//! Changes of a task's state that several kinds of event bring about.

use crate::live::cache::Cache;
use crate::live::planning::advice::Adviser;
use crate::live::request::Pace;
use crate::live::state::{Cause, Serial, TaskState};
use crate::model::TaskId;

/// Takes a task back, to be placed again by [`place_again`].
pub fn displace(cache: &mut Cache, serial: Serial, task: TaskId, cause: Cause) {
    let run = cache.run(serial);
    let needs_new_pod = run.head.pace == Pace::Requested && run.state(task) == TaskState::Running;
    cache.change(serial, task, |row| {
        row.dormant |= needs_new_pod;
        (row.state, row.pinned, row.leased_at, row.sized_memory) =
            (TaskState::Pending, false, None, None);
        row.displaced.get_or_insert(cause);
    });
}

/// Finds displaced tasks a node: at once if they are placed late, and otherwise by a repair.
pub fn place_again(
    cache: &mut Cache,
    adviser: &mut Adviser,
    serial: Serial,
    tasks: &[TaskId],
    reason: String,
    now: f64,
) {
    if !cache.run(serial).is_placed_late() {
        return cache.request_repair(serial, reason);
    }
    let mut moves = Vec::new();
    for &task in tasks {
        let row = &cache.run(serial).rows[task];
        if row.state == TaskState::Pending {
            let cause = row.displaced.or(Some(Cause::NodeChanged));
            moves.extend(adviser.advise(cache, serial, task, cause));
        }
    }
    if !tasks.is_empty() && cache.run(serial).head.revision > 0 {
        cache.revise(serial, reason, moves, now);
    }
}

/// Takes back the task's release, if it has one, and puts it behind those that are asked for.
pub fn withdraw_release(cache: &mut Cache, serial: Serial, task: TaskId, now: f64) {
    cache.change(serial, task, |row| {
        (row.state, row.dormant, row.leased_at, row.sized_memory) =
            (TaskState::Pending, true, Some(now), None);
    });
    let run = cache.run(serial);
    let node = run.rows[task].node.as_ref();
    if node.is_some_and(|node| !cache.state.node(node).is_some_and(|node| run.suits(task, node))) {
        cache.change(serial, task, |row| row.displaced = Some(Cause::NodeChanged));
        let reason = "a release was taken back".to_owned();
        place_again(cache, &mut Adviser::default(), serial, &[task], reason, now);
    }
}

/// Gives a task its last state.
pub fn end(cache: &mut Cache, serial: Serial, task: TaskId, state: TaskState, now: f64) {
    let run = cache.run(serial);
    let at = if run.head.begun { now - run.head.origin } else { 0.0 };
    let off_plan = at - run.rows[task].finish;
    note_drift(cache, serial, off_plan);
    cache.progress(serial).ended += 1;
    cache.change(serial, task, |row| {
        (row.state, row.start, row.finish) = (state, row.start.min(at), at);
        (row.waits, row.displaced, row.leased_at) = (Box::default(), None, None);
    });
}

pub fn cancel_descendants(cache: &mut Cache, serial: Serial, mut doomed: Vec<TaskId>, now: f64) {
    let spec = cache.run(serial).spec.clone();
    while let Some(parent) = doomed.pop() {
        for child in spec.children(parent) {
            if cache.run(serial).state(child.task) == TaskState::Pending {
                end(cache, serial, child.task, TaskState::Cancelled, now);
                doomed.push(child.task);
            }
        }
    }
}

pub fn note_drift(cache: &mut Cache, serial: Serial, seconds: f64) {
    let progress = cache.progress(serial);
    progress.drift = progress.drift.max(seconds.abs());
}

/// Ends the workflow if all of its tasks are over, or takes that back if they are not.
pub fn conclude(cache: &mut Cache, serial: Serial, now: f64) {
    let run = cache.run(serial);
    let is_over = run.count(TaskState::Pending) + run.in_flight() == 0;
    if is_over {
        tracing::info!(workflow = run.name(), "a workflow has ended");
        cache.leave(serial);
    }
    let head = &mut cache.run_mut(serial).head;
    head.finished_at = is_over.then_some(now);
    if is_over {
        head.makespan = if head.begun { (now - head.origin).max(0.0) } else { 0.0 };
        head.lower_bound = head.lower_bound.min(head.makespan);
        (head.waiting, head.misfit, head.stalled, head.contention) = (None, None, false, None);
    }
}
