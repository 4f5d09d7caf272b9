//! A live plan in the form of one that was just made, so that the same writers serve both.

use super::error::ApiError;
use super::views;
use crate::live::{self, LiveError, PlanView, Run, Snapshot};
use crate::model::{Cluster, Mapping, Model, Node, NodeId, Plan, Timing};
use crate::shared::Shared;
use crate::{planner, proto};

/// The node of the tasks that have none yet.
const NOWHERE: &str = "(no node yet)";

pub struct Current {
    pub run: Shared<Run>,
    pub view: PlanView,
    /// The nodes that the plan names. Those that are gone have no memory.
    pub cluster: Cluster,
    pub plan: Plan,
}

impl Current {
    /// Takes time in proportion to the workflow.
    pub fn of(snapshot: &Snapshot, name: &str, now: f64) -> Result<Self, ApiError> {
        let (run, view) = (snapshot.run(name)?.clone(), snapshot.plan(name, now)?);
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

        let (dag, nodes) = (workflow.dag(), cluster.ids());
        let mut mapping = Mapping {
            order: Vec::new(),
            node: dag.per_task(NodeId::new(0)),
            waits: dag.per_task(Vec::new()),
        };
        let mut timing = Timing {
            start: dag.per_task(0.0),
            finish: dag.per_task(0.0),
            makespan: view.summary.makespan,
        };
        for placement in &view.placements {
            let task = ids[&*placement.task];
            mapping.order.push(task);
            mapping.node[task] = nodes[&*node_of(placement)];
            mapping.waits[task] = placement.waits_for.iter().map(|id| ids[&**id]).collect();
            (timing.start[task], timing.finish[task]) = (placement.start, placement.finish);
        }
        let plan = Plan {
            model: view.summary.model,
            loads: planner::node_loads(workflow, &cluster, Model::Task, &mapping, &timing),
            critical_path: planner::critical_path(workflow, &cluster, &mapping, &timing),
            mapping,
            timing,
            lower_bound: view.summary.lower_bound,
            warnings: view.warnings.clone(),
        };
        Ok(Self { run, view, cluster, plan })
    }

    pub fn into_message(self, node_affinities: bool) -> proto::Plan {
        let mut plan =
            proto::Plan::from_model(&self.plan, self.run.workflow(), &self.cluster, false);
        plan.contended = Some(self.view.summary.contended);
        plan.nodes.retain(|node| node.name != NOWHERE);
        for (listed, live) in plan.placements.iter_mut().zip(self.view.placements) {
            *listed =
                proto::Placement { order: listed.order, ..views::placement(live, node_affinities) };
        }
        plan
    }
}
