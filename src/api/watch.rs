//! `WatchPlan`. A message is the difference between two snapshots, made only when the watcher takes
//! it, so that a slow watcher holds one old state and no queue.

use std::sync::Arc;

use futures_util::Stream;
use tokio::sync::{OwnedSemaphorePermit, watch};
use tokio_util::sync::CancellationToken;
use tonic::Status;

use super::blocking::blocking;
use super::error::ApiError;
use super::views::{self, Current};
use crate::live::{Changes, LiveError, Run, Snapshot};
use crate::proto::{WatchPlanRequest, WatchPlanResponse};

pub struct Watcher {
    pub request: WatchPlanRequest,
    pub snapshots: watch::Receiver<Arc<Snapshot>>,
    pub shutdown: CancellationToken,
    pub _place: OwnedSemaphorePermit,
}

impl Watcher {
    /// Ends after an error, or after the message that shows the workflow ended.
    pub fn into_stream(self) -> impl Stream<Item = Result<WatchPlanResponse, Status>> {
        futures_util::stream::try_unfold(
            (self, None::<Arc<Run>>),
            |(mut watcher, seen)| async move {
                let (news, run) = match seen {
                    None => watcher.first().await?,
                    Some(run) if run.summary().finished_at.is_some() => return Ok(None),
                    Some(run) => watcher.next(run).await?,
                };
                Ok(Some((news, (watcher, Some(run)))))
            },
        )
    }

    async fn first(&mut self) -> Result<(WatchPlanResponse, Arc<Run>), Status> {
        let snapshot = self.snapshots.borrow_and_update().clone();
        let WatchPlanRequest { name, revision, serial } = self.request.clone();
        blocking(move || {
            let run = snapshot.run(&name)?.clone();
            let may_resume = revision > 0 && (serial == 0 || serial == run.summary().serial);
            if let Some(changes) = may_resume.then(|| run.resume_from(revision)).flatten() {
                return Ok((message(changes), run));
            }
            let (plan, status) = Current::of(&snapshot, &name)?.into_messages(false);
            let news = WatchPlanResponse {
                snapshot: true,
                status: Some(status),
                placements: plan.placements,
                revisions: Vec::new(),
            };
            Ok((news, run))
        })
        .await
    }

    async fn next(&mut self, mut seen: Arc<Run>) -> Result<(WatchPlanResponse, Arc<Run>), Status> {
        loop {
            let changed = self.shutdown.run_until_cancelled(self.snapshots.changed()).await;
            changed.and_then(Result::ok).ok_or(ApiError::from(LiveError::Closed))?;
            let run = self
                .snapshots
                .borrow_and_update()
                .run(&self.request.name)
                .cloned()
                .map_err(ApiError::from)?;
            if Arc::ptr_eq(&run, &seen) {
                continue;
            }
            if run.summary().serial != seen.summary().serial {
                return Err(Status::not_found(
                    "the workflow was deleted, and another has its name",
                ));
            }
            if let Some(changes) = run.changes_since(&seen) {
                return Ok((message(changes), run));
            }
            seen = run;
        }
    }
}

fn message(changes: Changes) -> WatchPlanResponse {
    WatchPlanResponse {
        snapshot: false,
        revisions: views::revisions(&changes.summary.name, &changes.revisions),
        status: Some(views::status(&changes.summary)),
        placements: changes
            .placements
            .into_iter()
            .map(|one| views::placement(one, false))
            .collect(),
    }
}
