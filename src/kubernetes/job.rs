//! What dagstow keeps of a Job whose pods claim a task.

use k8s_openapi::apimachinery::pkg::apis::meta::v1::{ObjectMeta, Time};
use kube::core::Object;
use serde::Deserialize;
use serde::de::IgnoredAny;

use super::claim::Claim;
use super::object::ObjectId;
use super::settings::Settings;
use crate::formats::kubernetes::nullable;

/// Marks a Job that dagstow has suspended, so that it resumes no other.
pub const SUSPENDED: &str = "dagstow/suspended";
/// Marks a Job that dagstow has told to fail.
pub const CANCELLED: &str = "dagstow/cancelled";

pub type JobObject = Object<JobSpec, JobStatus>;

#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct JobSpec {
    completions: Option<i32>,
    parallelism: Option<i32>,
    backoff_limit: i32,
    backoff_limit_per_index: Option<i32>,
    pod_failure_policy: Option<IgnoredAny>,
    suspend: bool,
    template: Template,
}

#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default)]
struct Template {
    metadata: ObjectMeta,
}

#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default)]
pub struct JobStatus {
    active: i32,
    failed: i32,
    #[serde(deserialize_with = "nullable")]
    conditions: Vec<Condition>,
}

#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct Condition {
    r#type: String,
    status: String,
    last_transition_time: Option<Time>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum JobPhase {
    Active,
    /// By a user or by another controller.
    Suspended,
    SuspendedByDagstow,
    /// dagstow has told it to fail.
    Cancelled,
    Complete,
    Failed,
}

#[derive(Debug, Clone, PartialEq)]
pub struct Job {
    pub id: ObjectId,
    pub claim: Claim,
    pub phase: JobPhase,
    /// Whether one pod's success completes it.
    pub is_single: bool,
    pub has_pods: bool,
    /// Whether it is on its first attempt, and would make another after any failure.
    pub will_retry: bool,
    /// Seconds since the Unix epoch.
    pub ended_at: Option<i64>,
}

impl Job {
    pub fn new(
        Object { metadata, spec, status, .. }: JobObject,
        settings: &Settings,
    ) -> Option<Self> {
        let pod = ObjectMeta { namespace: metadata.namespace.clone(), ..spec.template.metadata };
        let (claim, status) = (Claim::of(&pod, "", settings)?, status.unwrap_or_default());
        let condition = |name: &str| {
            status.conditions.iter().find(|one| one.r#type == name && one.status == "True")
        };
        let is_marked =
            |key| metadata.annotations.as_ref().is_some_and(|all| all.contains_key(key));
        let (complete, failed) = (condition("Complete"), condition("Failed"));
        let phase = match () {
            () if complete.is_some() => JobPhase::Complete,
            () if failed.is_some() => JobPhase::Failed,
            () if is_marked(CANCELLED) => JobPhase::Cancelled,
            () if spec.suspend && is_marked(SUSPENDED) => JobPhase::SuspendedByDagstow,
            () if spec.suspend => JobPhase::Suspended,
            () => JobPhase::Active,
        };
        let is_single = spec.completions.or(spec.parallelism).is_none_or(|count| count <= 1);
        let has_own_rules =
            spec.pod_failure_policy.is_some() || spec.backoff_limit_per_index.is_some();
        let ended_at = complete.or(failed).and_then(|end| end.last_transition_time.as_ref());
        Some(Self {
            id: ObjectId::from(&metadata),
            claim,
            phase,
            is_single,
            has_pods: status.active > 0,
            will_retry: is_single && !has_own_rules && spec.backoff_limit > 0 && status.failed == 0,
            ended_at: ended_at.map(|time| time.0.as_second()),
        })
    }
}
