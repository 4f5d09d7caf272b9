//! The calls that a runner makes about one workflow.

use std::collections::{BTreeMap, BTreeSet};

use tonic::service::Interceptor;
use tonic::service::interceptor::InterceptedService;
use tonic::transport::Channel;
use tonic::{Code, Status};

use super::record::name_mark;
use super::sizing::Learnt;
use crate::formats::slurm::labels;
use crate::proto::scheduler_service_client::SchedulerServiceClient;
use crate::proto::{self, Placement, WorkflowStatus};

pub type Client<I> = SchedulerServiceClient<InterceptedService<Channel, I>>;

pub struct Service<I> {
    pub client: Client<I>,
    pub name: String,
    pub tenant: String,
}

/// Tells one submission of a workflow from all others, also from those of another service.
pub fn submission(status: &WorkflowStatus) -> String {
    format!("{}-{}", (status.submitted_at * 1e3) as u64, status.serial)
}

/// The runs whose jobs a service accounts for.
pub struct Runs(BTreeSet<String>);

impl Runs {
    /// A run's id ends in the mark of its workflow's name, or in release 0.1 was its submission.
    pub fn contain(&self, run: &str) -> bool {
        self.0.contains(run) || run.rsplit_once('-').is_some_and(|(_, mark)| self.0.contains(mark))
    }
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

    /// Finds the workflow if this very one was submitted before.
    pub async fn submit(
        &mut self,
        workflow: proto::Workflow,
        options: proto::PlanOptions,
    ) -> Result<(WorkflowStatus, Vec<Placement>), Status> {
        let request = proto::SubmitWorkflowRequest {
            workflow: Some(workflow),
            options: Some(options),
            pace: proto::Pace::Released.into(),
            tenant: self.tenant.clone(),
            ..Default::default()
        };
        let answer = self.client.submit_workflow(request).await?.into_inner();
        let status = answer.status.unwrap_or_default();
        // Where the user has named none, the service has chosen one.
        self.tenant.clone_from(&status.tenant);
        Ok((status, answer.plan.unwrap_or_default().placements))
    }

    pub async fn delete(&mut self, name: String) -> Result<(), Status> {
        self.client.delete_workflow(proto::DeleteWorkflowRequest { name }).await.map(drop)
    }

    pub async fn learnt(&mut self) -> Result<Learnt, Status> {
        match self.client.list_kinds(proto::ListKindsRequest { tenant: self.tenant.clone() }).await
        {
            // A service of release 0.1 learns nothing.
            Err(status) if status.code() == Code::Unimplemented => Ok(Learnt::default()),
            answer => Ok(answer?.into_inner().into()),
        }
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

    pub async fn runs(&mut self) -> Result<Runs, Status> {
        let workflows = self.workflows().await?;
        Ok(Runs(workflows.iter().flat_map(|it| [name_mark(&it.name), submission(it)]).collect()))
    }

    pub async fn workflows(&mut self) -> Result<Vec<WorkflowStatus>, Status> {
        let (mut workflows, mut page_token) = (Vec::new(), String::new());
        loop {
            let request = proto::ListWorkflowsRequest { page_size: 1000, page_token };
            let page = self.client.list_workflows(request).await?.into_inner();
            workflows.extend(page.workflows);
            page_token = page.next_page_token;
            if page_token.is_empty() {
                return Ok(workflows);
            }
        }
    }
}
