//! A task that a Job runs ends as the Job does.

use super::group::{Context, Group, is_from_earlier_run};
use super::reports::complete;
use crate::kubernetes::action::{Action, JobChange};
use crate::kubernetes::job::{Job, JobPhase};
use crate::live::{LiveError, Outcome, Report, TaskState};

/// A Job that could start, and has made no pod for so many seconds, is taken to lack quota.
const PODLESS_TIME: f64 = 4.0;

pub fn report(group: &mut Group, cx: &mut Context) -> Result<(), LiveError> {
    for uid in std::mem::take(&mut group.stale_jobs) {
        let Some((tracked, run)) = group.jobs.get(&uid).zip(group.latest(cx.live)) else {
            continue;
        };
        let job = &tracked.job;
        let is_news =
            |task: &_| !run.state(*task).is_over() && !is_from_earlier_run(job.ended_at, &run);
        let Some(task) = job.claim.task(&run).filter(is_news) else { continue };
        match job.phase {
            JobPhase::Complete => complete(cx.live, &run, task)?,
            JobPhase::Failed => {
                let report = Report::new(&run.task(task).id, Outcome::Abandoned);
                cx.live.report_lazily(run.name(), &[report])?;
            }
            _ => {}
        }
    }
    Ok(())
}

/// Whether one of the group's Jobs could start, but cannot make its pod.
pub fn lacks_quota(group: &mut Group, now: f64) -> bool {
    let (Some(run), mut lacks) = (&group.run, false) else { return false };
    for tracked in group.jobs.values_mut() {
        let job = &tracked.job;
        let may_start = |task| run.state(task) == TaskState::Pending && run.has_inputs(task);
        let is_podless = job.phase == JobPhase::Active
            && !job.has_pods
            && job.claim.task(run).is_some_and(may_start);
        tracked.podless_since = is_podless.then(|| tracked.podless_since.unwrap_or(now));
        lacks |= tracked.podless_since.is_some_and(|since| now >= since + PODLESS_TIME);
    }
    lacks
}

/// Fails the Jobs that can never start. If the namespace is short of quota, also suspends those
/// that cannot start yet, since their held pods use it up.
pub fn steer(group: &Group, is_short_of_quota: bool) -> impl Iterator<Item = Action> {
    let change = move |job: &Job| {
        let task = group.run.as_ref().and_then(|run| Some((run, job.claim.task(run)?)));
        let state = task.map(|(run, task)| run.state(task));
        let is_early = state == Some(TaskState::Pending)
            && task.is_some_and(|(run, task)| !run.has_inputs(task));
        match job.phase {
            JobPhase::Active | JobPhase::SuspendedByDagstow
                if state == Some(TaskState::Cancelled) =>
            {
                Some(JobChange::Fail)
            }
            JobPhase::Active if is_early && is_short_of_quota => Some(JobChange::Suspend),
            JobPhase::SuspendedByDagstow if !is_early => Some(JobChange::Resume),
            _ => None,
        }
    };
    group.jobs.values().filter_map(move |tracked| {
        Some(Action::Steer { change: change(&tracked.job)?, job: tracked.job.id.clone() })
    })
}
