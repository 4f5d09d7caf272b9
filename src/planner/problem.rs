use std::sync::OnceLock;

use fixedbitset::FixedBitSet;

use super::eligibility::Eligibility;
use super::projection::{MEMORY, Projection};
use super::unfit::why_no_node_fits;
use super::{PlanError, bound};
use crate::model::{Cluster, Dag, Link, NodeId, PerTask, Resources, TaskId, Workflow};

/// Capacity that other workflows are expected to use, in seconds from now.
#[derive(Debug, Clone, PartialEq)]
pub struct Reservation {
    pub node: NodeId,
    pub start: f64,
    pub finish: f64,
    pub amount: Resources,
}

/// What is already happening when planning starts.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Present {
    /// Tasks that stay on their node, whatever its labels or size, and go first. They have no parents.
    pub started: Vec<(TaskId, NodeId)>,
    /// The task planner works around these. They shape times only, and are no part of the proof.
    pub reservations: Vec<Reservation>,
}

/// A workflow and a cluster in which every task that has not started fits some node.
pub struct Problem<'a> {
    pub workflow: &'a Workflow,
    pub cluster: &'a Cluster,
    pub present: Present,
    pub(super) projection: Projection,
    eligibility: Eligibility,
    /// The fastest node that each task fits.
    fastest: PerTask<NodeId>,
    lower_bound: OnceLock<f64>,
}

impl<'a> Problem<'a> {
    pub fn new(workflow: &'a Workflow, cluster: &'a Cluster) -> Result<Self, PlanError> {
        Self::resume(workflow, cluster, Present::default())
    }

    pub fn resume(
        workflow: &'a Workflow,
        cluster: &'a Cluster,
        present: Present,
    ) -> Result<Self, PlanError> {
        let projection = Projection::new(workflow, cluster)?;
        let eligibility = Eligibility::new(workflow, cluster, &projection, &present.started)?;
        let (fastest, lower_bound) = (PerTask::new(), OnceLock::new());
        let mut problem =
            Self { workflow, cluster, present, projection, eligibility, fastest, lower_bound };
        problem.fastest = problem.fastest_nodes()?;
        Ok(problem)
    }

    #[inline]
    pub fn dag(&self) -> &'a Dag {
        self.workflow.dag()
    }

    /// The memory that `task` takes up while it runs.
    #[inline]
    pub fn need(&self, task: TaskId) -> u64 {
        self.projection.demand(task)[MEMORY] as u64
    }

    #[inline]
    pub fn duration(&self, task: TaskId, node: NodeId) -> f64 {
        self.cluster.node(node).runtime(self.workflow.task(task).work)
    }

    /// The duration on the fastest node that the task fits.
    #[inline]
    pub fn shortest_duration(&self, task: TaskId) -> f64 {
        self.duration(task, self.fastest[task])
    }

    /// When the data of all its parents has reached `task`, if they end at `finish`.
    pub fn inputs_ready(&self, task: TaskId, node: &PerTask<NodeId>, finish: &PerTask<f64>) -> f64 {
        let arrival = |parent: &Link| {
            finish[parent.task]
                + self.cluster.transfer_seconds(node[parent.task], node[task], parent.bytes)
        };
        self.dag().parents(task).iter().map(arrival).fold(0.0, f64::max)
    }

    /// The nodes whose labels, taints and cordon let `task` in, and that have its further resources.
    #[inline]
    pub fn eligible(&self, task: TaskId) -> &FixedBitSet {
        &self.eligibility.groups()[self.eligibility.group(task)]
    }

    /// Whether `task` has constraints of its own, needs a resource that some node lacks, or is pinned.
    pub fn is_restricted(&self, task: TaskId) -> bool {
        self.eligibility.group(task) != 0
    }

    /// Whether `task` could run alone on `node`.
    #[inline]
    pub fn fits(&self, task: TaskId, node: NodeId) -> bool {
        let host = self.cluster.node(node);
        self.need(task) <= host.memory
            && self.workflow.task(task).cores <= host.cores
            && self.eligible(task).contains(node.index())
    }

    /// No plan of either model ends sooner.
    pub fn lower_bound(&self) -> f64 {
        *self.lower_bound.get_or_init(|| {
            let shortest = self.dag().tasks().map(|task| self.shortest_duration(task)).collect();
            bound::lower_bound(self.workflow, self.cluster, &self.projection, &shortest)
        })
    }

    /// Whether any task is let onto `node`.
    pub fn admits_any(&self, node: NodeId) -> bool {
        self.eligibility.groups().iter().any(|nodes| nodes.contains(node.index()))
    }

    /// For each set of eligible nodes, those that no other one matches in everything.
    pub fn unrivalled_nodes(&self) -> Vec<Vec<NodeId>> {
        self.eligibility.groups().iter().map(|nodes| pareto_front(self.cluster, nodes)).collect()
    }

    fn fastest_nodes(&self) -> Result<PerTask<NodeId>, PlanError> {
        let fronts = self.unrivalled_nodes();
        let mut started_on = self.dag().per_task(None);
        self.present.started.iter().for_each(|&(task, node)| started_on[task] = Some(node));
        let fastest = |task: TaskId| {
            let mut front = fronts[self.eligibility.group(task)].iter().copied();
            started_on[task].or_else(|| front.find(|&node| self.fits(task, node))).ok_or_else(
                || {
                    let spec = self.workflow.task(task);
                    let nodes = Vec::from_iter(self.cluster.nodes());
                    let reason = why_no_node_fits(spec, &self.workflow.demand(task), &nodes);
                    PlanError::Impossible {
                        task: spec.id.clone(),
                        reason: reason.unwrap_or_default(),
                    }
                },
            )
        };
        self.dag().tasks().map(fastest).collect()
    }
}

/// The nodes that no other matches in speed, memory and cores at once, fastest first.
fn pareto_front(cluster: &Cluster, among: &FixedBitSet) -> Vec<NodeId> {
    let mut nodes: Vec<_> = among.ones().map(NodeId::new).collect();
    nodes.sort_by(|&a, &b| cluster.node(b).speed.total_cmp(&cluster.node(a).speed));
    let mut front: Vec<NodeId> = Vec::new();
    for id in nodes {
        let node = cluster.node(id);
        if !front.iter().any(|&other| {
            cluster.node(other).memory >= node.memory && cluster.node(other).cores >= node.cores
        }) {
            front.push(id);
        }
    }
    front
}
