//! The calls of `dagstow.v1.SchedulerService`.

use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::stream::{self, BoxStream, Stream, StreamExt};
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;
use tonic::metadata::MetadataMap;
use tonic::{Request, Response, Status, Streaming};

use super::access::Access;
use super::blocking::blocking;
use super::error::{ApiError, oversize_as_exhausted};
use super::quota::Quota;
use super::reader::Reader;
use super::watch::Watcher;
use super::{intake, planning, views};
use crate::formats::Import;
use crate::live::{Live, LiveError, Snapshot};
use crate::planner::{Control, PlanError};
use crate::proto::scheduler_service_server::SchedulerService;
use crate::proto::*;

/// Calls that wait for the store or for a repair each take a thread.
const WRITERS: usize = 256;
/// The search gets this share of a deadline. The rest is for verifying and replying.
const SEARCH_SHARE: f64 = 0.6;
/// Reads that take time in proportion to a workflow or the cluster. Further ones queue.
const READERS: usize = 4;

#[derive(Debug, Clone, Copy)]
pub struct Limits {
    pub message_bytes: usize,
    pub concurrent_plans: usize,
    pub watchers: usize,
}

#[derive(Clone)]
pub struct Service {
    pub(super) live: Arc<Live>,
    pub(super) message_bytes: usize,
    pub(super) shutdown: CancellationToken,
    import: Arc<Import>,
    snapshots: watch::Receiver<Arc<Snapshot>>,
    planners: Quota,
    watchers: Quota,
    writers: Quota,
    readers: Quota,
}

/// What a change is made with.
struct Writer {
    live: Arc<Live>,
    import: Arc<Import>,
    access: Access,
}

impl Writer {
    /// What the caller sees now.
    fn reader(&self) -> Reader {
        Reader::new(&self.live, self.access.clone())
    }

    fn node_update(
        &self,
        request: UpdateNodesRequest,
        warnings: &mut Vec<String>,
    ) -> Result<crate::live::NodeUpdate, ApiError> {
        intake::node_update(request, self.live.snapshot().network(), &self.import, warnings)
    }
}

impl Service {
    pub fn new(
        live: Arc<Live>,
        snapshots: watch::Receiver<Arc<Snapshot>>,
        import: Import,
        limits: Limits,
        shutdown: CancellationToken,
    ) -> Self {
        Self {
            live,
            message_bytes: limits.message_bytes,
            shutdown,
            import: Arc::new(import),
            snapshots,
            planners: Quota::new(limits.concurrent_plans, "concurrent Plan calls"),
            watchers: Quota::new(limits.watchers, "watchers"),
            writers: Quota::new(WRITERS, "concurrent changes"),
            readers: Quota::new(READERS, "concurrent reads"),
        }
    }

    fn reader<M>(&self, request: &Request<M>) -> Reader {
        Reader::new(&self.live, Access::of(request))
    }

    /// Runs a long read on a thread of its own, on the state at the time that its turn comes.
    pub(super) async fn read<T: Send + 'static>(
        &self,
        access: Access,
        read: impl FnOnce(&Reader) -> Result<T, ApiError> + Send + 'static,
    ) -> Result<T, Status> {
        let (place, reader) = (self.readers.queue().await?, Reader::new(&self.live, access));
        blocking(move || read(&reader).inspect(|_| drop(place))).await
    }

    /// Runs a change on a thread of its own. It completes even if the caller leaves.
    async fn write<M: Send + 'static, T: Send + 'static>(
        &self,
        request: Request<M>,
        change: impl FnOnce(&Writer, M) -> Result<T, ApiError> + Send + 'static,
    ) -> Result<Response<T>, Status> {
        let access = Access::of(&request);
        access.check_write()?;
        let (place, live, import) = (self.writers.take()?, self.live.clone(), self.import.clone());
        let answer = blocking(move || {
            change(&Writer { live, import, access }, request.into_inner()).inspect(|_| drop(place))
        });
        answer.await.map(Response::new)
    }

    /// `StreamNodes` for any transport.
    pub(super) fn acknowledge(
        &self,
        request: Request<impl Stream<Item = Result<StreamNodesRequest, Status>> + Send + 'static>,
    ) -> Result<BoxStream<'static, Result<StreamNodesResponse, Status>>, Status> {
        let (access, service) = (Access::of(&request), self.clone());
        access.check_cluster_write()?;
        let shutdown = self.shutdown.clone();
        let updates = request.into_inner().take_until(shutdown.clone().cancelled_owned());
        // A stream that is cut short must not look as if all of it had been stored.
        let cut = std::iter::from_fn(move || {
            shutdown.is_cancelled().then(|| Err(ApiError::from(LiveError::Closed).into()))
        });
        let updates = updates.chain(stream::iter(cut.take(1)));
        let store = move |(index, message): (usize, Result<StreamNodesRequest, Status>)| {
            let (access, service) = (access.clone(), service.clone());
            async move {
                let request = access.grant(Request::new(message?.update.unwrap_or_default()));
                let stored = service.write(request, |writer, update| {
                    Ok(writer
                        .live
                        .update_nodes_lazily(writer.node_update(update, &mut Vec::new())?)?)
                });
                stored.await.map(|_| StreamNodesResponse { stored: index as u64 + 1 })
            }
        };
        Ok(updates.enumerate().then(store).boxed())
    }
}

/// Stops the planner when its caller has left.
struct CancelOnDrop(Arc<Control>);

impl Drop for CancelOnDrop {
    fn drop(&mut self) {
        self.0.cancel();
    }
}

fn timeout(metadata: &MetadataMap) -> Option<Duration> {
    let text = metadata.get("grpc-timeout")?.to_str().ok()?;
    let (count, unit) = text.split_at_checked(text.len().checked_sub(1)?)?;
    let unit = match unit {
        "H" => Duration::from_secs(3600),
        "M" => Duration::from_secs(60),
        "S" => Duration::from_secs(1),
        "m" => Duration::from_millis(1),
        "u" => Duration::from_micros(1),
        "n" => Duration::from_nanos(1),
        _ => return None,
    };
    unit.checked_mul(count.parse().ok()?)
}

type Reply<T> = Result<Response<T>, Status>;

#[tonic::async_trait]
impl SchedulerService for Service {
    type StreamNodesStream = BoxStream<'static, Result<StreamNodesResponse, Status>>;
    type ExportStateStream = BoxStream<'static, Result<ExportStateResponse, Status>>;
    type WatchPlanStream = BoxStream<'static, Result<WatchPlanResponse, Status>>;

    async fn plan(&self, request: Request<PlanRequest>) -> Reply<PlanResponse> {
        let (place, timeout) = (self.planners.take()?, timeout(request.metadata()));
        let search_end = timeout.map(|timeout| Instant::now() + timeout.mul_f64(SEARCH_SHARE));
        let deadline = planning::deadline(request.get_ref())?.into_iter().chain(search_end).min();
        let caller = CancelOnDrop(Arc::new(Control::default().with_deadline(deadline)));
        let (control, import, live) = (caller.0.clone(), self.import.clone(), self.live.clone());
        let plan = blocking(move || {
            let _place = place;
            planning::plan(request.into_inner(), &import, &control).inspect_err(|error| {
                if let ApiError::Plan(PlanError::Unsound(violation)) = error {
                    tracing::error!(%violation, "the verifier rejected a plan");
                    live.count_unsound_plan();
                }
            })
        });
        let plan = tokio::time::timeout(timeout.unwrap_or(Duration::MAX), plan).await;
        let plan = plan.map_err(|_| {
            Status::deadline_exceeded("the first plan took longer than the deadline")
        })?;
        Ok(Response::new(PlanResponse { plan: Some(plan?) }))
    }

    async fn update_nodes(
        &self,
        request: Request<UpdateNodesRequest>,
    ) -> Reply<UpdateNodesResponse> {
        Access::of(&request).check_cluster_write()?;
        self.write(request, |writer, request| {
            let mut warnings = Vec::new();
            let revised =
                writer.live.update_nodes(writer.node_update(request, &mut warnings)?)?.into_iter();
            let revisions =
                revised.flat_map(|one| views::revisions(&one.workflow, &[one.revision]));
            Ok(UpdateNodesResponse { revisions: revisions.collect(), warnings })
        })
        .await
    }

    async fn stream_nodes(
        &self,
        request: Request<Streaming<StreamNodesRequest>>,
    ) -> Reply<Self::StreamNodesStream> {
        let updates =
            request.map(|updates| updates.map(|update| update.map_err(oversize_as_exhausted)));
        self.acknowledge(updates).map(Response::new)
    }

    async fn list_nodes(&self, request: Request<ListNodesRequest>) -> Reply<ListNodesResponse> {
        self.read(Access::of(&request), |reader| Ok(reader.nodes())).await.map(Response::new)
    }

    async fn submit_workflow(
        &self,
        request: Request<SubmitWorkflowRequest>,
    ) -> Reply<SubmitWorkflowResponse> {
        self.write(request, |writer @ Writer { live, import, access }, request| {
            let node_affinities = request.options.is_some_and(|options| options.node_affinities);
            let submission =
                intake::submission(request, import, access, live.settings().only_on_request)?;
            let name = submission.workflow.name().to_owned();
            live.submit(submission)?;
            let (mut plan, status) = writer.reader().plan(&name, node_affinities)?;
            if status.finished_at.is_some() {
                plan.warnings.push("this workflow has ended; delete it to run it again".to_owned());
            }
            tracing::info!(
                workflow = name,
                tenant = status.tenant,
                tasks = plan.placements.len(),
                "a workflow was submitted"
            );
            Ok(SubmitWorkflowResponse { plan: Some(plan), status: Some(status) })
        })
        .await
    }

    async fn add_tasks(&self, request: Request<AddTasksRequest>) -> Reply<AddTasksResponse> {
        self.write(request, |writer, AddTasksRequest { name, tasks, edges, omit_plan }| {
            let mut warnings = Vec::new();
            let addition = intake::addition(tasks, edges, &writer.import, &mut warnings)?;
            writer.live.add_tasks(writer.reader().target(&name)?, addition)?;
            let reader = writer.reader();
            if omit_plan {
                let run = reader.run(&name)?;
                return Ok(AddTasksResponse {
                    plan: None,
                    status: Some(reader.status(run, &run.summary())),
                });
            }
            let (mut plan, status) = reader.plan(&name, false)?;
            plan.warnings.extend(warnings);
            Ok(AddTasksResponse { plan: Some(plan), status: Some(status) })
        })
        .await
    }

    async fn get_plan(&self, request: Request<GetPlanRequest>) -> Reply<GetPlanResponse> {
        let answer = self.read(Access::of(&request), move |reader| {
            let GetPlanRequest { name, node_affinities } = request.into_inner();
            let (plan, status) = reader.plan(&name, node_affinities)?;
            let revisions = views::revisions(&name, reader.run(&name)?.history());
            Ok(GetPlanResponse { plan: Some(plan), status: Some(status), revisions })
        });
        answer.await.map(Response::new)
    }

    async fn get_placement(
        &self,
        request: Request<GetPlacementRequest>,
    ) -> Reply<GetPlacementResponse> {
        let (GetPlacementRequest { name, task, peek }, reader) =
            (request.get_ref(), self.reader(&request));
        let run = reader.run(name)?;
        let is_read = *peek
            || !Access::of(&request).may_write()
            || !run.awaits_request(run.find(task).map_err(ApiError::from)?);
        let answer = match is_read {
            true => run.answer(task).map_err(ApiError::from)?,
            false => {
                let asked = self.write(request, |writer, asked| {
                    Ok(writer.live.ask(writer.reader().target(&asked.name)?, &asked.task)?)
                });
                asked.await?.into_inner()
            }
        };
        Ok(Response::new(GetPlacementResponse {
            placement: Some(views::placement(answer.placement, true)),
            may_start: answer.hindrance.is_none(),
            reason: answer.hindrance.unwrap_or_default(),
            revision: answer.revision,
        }))
    }

    async fn watch_plan(&self, request: Request<WatchPlanRequest>) -> Reply<Self::WatchPlanStream> {
        let (reader, request) = (self.reader(&request), request.into_inner());
        reader.run(&request.name)?;
        let (snapshots, shutdown, readers) =
            (self.snapshots.clone(), self.shutdown.clone(), self.readers.clone());
        let watcher = Watcher {
            request,
            reader,
            snapshots,
            shutdown,
            readers,
            _place: self.watchers.take()?,
        };
        Ok(Response::new(watcher.into_stream().boxed()))
    }

    async fn report_tasks(
        &self,
        request: Request<ReportTasksRequest>,
    ) -> Reply<ReportTasksResponse> {
        self.write(request, |writer, ReportTasksRequest { name, events }| {
            let reports = events.into_iter().map(intake::report).collect::<Result<Vec<_>, _>>()?;
            let receipt = writer.live.report(writer.reader().target(&name)?, &reports)?;
            Ok(ReportTasksResponse {
                applied: receipt.applied as i32,
                ignored: receipt.ignored as i32,
                warnings: receipt.warnings,
            })
        })
        .await
    }

    async fn list_releases(
        &self,
        request: Request<ListReleasesRequest>,
    ) -> Reply<ListReleasesResponse> {
        Ok(Response::new(self.reader(&request).releases(&request.get_ref().tenant)))
    }

    async fn list_kinds(&self, request: Request<ListKindsRequest>) -> Reply<ListKindsResponse> {
        let kinds = self
            .read(Access::of(&request), move |reader| Ok(reader.kinds(&request.get_ref().tenant)));
        kinds.await.map(Response::new)
    }

    async fn list_workflows(
        &self,
        request: Request<ListWorkflowsRequest>,
    ) -> Reply<ListWorkflowsResponse> {
        let page =
            self.read(Access::of(&request), move |reader| reader.workflows(request.get_ref()));
        page.await.map(Response::new)
    }

    async fn delete_workflow(
        &self,
        request: Request<DeleteWorkflowRequest>,
    ) -> Reply<DeleteWorkflowResponse> {
        self.write(request, |writer, DeleteWorkflowRequest { name }| {
            let target = writer.reader().target(&name);
            let existed = target.map_or(Ok(false), |target| writer.live.delete(target))?;
            tracing::info!(workflow = name, existed, "a workflow was deleted");
            Ok(DeleteWorkflowResponse { existed })
        })
        .await
    }

    async fn export_state(
        &self,
        request: Request<ExportStateRequest>,
    ) -> Reply<Self::ExportStateStream> {
        let access = Access::of(&request);
        if access != Access::WRITE {
            return Err(Status::permission_denied("a backup takes a token that may do everything"));
        }
        let parts = self.read(access, |reader| Ok(reader.backup())).await??;
        Ok(Response::new(futures_util::stream::iter(parts).map(Ok).boxed()))
    }
}
