//! The calls that a runner makes about one workflow.

use std::collections::{BTreeMap, BTreeSet};

use tonic::Status;
use tonic::service::Interceptor;
use tonic::service::interceptor::InterceptedService;
use tonic::transport::Channel;

use super::queue::RunId;
use crate::formats::slurm::labels;
use crate::proto::scheduler_service_client::SchedulerServiceClient;
use crate::proto::{self, Placement, WorkflowStatus};

pub type Client<I> = SchedulerServiceClient<InterceptedService<Channel, I>>;

pub struct Service<I> {
    pub client: Client<I>,
    pub name: String,
}

impl<I: Interceptor> Service<I> {
    /// Sends the nodes that differ, and removes those that Slurm no longer has. Others stay.
    pub async fn offer(
        &mut self,
        nodes: &[proto::Node],
        bandwidth: Option<f64>,
    ) -> Result<(), Status> {
        let listed = self.client.list_nodes(proto::ListNodesRequest {}).await?.into_inner();
        let known = listed.nodes.into_iter().filter_map(|status| status.node);
        let known = known.filter(|node| node.labels.contains_key(labels::NODE));
        let mut known: BTreeMap<_, _> = known.map(|node| (node.name.clone(), node)).collect();
        let is_news = |node: &&proto::Node| known.remove(&node.name).as_ref() != Some(node);
        let update = proto::UpdateNodesRequest {
            upsert: nodes.iter().filter(is_news).cloned().collect(),
            remove: known.into_keys().collect(),
            bandwidth_bytes_per_second: bandwidth
                .filter(|&it| it != listed.bandwidth_bytes_per_second),
            ..Default::default()
        };
        if update != proto::UpdateNodesRequest::default() {
            self.client.update_nodes(update).await?;
        }
        Ok(())
    }

    /// Finds the workflow if it was submitted before.
    pub async fn submit(
        &mut self,
        workflow: proto::Workflow,
        options: proto::PlanOptions,
    ) -> Result<WorkflowStatus, Status> {
        let request = proto::SubmitWorkflowRequest {
            workflow: Some(proto::Workflow { name: self.name.clone(), ..workflow }),
            options: Some(options),
            pace: proto::Pace::Released.into(),
            ..Default::default()
        };
        Ok(self.client.submit_workflow(request).await?.into_inner().status.unwrap_or_default())
    }

    pub async fn plan(&mut self) -> Result<(WorkflowStatus, Vec<Placement>), Status> {
        let request = proto::GetPlanRequest { name: self.name.clone(), ..Default::default() };
        let answer = self.client.get_plan(request).await?.into_inner();
        Ok((answer.status.unwrap_or_default(), answer.plan.unwrap_or_default().placements))
    }

    pub async fn report(&mut self, events: Vec<proto::TaskEvent>) -> Result<(), Status> {
        if !events.is_empty() {
            self.client
                .report_tasks(proto::ReportTasksRequest { name: self.name.clone(), events })
                .await?;
        }
        Ok(())
    }

    /// A task that waited too long for a place in the queue is only released again on request.
    pub async fn ask_for(&mut self, task: &str) -> Result<(), Status> {
        let (name, task) = (self.name.clone(), task.to_owned());
        self.client
            .get_placement(proto::GetPlacementRequest { name, task, peek: false })
            .await
            .map(drop)
    }

    /// Every run that the service accounts for.
    pub async fn runs(&mut self) -> Result<BTreeSet<RunId>, Status> {
        let (mut runs, mut page_token) = (BTreeSet::new(), String::new());
        loop {
            let request = proto::ListWorkflowsRequest { page_size: 1000, page_token };
            let page = self.client.list_workflows(request).await?.into_inner();
            runs.extend(page.workflows.iter().map(RunId::from));
            page_token = page.next_page_token;
            if page_token.is_empty() {
                return Ok(runs);
            }
        }
    }
}
