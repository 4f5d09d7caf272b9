//! The live state as messages.

use std::collections::HashMap;
use std::sync::Arc;

use super::error::ApiError;
use crate::live::{
    self, Cause, LiveError, NodeUsage, Pace, Phase, PlanView, Run, Snapshot, Summary, TaskState,
};
use crate::model::{Cluster, Mapping, Model, Node, NodeId, PerTask, Plan, Timing};
use crate::{planner, proto};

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
        used_memory_bytes: usage.memory.min(i64::MAX as u64) as i64,
        used_cores: usage.cores.get(),
        active_tasks: usage.tasks_in_flight as i32,
        pending_tasks: usage.tasks_pending as i32,
    }
}

/// A live plan in the form of one that was just made, so that the same writers serve both.
pub struct Current {
    pub run: Arc<Run>,
    pub view: PlanView,
    /// The nodes that the plan names. Those that are gone have no memory.
    pub cluster: Cluster,
    pub plan: Plan,
}

/// The node of the tasks that have none yet.
const NOWHERE: &str = "(no node yet)";

impl Current {
    /// Takes time in proportion to the workflow.
    pub fn of(snapshot: &Snapshot, name: &str) -> Result<Self, ApiError> {
        let (run, view) = (snapshot.run(name)?.clone(), snapshot.plan(name, live::now())?);
        let (workflow, ids) = (run.workflow(), run.workflow().ids());
        let node_of = |placement: &'_ live::Placement| {
            placement.node.clone().unwrap_or_else(|| NOWHERE.into())
        };
        let mut names: Vec<_> = view.placements.iter().map(node_of).collect();
        names.sort_unstable();
        names.dedup();
        let node = |name: &live::Name| {
            snapshot.node(name).map_or_else(|| Node::new(&**name, 1.0, 0), |node| (**node).clone())
        };
        let cluster = Cluster::new(names.iter().map(node).collect(), snapshot.network().clone())
            .map_err(LiveError::from)?;
        let nodes: HashMap<_, _> = cluster.ids();

        let dag = workflow.dag();
        let mut mapping = Mapping {
            order: Vec::new(),
            node: dag.per_task(NodeId::new(0)),
            waits: dag.per_task(Vec::new()),
        };
        let (mut start, mut finish): (PerTask<f64>, _) = (dag.per_task(0.0), dag.per_task(0.0));
        for placement in &view.placements {
            let task = ids[&*placement.task];
            mapping.order.push(task);
            mapping.node[task] = nodes[&*node_of(placement)];
            mapping.waits[task] = placement.waits_for.iter().map(|id| ids[&**id]).collect();
            (start[task], finish[task]) = (placement.start, placement.finish);
        }
        let last = |tasks: &mut dyn Iterator<Item = _>| {
            tasks.max_by(|&a, &b| f64::total_cmp(&finish[a], &finish[b]))
        };
        let mut critical_path: Vec<_> = std::iter::successors(last(&mut dag.tasks()), |&task| {
            last(&mut mapping.predecessors(dag, task))
        })
        .collect();
        critical_path.reverse();
        let timing = Timing { start, finish, makespan: view.summary.makespan };
        let plan = Plan {
            model: view.summary.model,
            loads: planner::node_loads(workflow, &cluster, Model::Task, &mapping, &timing),
            mapping,
            timing,
            lower_bound: view.summary.lower_bound,
            critical_path,
            warnings: view.warnings.clone(),
        };
        Ok(Self { run, view, cluster, plan })
    }

    pub fn into_messages(self, node_affinities: bool) -> (proto::Plan, proto::WorkflowStatus) {
        let mut plan =
            proto::Plan::from_model(&self.plan, self.run.workflow(), &self.cluster, false);
        plan.contended = Some(self.view.contended);
        plan.nodes.retain(|node| node.name != NOWHERE);
        for (listed, live) in plan.placements.iter_mut().zip(self.view.placements) {
            *listed = proto::Placement { order: listed.order, ..placement(live, node_affinities) };
        }
        (plan, status(&self.view.summary))
    }
}
