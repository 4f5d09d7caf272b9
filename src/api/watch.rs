//! `WatchPlan`. A message is the difference between two snapshots, made only when the watcher takes
//! it, so that a slow watcher holds one old state and no queue.

use std::sync::Arc;

use futures_util::Stream;
use tokio::sync::{OwnedSemaphorePermit, watch};
use tokio_util::sync::CancellationToken;
use tonic::Status;

use super::blocking::blocking;
use super::error::ApiError;
use super::quota::Quota;
use super::reader::Reader;
use super::views;
use crate::live::{Changes, LiveError, Run, Snapshot};
use crate::proto::{WatchPlanRequest, WatchPlanResponse};
use crate::shared::Shared;

pub struct Watcher {
    pub request: WatchPlanRequest,
    pub reader: Reader,
    pub snapshots: watch::Receiver<Arc<Snapshot>>,
    pub shutdown: CancellationToken,
    /// For the first message, which may hold the whole plan.
    pub readers: Quota,
    pub _place: OwnedSemaphorePermit,
}

impl Watcher {
    /// Ends after an error, or after the message that shows the workflow ended.
    pub fn into_stream(self) -> impl Stream<Item = Result<WatchPlanResponse, Status>> {
        futures_util::stream::try_unfold(
            (self, None::<Shared<Run>>),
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

    async fn first(&mut self) -> Result<(WatchPlanResponse, Shared<Run>), Status> {
        let place = self.readers.queue().await?;
        self.reader.snapshot = self.snapshots.borrow_and_update().clone();
        let (reader, WatchPlanRequest { name, revision, serial }) =
            (self.reader.clone(), self.request.clone());
        blocking(move || {
            let (_place, run) = (place, reader.run(&name)?.clone());
            let may_resume = revision > 0 && (serial == 0 || serial == run.serial());
            if let Some(changes) = may_resume.then(|| run.resume_from(revision)).flatten() {
                return Ok((message(&reader, &run, changes), run));
            }
            let (plan, status) = reader.plan(&name, false)?;
            let news = WatchPlanResponse {
                snapshot: true,
                status: Some(status),
                placements: plan.placements,
                revisions: Vec::new(),
                contended: plan.contended.unwrap_or(false),
            };
            Ok((news, run))
        })
        .await
    }

    async fn next(
        &mut self,
        mut seen: Shared<Run>,
    ) -> Result<(WatchPlanResponse, Shared<Run>), Status> {
        loop {
            let changed = self.shutdown.run_until_cancelled(self.snapshots.changed()).await;
            changed.and_then(Result::ok).ok_or(ApiError::from(LiveError::Closed))?;
            self.reader.snapshot = self.snapshots.borrow_and_update().clone();
            let run = self.reader.run(&self.request.name)?.clone();
            if run.is(&seen) {
                continue;
            }
            if run.serial() != seen.serial() {
                return Err(Status::not_found(
                    "the workflow was deleted, and another has its name",
                ));
            }
            if let Some(changes) = run.changes_since(&seen) {
                return Ok((message(&self.reader, &run, changes), run));
            }
            seen = run;
        }
    }
}

fn message(reader: &Reader, run: &Run, changes: Changes) -> WatchPlanResponse {
    WatchPlanResponse {
        snapshot: false,
        revisions: views::revisions(run.name(), &changes.revisions),
        status: Some(reader.status(run, &changes.summary)),
        placements: changes
            .placements
            .into_iter()
            .map(|one| views::placement(one, false))
            .collect(),
        contended: changes.summary.contended,
    }
}
