//! The live state as messages.

use std::sync::Arc;

use crate::live::{
    self, Cause, KindSummary, NodeUsage, Pace, Phase, SpeedSummary, Summary, TaskState,
};
use crate::model::Cores;
use crate::proto;

/// All but the expected end, which depends on the other workflows.
pub fn status(summary: &Summary) -> proto::WorkflowStatus {
    let count = |state: TaskState| summary.counts[state as usize] as i32;
    proto::WorkflowStatus {
        name: summary.name.clone(),
        serial: summary.serial,
        phase: phase(summary.phase).into(),
        reason: summary.reason.clone().unwrap_or_default(),
        revision: summary.revision,
        pace: match summary.pace {
            Pace::Plan => proto::Pace::Plan,
            Pace::Released => proto::Pace::Released,
            Pace::Requested => proto::Pace::Requested,
        }
        .into(),
        tasks: Some(proto::TaskCounts {
            pending: count(TaskState::Pending),
            released: count(TaskState::Released),
            running: count(TaskState::Running),
            succeeded: count(TaskState::Succeeded),
            skipped: count(TaskState::Skipped),
            abandoned: count(TaskState::Abandoned),
            cancelled: count(TaskState::Cancelled),
        }),
        makespan_seconds: summary.makespan,
        submitted_at: summary.submitted_at,
        finished_at: summary.finished_at,
        tenant: summary.tenant.to_string(),
        priority: summary.priority,
        expected_end_at: None,
    }
}

pub fn phase(phase: Phase) -> proto::Phase {
    match phase {
        Phase::Planning => proto::Phase::Planning,
        Phase::Active => proto::Phase::Active,
        Phase::Waiting => proto::Phase::Waiting,
        Phase::Succeeded => proto::Phase::Succeeded,
        Phase::Failed => proto::Phase::Failed,
    }
}

pub fn state(state: TaskState) -> proto::TaskState {
    match state {
        TaskState::Pending => proto::TaskState::Pending,
        TaskState::Released => proto::TaskState::Released,
        TaskState::Running => proto::TaskState::Running,
        TaskState::Succeeded => proto::TaskState::Succeeded,
        TaskState::Skipped => proto::TaskState::Skipped,
        TaskState::Abandoned => proto::TaskState::Abandoned,
        TaskState::Cancelled => proto::TaskState::Cancelled,
    }
}

pub fn placement(placement: live::Placement, node_affinity: bool) -> proto::Placement {
    let node = placement.node.as_deref();
    proto::Placement {
        task: placement.task,
        node: node.unwrap_or_default().to_owned(),
        order: 0,
        start_seconds: placement.start,
        finish_seconds: placement.finish,
        waits_for: placement.waits_for,
        node_affinity: node.filter(|_| node_affinity).map(proto::NodeAffinity::to_node),
        state: Some(state(placement.state).into()),
        attempt: Some(placement.attempt),
        memory_bytes: Some(placement.memory as i64),
    }
}

pub fn revisions(workflow: &str, revisions: &[Arc<live::Revision>]) -> Vec<proto::Revision> {
    let step = |step: &live::Move| proto::Move {
        task: step.task.clone(),
        from: step.from.as_deref().unwrap_or_default().to_owned(),
        to: step.to.to_string(),
        cause: match step.cause {
            Cause::Added => proto::MoveCause::Added,
            Cause::NodeLost => proto::MoveCause::NodeLost,
            Cause::NodeChanged => proto::MoveCause::NodeChanged,
            Cause::Failed => proto::MoveCause::Failed,
            Cause::OutOfMemory => proto::MoveCause::OutOfMemory,
            Cause::DataLost => proto::MoveCause::DataLost,
            Cause::FrontEnd => proto::MoveCause::FrontEnd,
            Cause::Rebalanced => proto::MoveCause::Rebalanced,
        }
        .into(),
    };
    let revision = |revision: &Arc<live::Revision>| proto::Revision {
        workflow: workflow.to_owned(),
        number: revision.number,
        at: revision.at,
        reason: revision.reason.clone(),
        moves: revision.moves.iter().map(step).collect(),
    };
    revisions.iter().map(revision).collect()
}

pub fn node(usage: &NodeUsage) -> proto::NodeStatus {
    proto::NodeStatus {
        node: Some((&*usage.node).into()),
        used_memory_bytes: usage.used.memory.try_into().unwrap_or(i64::MAX),
        used_cores: Cores::from_nanos(usage.used.cores.try_into().unwrap_or(u64::MAX)).get(),
        used_resources: usage.used.named.to_units(),
        active_tasks: usage.tasks_in_flight as i32,
        pending_tasks: usage.tasks_pending as i32,
    }
}

pub fn kind(kind: KindSummary) -> proto::Kind {
    let bytes = |bytes: u64| i64::try_from(bytes).unwrap_or(i64::MAX);
    proto::Kind {
        tenant: kind.tenant.to_string(),
        name: kind.name.to_string(),
        runs: count(kind.runs),
        kills: count(kind.kills),
        work_seconds: kind.work,
        longest_work_seconds: kind.longest_work,
        typical_input_bytes: kind.input.map(|(typical, _)| bytes(typical)),
        input_exponent: kind.input.map(|(_, exponent)| exponent),
        peak_memory_bytes: kind.peak_bytes.map(bytes),
        requested_memory_bytes: bytes(kind.requested_bytes),
        suggested_memory_bytes: kind.suggested_bytes.map(bytes),
    }
}

pub fn speed(speed: SpeedSummary) -> proto::Speed {
    proto::Speed {
        tenant: speed.tenant.to_string(),
        name: speed.name,
        instance_type: speed.instance_type.unwrap_or_default(),
        speed: speed.speed,
        runs: count(speed.runs),
    }
}

fn count(count: u64) -> u32 {
    count.try_into().unwrap_or(u32::MAX)
}
