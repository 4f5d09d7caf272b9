//! What a task asks for, once its pod is known.

use std::sync::Arc;

use super::group::Group;
use super::member::Member;
use crate::kubernetes::claim::Origin;
use crate::kubernetes::settings::Settings;
use crate::model::{Constraints, Cores, Task, limits};

/// The task of a pod. What the pod does not say comes from the `planned` task, if there is one.
pub fn task_for(
    group: &Group,
    member: &Member,
    id: String,
    planned: Option<&Task>,
    settings: &Settings,
) -> Task {
    let (pod, need) = (&member.pod, member.pod.need());
    let assumed = Task { work_is_assumed: true, ..Task::new("", settings.import.defaults.work, 0) };
    let mut task = Task { id, ..planned.cloned().unwrap_or(assumed) };
    // A user's workflow may know better than the pod. Argo's reader only guessed at the pod.
    let declared = planned.filter(|_| group.key.origin == Origin::Submitted);
    let memory = need.memory.clamp(0, limits::BYTES.into()) as u64;
    task.memory = memory.max(declared.map_or(0, |task| task.memory));
    let most_nanos = (limits::CORES.end() * 1e9) as i128;
    task.cores = Cores::from_nanos(need.cores.clamp(0, most_nanos) as u64);
    task.named = need.named;
    task.constraints = match declared.and_then(|task| task.constraints.as_deref()) {
        Some(declared) => Some(narrowed(pod.constraints.as_deref(), declared)),
        None => pod.constraints.clone(),
    };
    if let Some(seconds) = pod.hints.runtime {
        (task.work, task.work_is_assumed) = (seconds, false);
    }
    task.kind =
        pod.hints.kind.as_deref().map(Arc::from).or(task.kind).or_else(|| kind(group, member));
    task
}

/// Only the pod's tolerations get it past kube-scheduler, but the workflow may choose fewer nodes.
fn narrowed(pod: Option<&Constraints>, declared: &Constraints) -> Arc<Constraints> {
    let mut both = pod.cloned().unwrap_or_default();
    both.selector = declared.selector.clone().into_iter().chain(both.selector).collect();
    if both.terms.is_empty() {
        both.terms.clone_from(&declared.terms);
    }
    Arc::new(both)
}

fn kind(group: &Group, member: &Member) -> Option<Arc<str>> {
    let unnumbered = || Some(member.claim.tasks.last()?.split(['(', ')']).step_by(2).collect());
    let step = member
        .claim
        .step
        .clone()
        .or_else(|| unnumbered().filter(|_| group.key.origin.is_argo()))?;
    let kind = format!("{}{step}", group.traits.kind_prefix);
    (kind.len() <= limits::NAME_BYTES).then(|| kind.into())
}

/// A pod is sized only if it has opted in, and a kill would be followed by a pod with all it asks.
pub fn may_be_sized(group: &Group, member: &Member, task: &Task) -> bool {
    let Member { pod, claim, .. } = member;
    let will_retry = match group.key.origin {
        Origin::Argo { .. } => {
            claim.is_first_attempt
                && claim.step.as_ref().is_some_and(|step| group.traits.retried.contains(step))
        }
        _ => group.job_of(member).map_or(pod.hints.will_retry, |job| job.will_retry),
    };
    (pod.hints.sizes_memory || group.traits.sizes_memory)
        && will_retry
        && member.is_unbound()
        && pod.main_container.is_some()
        && pod.hints.memory.is_none()
        && i128::from(task.memory) == pod.requests.memory
        && !group.unsized_steps.contains(&claim.step)
}
