//! Runs that release 0.1 began. It kept no record, but named a run after its submission and left a
//! lock in its folder. The lock stays until a record has taken the run over.

use std::fs::{self, File};
use std::path::PathBuf;

use tonic::Code;
use tonic::service::Interceptor;

use super::cluster::Cluster;
use super::error::RunError;
use super::record::{claim, is_own};
use super::service::{Service, submission};
use super::settings::Settings;
use super::workload::Workload;
use crate::proto::WorkflowStatus;

fn lock_of(run: &str, settings: &Settings) -> PathBuf {
    settings.log_dir.join(run).join("status/lock")
}

/// The run of this very workflow, if the service has one.
pub async fn find<I: Interceptor>(
    service: &mut Service<I>,
    workflows: &[WorkflowStatus],
    cluster: &Cluster,
    workload: &Workload,
    settings: &Settings,
) -> Result<Option<String>, RunError> {
    let is_legacy = |run: &String| is_own(&lock_of(run, settings));
    let named = workflows.iter().find(|status| status.name == settings.name);
    let Some(run) = named.map(submission).filter(is_legacy) else {
        // Without its service, nothing tells whether such a run is of this workflow.
        let is_unknown = |run: &str| workflows.iter().all(|status| submission(status) != run);
        return refuse_unclaimed(cluster, settings, |run| !settings.fresh && is_unknown(run))
            .map(|()| None);
    };
    let lock = lock_of(&run, settings);
    File::open(&lock).map_or(Ok(()), |file| claim(&file)).map_err(RunError::at(lock))?;
    // The service accepts a second submission only if it says the same as the first.
    match service.submit(workload.legacy_message(&settings.partitions), settings.options).await {
        Err(status) if status.code() == Code::AlreadyExists => Ok(None),
        answer => Ok(answer.map(|_| Some(run))?),
    }
}

/// Fails if such a run has live jobs, and `matters`.
pub fn refuse_unclaimed(
    cluster: &Cluster,
    settings: &Settings,
    matters: impl Fn(&str) -> bool,
) -> Result<(), RunError> {
    let mut runs = cluster.jobs.iter().filter(|job| job.is_live()).map(|job| &job.tag.run);
    let found = runs.find(|run| matters(run) && is_own(&lock_of(run, settings)));
    found.map_or(Ok(()), |run| Err(RunError::LegacyRun { logs: settings.log_dir.join(run) }))
}

/// To be called once a record names the run.
pub fn take_over(run: &str, settings: &Settings) {
    // Later runs have no lock.
    let _ = fs::remove_file(lock_of(run, settings));
}
