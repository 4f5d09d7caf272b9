//! What one caller sees of the service at one moment.

use std::sync::Arc;

use super::access::Access;
use super::current::Current;
use super::error::ApiError;
use super::views;
use crate::live::store::Backup;
use crate::live::{Live, LiveError, Run, Settings, Snapshot, Summary, Target};
use crate::proto;
use crate::shared::Shared;

const DEFAULT_PAGE: usize = 100;
const LARGEST_PAGE: usize = 1000;

#[derive(Clone)]
pub struct Reader {
    pub snapshot: Arc<Snapshot>,
    live: Arc<Live>,
    access: Access,
}

impl Reader {
    pub fn new(live: &Arc<Live>, access: Access) -> Self {
        Self { snapshot: live.snapshot(), live: live.clone(), access }
    }

    pub fn now(&self) -> f64 {
        self.live.clock().now()
    }

    pub fn settings(&self) -> &Settings {
        self.live.settings()
    }

    /// Another tenant's workflow does not exist for the caller.
    pub fn run(&self, name: &str) -> Result<&Shared<Run>, ApiError> {
        let run = self.snapshot.run(name).ok().filter(|run| self.access.may_see(run.tenant()));
        Ok(run.ok_or_else(|| LiveError::UnknownWorkflow(name.to_owned()))?)
    }

    /// For a change: a bound caller gets the workflow that it may see, and no later one of that name.
    pub fn target<'a>(&self, name: &'a str) -> Result<Target<'a>, ApiError> {
        match self.access.is_unbound() {
            true => Ok(name.into()),
            false => Ok(Target { name, serial: Some(self.run(name)?.serial()) }),
        }
    }

    /// Whether the caller may see `tenant`, and it is the one asked for, if any is.
    pub fn shows(&self, asked: &str, tenant: &str) -> bool {
        self.access.may_see(tenant) && (asked.is_empty() || asked == tenant)
    }

    pub fn runs_after(&self, name: &str) -> impl Iterator<Item = &Shared<Run>> {
        self.snapshot.runs_after(name).filter(|run| self.access.may_see(run.tenant()))
    }

    pub fn status(&self, run: &Run, summary: &Summary) -> proto::WorkflowStatus {
        let expected_end_at = self.snapshot.expected_end(run, self.settings());
        proto::WorkflowStatus { expected_end_at, ..views::status(summary) }
    }

    /// Takes time in proportion to the workflow.
    pub fn current(&self, name: &str) -> Result<Current, ApiError> {
        self.run(name)?;
        Current::of(&self.snapshot, name, self.now())
    }

    pub fn plan(
        &self,
        name: &str,
        node_affinities: bool,
    ) -> Result<(proto::Plan, proto::WorkflowStatus), ApiError> {
        let current = self.current(name)?;
        let status = self.status(&current.run, &current.view.summary);
        Ok((current.into_message(node_affinities), status))
    }

    pub fn workflows(
        &self,
        request: &proto::ListWorkflowsRequest,
    ) -> Result<proto::ListWorkflowsResponse, ApiError> {
        let size = match usize::try_from(request.page_size) {
            Ok(0) => DEFAULT_PAGE,
            Ok(size) => size.min(LARGEST_PAGE),
            Err(_) => return Err(ApiError::request("pageSize is negative")),
        };
        let mut runs = self.runs_after(&request.page_token);
        let workflows: Vec<_> =
            runs.by_ref().take(size).map(|run| self.status(run, &run.summary())).collect();
        let next_page_token = runs.next().and(workflows.last()).map(|last| last.name.clone());
        Ok(proto::ListWorkflowsResponse {
            workflows,
            next_page_token: next_page_token.unwrap_or_default(),
        })
    }

    pub fn releases(&self, tenant: &str) -> proto::ListReleasesResponse {
        let runs =
            self.snapshot.runs_with_releases().filter(|run| self.shows(tenant, run.tenant()));
        let releases = runs.flat_map(|run| {
            run.releases().map(|placement| proto::Release {
                workflow: run.name().to_owned(),
                placement: Some(views::placement(placement, false)),
            })
        });
        proto::ListReleasesResponse { releases: releases.collect() }
    }

    pub fn kinds(&self, tenant: &str) -> proto::ListKindsResponse {
        let wanted = |other: &str| self.shows(tenant, other);
        let [instance_types, nodes] =
            self.snapshot.speeds(wanted).map(|all| all.into_iter().map(views::speed).collect());
        proto::ListKindsResponse {
            kinds: self.snapshot.kinds(wanted).into_iter().map(views::kind).collect(),
            instance_types,
            nodes,
        }
    }

    /// The backup file, in parts that every client's limit on messages allows.
    pub fn backup(&self) -> std::io::Result<Vec<proto::ExportStateResponse>> {
        let file = Backup::of(&self.snapshot).to_bytes()?;
        Ok(file
            .chunks(1 << 20)
            .map(|part| proto::ExportStateResponse { part: part.to_vec() })
            .collect())
    }

    pub fn nodes(&self) -> proto::ListNodesResponse {
        let network = self.snapshot.network().clone();
        proto::ListNodesResponse {
            nodes: self.snapshot.usage().iter().map(views::node).collect(),
            bandwidth_bytes_per_second: network.bandwidth,
            zone_label: network.zone_label,
            cross_zone_bandwidth_bytes_per_second: network.cross_zone_bandwidth,
        }
    }
}
