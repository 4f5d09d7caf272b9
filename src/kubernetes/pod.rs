//! What dagstow keeps of a pod.

use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use kube::core::Object;
use serde::Deserialize;

use super::claim::Claim;
use crate::formats::kubernetes::{Allocation, PodSpec, nullable};
use crate::model::Resources;

/// The scheduling gate that dagstow lifts.
pub const GATE: &str = "dagstow/plan";

pub type PodObject = Object<PodSpec, PodStatus>;

#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct PodStatus {
    phase: String,
    #[serde(deserialize_with = "nullable")]
    container_statuses: Vec<ContainerStatus>,
    #[serde(deserialize_with = "nullable")]
    init_container_statuses: Vec<ContainerStatus>,
}

#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default)]
struct ContainerStatus {
    state: ContainerState,
    #[serde(flatten)]
    allocation: Allocation,
}

#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default)]
struct ContainerState {
    terminated: Option<Termination>,
}

#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct Termination {
    reason: String,
    finished_at: Option<Time>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Stage {
    Failed {
        out_of_memory: bool,
    },
    Unbound,
    /// It takes up room on its node, whether or not its containers have started.
    Bound,
    Succeeded,
}

#[derive(Debug, Clone, PartialEq)]
pub struct Pod {
    pub uid: String,
    pub namespace: String,
    pub name: String,
    pub claim: Option<Claim>,
    /// Empty while it is unbound.
    pub node: String,
    pub stage: Stage,
    pub requests: Resources,
    pub is_gated: bool,
    /// Seconds since the Unix epoch.
    pub created_at: i64,
    pub ended_at: Option<i64>,
}

impl Pod {
    pub fn has_failed(&self) -> bool {
        matches!(self.stage, Stage::Failed { .. })
    }
}

impl From<PodObject> for Pod {
    fn from(Object { metadata, mut spec, status, .. }: PodObject) -> Self {
        let status = status.unwrap_or_default();
        let containers = status.container_statuses.iter().chain(&status.init_container_statuses);
        spec.note_allocations(containers.clone().map(|container| container.allocation.clone()));
        let mut ends = containers.filter_map(|container| container.state.terminated.as_ref());
        let last_end =
            ends.clone().filter_map(|end| Some(end.finished_at.as_ref()?.0.as_second())).max();
        let stage = match status.phase.as_str() {
            "Succeeded" => Stage::Succeeded,
            "Failed" => Stage::Failed { out_of_memory: ends.any(|end| end.reason == "OOMKilled") },
            _ if spec.node_name.is_empty() => Stage::Unbound,
            _ => Stage::Bound,
        };
        // The API server has checked the quantities.
        let requests = spec.request().unwrap_or_default();
        let (labels, annotations) =
            (metadata.labels.unwrap_or_default(), metadata.annotations.unwrap_or_default());
        let (namespace, name) =
            (metadata.namespace.unwrap_or_default(), metadata.name.unwrap_or_default());
        Self {
            uid: metadata.uid.unwrap_or_else(|| format!("{namespace}/{name}")),
            claim: Claim::of(Some(&namespace), &labels, &annotations),
            namespace,
            name,
            stage,
            requests,
            is_gated: spec.scheduling_gates.iter().any(|gate| gate.name == GATE),
            node: spec.node_name,
            created_at: metadata.creation_timestamp.map_or(0, |time| time.0.as_second()),
            ended_at: last_end.filter(|_| !matches!(stage, Stage::Unbound | Stage::Bound)),
        }
    }
}
