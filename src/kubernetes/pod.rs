//! What dagstow keeps of a pod.

use std::collections::BTreeMap;
use std::sync::Arc;

use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use kube::core::Object;
use serde::Deserialize;

use super::claim::{Claim, owner_uid};
use super::object::{ObjectId, Uid};
use super::settings::Settings;
use super::verdict::REASON_PREFIX;
use crate::formats::kubernetes::{Allocation, PodSpec, nullable};
use crate::formats::units;
use crate::model::{Constraints, Resources, limits};

/// The scheduling gate that dagstow lifts.
pub const GATE: &str = "dagstow/plan";
/// The annotation that opts in to sizing.
pub const SIZE_MEMORY: &str = "dagstow/size-memory";

pub type PodObject = Object<PodSpec, PodStatus>;

#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct PodStatus {
    phase: String,
    nominated_node_name: String,
    #[serde(deserialize_with = "nullable")]
    conditions: Vec<Condition>,
    #[serde(deserialize_with = "nullable")]
    container_statuses: Vec<ContainerStatus>,
    #[serde(deserialize_with = "nullable")]
    init_container_statuses: Vec<ContainerStatus>,
}

#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default)]
struct Condition {
    r#type: String,
    status: String,
    message: String,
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
    started_at: Option<Time>,
    finished_at: Option<Time>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Stage {
    Unbound,
    /// It takes up room on its node, whether or not its containers have started.
    Bound,
    Succeeded,
    Failed {
        out_of_memory: bool,
    },
    /// It was deleted before it had a node.
    Withdrawn,
}

impl Stage {
    pub fn has_ended(self) -> bool {
        !matches!(self, Self::Unbound | Self::Bound)
    }

    /// What becomes of a pod that is deleted, or whose node is.
    pub fn cut_short(self) -> Self {
        match self {
            Self::Unbound => Self::Withdrawn,
            Self::Bound => Self::Failed { out_of_memory: false },
            ended => ended,
        }
    }
}

/// What a pod's annotations say. One that cannot be read counts as missing.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Hints {
    pub memory: Option<u64>,
    pub runtime: Option<f64>,
    pub kind: Option<String>,
    pub sizes_memory: bool,
    /// Its engine would make another pod if this one were killed for memory.
    pub will_retry: bool,
    /// What was wrong with those that cannot be read.
    pub problems: Vec<String>,
}

impl Hints {
    fn of(annotations: &BTreeMap<String, String>) -> Self {
        let mut problems = Vec::new();
        let memory = read(annotations, "dagstow/memory", units::bytes, &mut problems);
        let runtime = read(annotations, "dagstow/runtime", units::seconds, &mut problems);
        let is_set = |key| annotations.get(key).is_some_and(|text| is_true(text));
        let kind = annotations.get("dagstow/kind");
        Self {
            memory: memory.map(|bytes| bytes.min(limits::BYTES)),
            runtime: runtime.map(|seconds| seconds.min(*limits::WORK.end())),
            kind: kind.filter(|kind| (1..=limits::NAME_BYTES).contains(&kind.len())).cloned(),
            sizes_memory: is_set(SIZE_MEMORY),
            will_retry: is_set("dagstow/will-retry"),
            problems,
        }
    }
}

pub fn is_true(text: &str) -> bool {
    text.trim().eq_ignore_ascii_case("true")
}

fn read<T>(
    annotations: &BTreeMap<String, String>,
    key: &str,
    parse: fn(&str) -> Result<T, units::UnitError>,
    problems: &mut Vec<String>,
) -> Option<T> {
    let parsed = parse(annotations.get(key)?);
    parsed.inspect_err(|error| problems.push(format!("{key} is ignored: {error}"))).ok()
}

#[derive(Debug, Clone, PartialEq)]
pub struct Pod {
    pub id: ObjectId,
    /// Empty while it is unbound.
    pub node: String,
    pub stage: Stage,
    pub requests: Resources,
    /// The rest is only read of a pod that has a claim.
    pub claim: Option<Claim>,
    pub hints: Hints,
    pub constraints: Option<Arc<Constraints>>,
    pub priority: i32,
    pub job: Option<Uid>,
    /// The container that sizing would shrink, and the bytes that it requests.
    pub main_container: Option<(String, u64)>,
    pub names_dagstow: bool,
    pub is_gated: bool,
    /// kube-scheduler's reason, if it has tried and found no node.
    pub refusal: Option<String>,
    /// Where kube-scheduler has evicted other pods for this one.
    pub nominated_node: Option<String>,
    /// Seconds since the Unix epoch.
    pub created_at: i64,
    pub ended_at: Option<i64>,
    /// From the start of its containers to their end, if it ran its course.
    pub seconds: Option<f64>,
}

impl Pod {
    pub fn new(Object { metadata, mut spec, status, .. }: PodObject, settings: &Settings) -> Self {
        let status = status.unwrap_or_default();
        let containers = status.container_statuses.iter().chain(&status.init_container_statuses);
        spec.note_allocations(containers.map(|container| container.allocation.clone()));
        let (job, is_deleted) =
            (owner_uid(&metadata, "Job"), metadata.deletion_timestamp.is_some());
        let stage = match status.phase.as_str() {
            "Failed" if spec.node_name.is_empty() => Stage::Withdrawn,
            "Failed" => Stage::Failed { out_of_memory: status.was_out_of_memory() },
            // A Job counts a pod that was told to stop as failed, whatever its exit code.
            "Succeeded" if is_deleted && job.is_some() => Stage::Failed { out_of_memory: false },
            "Succeeded" => Stage::Succeeded,
            _ if !spec.node_name.is_empty() => Stage::Bound,
            _ if is_deleted => Stage::Withdrawn,
            _ => Stage::Unbound,
        };
        let claim = Claim::of(&metadata, &spec.scheduler_name, settings);
        let (started_at, ended_at) = status.span().filter(|_| stage.has_ended()).unzip();
        let seconds = started_at.zip(ended_at).map(|(start, end)| (end - start) as f64);
        let is_refusal = |one: &&Condition| one.r#type == "PodScheduled" && one.status == "False";
        let is_claimed = claim.is_some();
        // The API server has checked the spec. What dagstow cannot read of it is left to the
        // filters of kube-scheduler.
        let constraints = is_claimed.then(|| spec.constraints().ok()).flatten();
        Self {
            id: ObjectId::from(&metadata),
            stage,
            requests: spec.request().unwrap_or_default(),
            claim,
            hints: metadata
                .annotations
                .as_ref()
                .filter(|_| is_claimed)
                .map(Hints::of)
                .unwrap_or_default(),
            constraints: constraints.map(Arc::new),
            priority: spec.priority,
            job,
            main_container: spec.resizable_container().filter(|_| is_claimed),
            names_dagstow: spec.scheduler_name == settings.scheduler_name,
            is_gated: spec.scheduling_gates.iter().any(|gate| gate.name == GATE),
            refusal: status.conditions.iter().find(is_refusal).map(|one| one.message.clone()),
            nominated_node: Some(status.nominated_node_name).filter(|node| !node.is_empty()),
            node: spec.node_name,
            created_at: metadata.creation_timestamp.map_or(0, |time| time.0.as_second()),
            ended_at,
            seconds: seconds.filter(|&seconds| seconds > 0.0 && !is_deleted),
        }
    }

    /// What it really takes up: its requests, or more memory if it says so.
    pub fn need(&self) -> Resources {
        self.requests.max(&Resources::of_memory(self.hints.memory.unwrap_or(0)))
    }

    /// Whether it was dagstow that turned kube-scheduler away the last time.
    pub fn was_held(&self) -> bool {
        self.refusal.as_ref().is_some_and(|reason| reason.contains(REASON_PREFIX))
    }
}

impl PodStatus {
    fn was_out_of_memory(&self) -> bool {
        let containers = self.container_statuses.iter().chain(&self.init_container_statuses);
        let mut ends = containers.filter_map(|container| container.state.terminated.as_ref());
        ends.any(|end| end.reason == "OOMKilled")
    }

    /// When the first container started and the last one ended, init containers aside.
    fn span(&self) -> Option<(i64, i64)> {
        let ends = self.container_statuses.iter().filter_map(|one| one.state.terminated.as_ref());
        let second = |time: &Option<Time>| time.as_ref().map(|time| time.0.as_second());
        let end = ends.clone().filter_map(|end| second(&end.finished_at)).max()?;
        // The kubelet writes the epoch for a container that never started.
        let starts = ends.filter_map(|end| second(&end.started_at)).filter(|&start| start > 0);
        Some((starts.min().unwrap_or(end), end))
    }
}
