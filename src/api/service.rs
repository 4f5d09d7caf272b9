//! The calls of `dagstow.v1.SchedulerService`.

use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::stream::{BoxStream, Stream, StreamExt};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, watch};
use tokio_util::sync::CancellationToken;
use tonic::metadata::MetadataMap;
use tonic::{Request, Response, Status, Streaming};

use super::access::Access;
use super::blocking::blocking;
use super::error::{ApiError, oversize_as_exhausted};
use super::views::{self, Current};
use super::watch::Watcher;
use super::{intake, planning};
use crate::formats::Import;
use crate::live::{Live, LiveError, Snapshot};
use crate::planner::Control;
use crate::proto::scheduler_service_server::SchedulerService;
use crate::proto::*;

/// Calls that wait for the store or for a repair each take a thread.
const WRITERS: usize = 256;
/// The search gets this share of a deadline. The rest is for verifying and replying.
const SEARCH_SHARE: f64 = 0.6;
const DEFAULT_PAGE: usize = 100;
const LARGEST_PAGE: usize = 1000;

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
}

/// A bound on concurrent calls that refuses rather than queues.
#[derive(Clone)]
struct Quota {
    places: Arc<Semaphore>,
    size: usize,
    what: &'static str,
}

impl Quota {
    fn new(size: usize, what: &'static str) -> Self {
        Self { places: Arc::new(Semaphore::new(size.min(Semaphore::MAX_PERMITS))), size, what }
    }

    fn take(&self) -> Result<OwnedSemaphorePermit, ApiError> {
        let full = LiveError::Limit { what: self.what, limit: self.size };
        self.places.clone().try_acquire_owned().map_err(|_| full.into())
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
        }
    }

    /// Runs a change on a thread of its own. It completes even if the caller leaves.
    async fn write<M: Send + 'static, T: Send + 'static>(
        &self,
        request: Request<M>,
        change: impl FnOnce(&Live, &Import, M) -> Result<T, ApiError> + Send + 'static,
    ) -> Result<Response<T>, Status> {
        Access::of(&request).check_write()?;
        let (place, live, import) = (self.writers.take()?, self.live.clone(), self.import.clone());
        let answer = blocking(move || {
            let _place = place;
            change(&live, &import, request.into_inner())
        });
        answer.await.map(Response::new)
    }

    /// `StreamNodes` for any transport.
    pub(super) fn acknowledge(
        &self,
        request: Request<impl Stream<Item = Result<StreamNodesRequest, Status>> + Send + 'static>,
    ) -> Result<BoxStream<'static, Result<StreamNodesResponse, Status>>, Status> {
        let (access, service) = (Access::of(&request), self.clone());
        access.check_write()?;
        let updates = request.into_inner().take_until(self.shutdown.clone().cancelled_owned());
        let store = move |(index, message): (usize, Result<StreamNodesRequest, Status>)| {
            let (access, service) = (access.clone(), service.clone());
            async move {
                let request = access.grant(Request::new(message?.update.unwrap_or_default()));
                let stored = service.write(request, |live, import, update| {
                    let update = intake::node_update(
                        update,
                        live.snapshot().network(),
                        import,
                        &mut Vec::new(),
                    )?;
                    Ok(live.update_nodes_lazily(update)?)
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
    type WatchPlanStream = BoxStream<'static, Result<WatchPlanResponse, Status>>;

    async fn plan(&self, request: Request<PlanRequest>) -> Reply<PlanResponse> {
        let (place, timeout) = (self.planners.take()?, timeout(request.metadata()));
        let search_end = timeout.map(|timeout| Instant::now() + timeout.mul_f64(SEARCH_SHARE));
        let deadline = planning::deadline(request.get_ref())?.into_iter().chain(search_end).min();
        let caller = CancelOnDrop(Arc::new(Control::default().with_deadline(deadline)));
        let (control, import) = (caller.0.clone(), self.import.clone());
        let plan = blocking(move || {
            let _place = place;
            planning::plan(request.into_inner(), &import, &control)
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
        self.write(request, |live, import, request| {
            let mut warnings = Vec::new();
            let update =
                intake::node_update(request, live.snapshot().network(), import, &mut warnings)?;
            let revised = live.update_nodes(update)?.into_iter();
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

    async fn list_nodes(&self, _: Request<ListNodesRequest>) -> Reply<ListNodesResponse> {
        let live = self.live.clone();
        let list = blocking(move || {
            let network = live.snapshot().network().clone();
            Ok(ListNodesResponse {
                nodes: live.nodes().iter().map(views::node).collect(),
                bandwidth_bytes_per_second: network.bandwidth,
                zone_label: network.zone_label,
                cross_zone_bandwidth_bytes_per_second: network.cross_zone_bandwidth,
            })
        });
        list.await.map(Response::new)
    }

    async fn submit_workflow(
        &self,
        request: Request<SubmitWorkflowRequest>,
    ) -> Reply<SubmitWorkflowResponse> {
        self.write(request, |live, import, request| {
            let node_affinities = request.options.is_some_and(|options| options.node_affinities);
            let name = live.submit(intake::submission(request, import)?)?.summary.name;
            let (mut plan, status) =
                Current::of(&live.snapshot(), &name)?.into_messages(node_affinities);
            if status.finished_at.is_some() {
                plan.warnings.push("this workflow has ended; delete it to run it again".to_owned());
            }
            tracing::info!(
                workflow = name,
                tasks = plan.placements.len(),
                "a workflow was submitted"
            );
            Ok(SubmitWorkflowResponse { plan: Some(plan), status: Some(status) })
        })
        .await
    }

    async fn add_tasks(&self, request: Request<AddTasksRequest>) -> Reply<AddTasksResponse> {
        self.write(request, |live, import, AddTasksRequest { name, tasks, edges }| {
            let mut warnings = Vec::new();
            live.add_tasks(&name, intake::addition(tasks, edges, import, &mut warnings)?)?;
            let (mut plan, status) = Current::of(&live.snapshot(), &name)?.into_messages(false);
            plan.warnings.extend(warnings);
            Ok(AddTasksResponse { plan: Some(plan), status: Some(status) })
        })
        .await
    }

    async fn get_plan(&self, request: Request<GetPlanRequest>) -> Reply<GetPlanResponse> {
        let (GetPlanRequest { name, node_affinities }, snapshot) =
            (request.into_inner(), self.live.snapshot());
        let answer = blocking(move || {
            let current = Current::of(&snapshot, &name)?;
            let revisions = views::revisions(&name, current.run.history());
            let (plan, status) = current.into_messages(node_affinities);
            Ok(GetPlanResponse { plan: Some(plan), status: Some(status), revisions })
        });
        answer.await.map(Response::new)
    }

    async fn get_placement(
        &self,
        request: Request<GetPlacementRequest>,
    ) -> Reply<GetPlacementResponse> {
        let GetPlacementRequest { name, task, peek } = request.get_ref();
        let known = match *peek || !Access::of(&request).may_write() {
            true => self.live.snapshot().run(name).and_then(|run| run.answer(task)).map(Some),
            false => self.live.try_ask(name, task),
        };
        let answer = match known.map_err(ApiError::from)? {
            Some(answer) => answer,
            None => self
                .write(request, |live, _, asked| Ok(live.ask(&asked.name, &asked.task)?))
                .await?
                .into_inner(),
        };
        Ok(Response::new(GetPlacementResponse {
            placement: Some(views::placement(answer.placement, true)),
            may_start: answer.hindrance.is_none(),
            reason: answer.hindrance.unwrap_or_default(),
            revision: answer.revision,
        }))
    }

    async fn watch_plan(&self, request: Request<WatchPlanRequest>) -> Reply<Self::WatchPlanStream> {
        let request = request.into_inner();
        self.live.snapshot().run(&request.name).map_err(ApiError::from)?;
        let (snapshots, shutdown) = (self.snapshots.clone(), self.shutdown.clone());
        let watcher = Watcher { request, snapshots, shutdown, _place: self.watchers.take()? };
        Ok(Response::new(watcher.into_stream().boxed()))
    }

    async fn report_tasks(
        &self,
        request: Request<ReportTasksRequest>,
    ) -> Reply<ReportTasksResponse> {
        self.write(request, |live, _, ReportTasksRequest { name, events }| {
            let reports = events.into_iter().map(intake::report).collect::<Result<Vec<_>, _>>()?;
            let receipt = live.report(&name, &reports)?;
            Ok(ReportTasksResponse {
                applied: receipt.applied as i32,
                ignored: receipt.ignored as i32,
            })
        })
        .await
    }

    async fn list_workflows(
        &self,
        request: Request<ListWorkflowsRequest>,
    ) -> Reply<ListWorkflowsResponse> {
        let ListWorkflowsRequest { page_size, page_token } = request.into_inner();
        let size = match usize::try_from(page_size) {
            Ok(0) => DEFAULT_PAGE,
            Ok(size) => size.min(LARGEST_PAGE),
            Err(_) => return Err(ApiError::request("pageSize is negative").into()),
        };
        let snapshot = self.live.snapshot();
        let mut runs = snapshot.runs_after(&page_token);
        let workflows: Vec<_> =
            runs.by_ref().take(size).map(|run| views::status(&run.summary())).collect();
        let next_page_token = runs.next().and(workflows.last()).map(|last| last.name.clone());
        Ok(Response::new(ListWorkflowsResponse {
            workflows,
            next_page_token: next_page_token.unwrap_or_default(),
        }))
    }

    async fn delete_workflow(
        &self,
        request: Request<DeleteWorkflowRequest>,
    ) -> Reply<DeleteWorkflowResponse> {
        self.write(request, |live, _, DeleteWorkflowRequest { name }| {
            let existed = live.delete(&name)?;
            tracing::info!(workflow = name, existed, "a workflow was deleted");
            Ok(DeleteWorkflowResponse { existed })
        })
        .await
    }
}
