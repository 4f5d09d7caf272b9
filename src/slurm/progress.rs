//! One line on how the run stands, with Slurm's reasons for the jobs that are pending.

use std::collections::BTreeMap;

use super::tracker::{Stage, Tracker};
use crate::formats::output::text::some_of;
use crate::model::TaskId;

/// Such as `2 of 9 tasks done, 1 running, 3 pending (Dependency: 2; Priority: c)`.
pub fn line<'a>(tracker: &Tracker, id: impl Fn(TaskId) -> &'a str) -> String {
    let count = |stage| tracker.tracks.iter().filter(|track| track.stage == stage).count();
    let mut reasons = BTreeMap::<_, Vec<_>>::new();
    for (task, job) in tracker.queued().filter(|(_, job)| job.is_pending()) {
        let is_blocked = job.reason == "None" && !tracker.is_ready(task);
        reasons.entry(if is_blocked { "Dependency" } else { &*job.reason }).or_default().push(task);
    }
    let pending: usize = reasons.values().map(Vec::len).sum();
    let explain = |(&reason, tasks): (&&str, &Vec<TaskId>)| match reason {
        "None" => None,
        "Dependency" => Some(format!("{reason}: {}", tasks.len())),
        _ => Some(format!("{reason}: {}", some_of(tasks.iter().map(|&task| id(task)), 3, ", "))),
    };
    let explained: Vec<_> = reasons.iter().filter_map(explain).collect();
    let mut line = format!("{} of {} tasks done", count(Stage::Done), tracker.tracks.len());
    let running = tracker.queued().count() - pending;
    for (count, what) in
        [(count(Stage::Failed), "failed"), (running, "running"), (pending, "pending")]
    {
        line.extend((count > 0).then(|| format!(", {count} {what}")));
    }
    line.extend((!explained.is_empty()).then(|| format!(" ({})", explained.join("; "))));
    line
}
