//! A run from its beginning, or from where the last runner left it, to its conclusion.

use std::collections::BTreeMap;
use std::os::unix::ffi::OsStrExt;

use prost::Message;
use tonic::Code;
use tonic::service::Interceptor;
use tracing::{info, warn};

use super::cluster::Cluster;
use super::error::RunError;
use super::folder::Folder;
use super::legacy;
use super::record::{self, Record, RecordFile};
use super::report::is_over;
use super::service::{Service, submission};
use super::settings::Settings;
use super::tracker::{Stage, Tracker};
use super::workload::Workload;
use crate::formats::output::text::some_of;
use crate::proto::{Placement, WorkflowStatus};

pub struct Run {
    pub record: Record,
    pub file: RecordFile,
    pub folder: Folder,
    pub tracker: Tracker,
    /// Whether the service has followed the run so far, rather than just heard of it.
    pub is_continued: bool,
}

impl Run {
    /// Once every task is over.
    pub fn conclude(&mut self, workload: &Workload, name: &str) -> Result<(), RunError> {
        let tracks = self.tracker.tracks.iter_enumerated();
        let failed = tracks.clone().filter(|(_, track)| track.stage == Stage::Failed);
        let failed: Vec<_> = failed.map(|(task, _)| workload.id(task)).collect();
        let cancelled = tracks.filter(|(_, track)| track.stage == Stage::Cancelled).count();
        if failed.len() + cancelled > 0 {
            let (tasks, logs) = (some_of(failed.into_iter(), 10, ", "), self.folder.path().into());
            return Err(RunError::Failed { tasks, cancelled, logs });
        }
        info!("workflow {name:?} has succeeded");
        self.record.has_succeeded = true;
        self.file.write(&self.record)
    }
}

/// `is_private` says that the service is this runner's alone.
pub async fn start<I: Interceptor>(
    service: &mut Service<I>,
    is_private: bool,
    cluster: &Cluster,
    workload: &Workload,
    settings: &Settings,
) -> Result<Run, RunError> {
    let file = RecordFile::open(settings, cluster.name())?;
    let mut record = file.read()?;
    let workflows = service.workflows().await?;
    if record.run.is_empty()
        && let Some(run) = legacy::find(service, &workflows, cluster, workload, settings).await?
    {
        (record.run, record.submission) = (run.clone(), run);
    }
    let is_known = recognise(service, workflows, is_private, &record).await?;
    // Deleting a workflow that has succeeded is a way to have it run again.
    let was_deleted = record.has_succeeded && !record.was_private && !is_private && !is_known;
    if was_deleted {
        info!("the service no longer has the last run, so every task runs again");
    }
    if settings.fresh || was_deleted || record.run.is_empty() {
        cancel_jobs(cluster, &record).await?;
        record.begin(&settings.name);
    }
    let folder = Folder::open(&settings.log_dir, &record.run)?;
    let message = workload.message(&record.run);
    let variables = std::env::vars_os().filter(|(name, _)| name.as_bytes().starts_with(b"SBATCH_"));
    let options = (&settings.sbatch_options, &cluster.given.partitions, settings.pin);
    let options = format!("{options:?} {:?}", BTreeMap::from_iter(variables));
    let requests = record::digest([message.encode_to_vec(), options.into_bytes()]);
    let mut tracker = resume(&mut record, &folder, cluster, workload)?;
    if !record.requests.is_empty() && record.requests != requests {
        // They may be waiting for the very thing that the user has just put right.
        let pending = tracker.queued().filter(|(_, job)| job.is_pending()).map(|(task, _)| task);
        Vec::from_iter(pending).into_iter().for_each(|task| tracker.withdraw(task));
    }
    file.write(&record)?;
    legacy::take_over(&record.run, settings);

    let is_ahead = |placement: &Placement| {
        let track = workload.find(&placement.task).map(|task| &tracker.tracks[task]);
        is_over(placement) && track.is_none_or(|track| track.stage != Stage::Done)
    };
    let status = match service.submit(message.clone(), settings.options).await {
        Ok((status, placements)) if !placements.iter().any(is_ahead) => status,
        Err(status) if status.code() != Code::AlreadyExists => return Err(status.into()),
        Err(_) if !is_known => return Err(RunError::NameTaken(settings.name.clone())),
        _ => {
            service.delete(settings.name.clone()).await?;
            service.submit(message, settings.options).await?.0
        }
    };
    let is_continued = record.submission == submission(&status);
    record.submission = submission(&status);
    (record.requests, record.has_succeeded, record.was_private) = (requests, false, is_private);
    file.write(&record)?;

    info!("running workflow {:?}; logs: {}", settings.name, folder.path().display());
    let done = tracker.tracks.iter().filter(|track| track.stage == Stage::Done).count();
    if done == tracker.tracks.len() {
        warn!("every task has succeeded before; to run them again, use --fresh");
    } else if done > 0 {
        info!("{done} of {} tasks have succeeded before, and stay so", tracker.tracks.len());
    }
    Ok(Run { record, file, folder, tracker, is_continued })
}

/// Cancels the jobs of the last run. What has succeeded stays done.
pub async fn cancel(cluster: &Cluster, settings: &Settings) -> Result<(), RunError> {
    let file = RecordFile::open(settings, cluster.name())?;
    let record = file.read()?;
    legacy::refuse_unclaimed(cluster, settings, |_| record.run.is_empty())?;
    let count = cancel_jobs(cluster, &record).await?;
    info!("jobs of workflow {:?} that were cancelled: {count}", settings.name);
    Ok(())
}

async fn cancel_jobs(cluster: &Cluster, record: &Record) -> Result<usize, RunError> {
    let jobs = cluster.jobs.iter().filter(|job| job.tag.run == record.run && job.is_live());
    let jobs: Vec<_> = jobs.map(|job| job.id).collect();
    cluster.slurm.cancel(&jobs).await.map(|()| jobs.len())
}

/// Whether the service has the workflow that `record` submitted. A private service forgets all
/// others, since nobody is left to run them.
async fn recognise<I: Interceptor>(
    service: &mut Service<I>,
    workflows: Vec<WorkflowStatus>,
    is_private: bool,
    record: &Record,
) -> Result<bool, RunError> {
    let mut is_known = false;
    for status in workflows {
        if submission(&status) == record.submission {
            is_known = true;
        } else if is_private {
            service.delete(status.name).await?;
        }
    }
    Ok(is_known)
}

fn resume(
    record: &mut Record,
    folder: &Folder,
    cluster: &Cluster,
    workload: &Workload,
) -> Result<Tracker, RunError> {
    let slots = record.assign_slots(&workload.input);
    let jobs: Vec<_> = cluster.jobs.iter().filter(|job| job.tag.run == record.run).collect();
    let has_succeeded = |slot| folder.status(slot).is_some_and(|status| status.has_succeeded);
    let tracker = Tracker::resume(workload.input.workflow.dag(), &slots, &jobs, has_succeeded);
    for track in tracker.tracks.iter().filter(|track| track.job().is_none()) {
        folder.correct(track.slot, track.stage == Stage::Done)?;
    }
    Ok(tracker)
}
