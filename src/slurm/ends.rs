//! Finds out which jobs have ended, and how.

use std::collections::HashSet;

use tracing::{info, warn};

use super::cluster::Cluster;
use super::error::RunError;
use super::folder::Folder;
use super::queue::{Ending, Job, JobState, Tag};
use super::report::{Outbox, is_over};
use super::run::Run;
use super::sizing::Sizing;
use super::tracker::{End, Stage};
use crate::model::{PerTask, TaskId};
use crate::proto::{Placement, TaskState};

/// Brings the tracker up to date with the queue, and files every end for the service.
pub async fn collect(
    run: &mut Run,
    cluster: &mut Cluster,
    sizing: &Sizing<'_>,
    outbox: &mut Outbox,
) -> Result<(), RunError> {
    let mut jobs: Vec<_> =
        cluster.jobs.iter().filter(|job| job.tag.run == run.record.run).cloned().collect();
    let listed: HashSet<_> = jobs.iter().map(|job| job.id).collect();
    let forgotten =
        run.tracker.queued().map(|(_, job)| job).filter(|job| !listed.contains(&job.id));
    jobs.extend(recall(forgotten.cloned().collect(), cluster, &run.folder).await);
    let may_retry = |task, track: &_, ending| sizing.may_retry(task, track, ending);
    let ends = run.tracker.update(&Vec::from_iter(&jobs), may_retry);
    let accounts = cluster.accounts(&Vec::from_iter(ends.iter().map(|end| &end.job))).await;
    for end in &ends {
        announce(end, sizing.workload.id(end.task));
        let edge_memory = sizing.workload.input.workflow.edge_memory(end.task);
        outbox.add(end, accounts.get(&end.job.id), edge_memory);
        run.folder.correct(end.job.tag.slot, end.ending == Ending::Succeeded)?;
    }
    Ok(())
}

/// How jobs ended that Slurm has forgotten: by the accounts, or else by the status that they left.
async fn recall(mut jobs: Vec<Job>, cluster: &mut Cluster, folder: &Folder) -> Vec<Job> {
    let mut accounts = cluster.accounts(&Vec::from_iter(&jobs)).await;
    for job in &mut jobs {
        let ending;
        (ending, job.node, job.seconds) =
            match (accounts.remove(&job.id), folder.status(job.tag.slot)) {
                (Some(account), _) => (account.ending, account.node, account.seconds),
                (None, Some(it)) if it.has_succeeded => (Ending::Succeeded, it.node, it.seconds),
                (None, Some(it)) => (Ending::Failed, it.node, it.seconds),
                // An element of an array that is cancelled before its start leaves no trace.
                (None, None) if job.is_pending() && job.id.index.is_some() => {
                    (Ending::Failed, String::new(), 0)
                }
                (None, None) => (Ending::Lost, job.node.clone(), job.seconds),
            };
        job.state = JobState::Ended(ending);
    }
    jobs
}

/// Files the successes that came while no runner was there, so that the service learns from them.
pub async fn collect_missed(
    run: &Run,
    cluster: &mut Cluster,
    placements: &PerTask<Placement>,
    outbox: &mut Outbox,
) {
    let mut ends = Vec::new();
    for (task, track) in run.tracker.tracks.iter_enumerated() {
        if track.stage == Stage::Done
            && !is_over(&placements[task])
            && let Some(status) = run.folder.status(track.slot)
            && let Some(id) = status.job
        {
            let tag = Tag { run: run.record.run.clone(), slot: track.slot, attempt: track.attempt };
            let job = Job { node: status.node, seconds: status.seconds, ..Job::submitted(id, tag) };
            ends.push(End { task, job, ending: Ending::Succeeded, runs_again: false });
        }
    }
    let accounts = cluster.accounts(&Vec::from_iter(ends.iter().map(|end| &end.job))).await;
    ends.iter().for_each(|end| outbox.add(end, accounts.get(&end.job.id), 0));
}

/// Ends the tasks that someone has ended in the service, and gives up their jobs.
pub fn accept_from_service(
    run: &mut Run,
    order: &[TaskId],
    placements: &PerTask<Placement>,
) -> Result<(), RunError> {
    for &task in order {
        if is_over(&placements[task]) && !run.tracker.tracks[task].is_over() {
            run.tracker.withdraw(task);
            let track = &mut run.tracker.tracks[task];
            track.stage = match placements[task].state() {
                TaskState::Succeeded | TaskState::Skipped => Stage::Done,
                TaskState::Cancelled => Stage::Cancelled,
                _ => Stage::Failed,
            };
            run.folder.correct(track.slot, track.stage == Stage::Done)?;
        }
    }
    Ok(())
}

fn announce(End { job, ending, runs_again, .. }: &End, id: &str) {
    let mishap = match ending {
        Ending::Succeeded => return info!("task {id:?} has succeeded"),
        Ending::Failed => return warn!("task {id:?} has failed, in job {}", job.id),
        Ending::OutOfMemory => "ran out of memory",
        Ending::TimedOut => "ran out of time",
        Ending::Lost => "lost its node",
    };
    let next = if *runs_again { "runs again" } else { "has no retry left that could go better" };
    warn!("task {id:?} {mishap} in job {}, and {next}", job.id);
}
