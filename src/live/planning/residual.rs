//! What is left of a workflow, as a problem for the planner.
//!
//! Tasks in flight become started tasks with the work they have left. A producer whose data still
//! waits in memory becomes a started task with nothing but those edges. Every other edge to a task
//! that has left the picture turns into memory of the task that remains, so all needs stay the same.
//! Tasks that fit no node are left out, with their descendants.

use std::collections::BTreeSet;
use std::sync::Arc;

use rustc_hash::FxHashMap;

use crate::live::estimate::{Estimates, topological_order};
use crate::live::order;
use crate::live::state::{Name, Run, Snapshot, TaskState};
use crate::model::{
    Cluster, Constraints, Cores, Edge, InputError, Mapping, Network, Node, NodeId, Operator,
    PerNode, PerTask, Requirement, Resources, Task, TaskId, Term, Workflow, limits,
};
use crate::planner::{self, PlanError, Present, Problem, Reservation};

/// A pending task that is not planned.
#[derive(Debug, Clone, Copy)]
pub struct LeftOut {
    pub task: TaskId,
    /// Otherwise it only descends from one that does not.
    pub fits_no_node: bool,
}

/// The nodes that a workflow is planned on, at the speeds that its tenant has seen.
pub struct Nodes {
    pub names: PerNode<Name>,
    pub nodes: PerNode<Node>,
    ids: FxHashMap<Name, NodeId>,
    network: Network,
}

impl Nodes {
    pub fn new(run: &Run, state: &Snapshot, names: impl IntoIterator<Item = Name>) -> Self {
        let known = state.knowledge(run.tenant());
        let as_seen = |name: Name| {
            let node = state.node(&name)?;
            let speed = known.speed(node).clamp(*limits::SPEED.start(), *limits::SPEED.end());
            Some((name, Node { speed, ..(**node).clone() }))
        };
        let (names, nodes): (PerNode<_>, PerNode<_>) =
            names.into_iter().filter_map(as_seen).unzip();
        let ids = names.iter_enumerated().map(|(id, name)| (name.clone(), id)).collect();
        Self { names, nodes, ids, network: state.network().clone() }
    }

    fn of_task(&self, run: &Run, task: TaskId) -> Option<NodeId> {
        self.ids.get(run.rows[task].node.as_ref()?).copied()
    }

    /// The pending tasks that suit none of the nodes, and what descends from them.
    pub fn left_out(&self, run: &Run) -> Vec<LeftOut> {
        let (mut is_out, mut left_out) =
            (PerTask::from_vec(vec![false; run.spec.len()]), Vec::new());
        let mut last_host = None;
        let order = topological_order(run);
        for task in order.into_iter().filter(|&task| run.state(task) == TaskState::Pending) {
            let mut hosts =
                self.of_task(run, task).into_iter().chain(last_host).chain(self.nodes.indices());
            if run.spec.parents(task).iter().any(|parent| is_out[parent.task]) {
                left_out.push(LeftOut { task, fits_no_node: false });
            } else if let Some(host) = hosts.find(|&node| run.suits(task, &self.nodes[node])) {
                last_host = Some(host);
                continue;
            } else {
                left_out.push(LeftOut { task, fits_no_node: true });
            }
            is_out[task] = true;
        }
        left_out
    }
}

pub struct Residual {
    pub workflow: Workflow,
    /// For each task here, its id in the whole workflow.
    pub original: PerTask<TaskId>,
    /// The inverse of `original`.
    index: PerTask<Option<TaskId>>,
    pub hosts: Nodes,
    /// Where each task is now, if that node still exists.
    pub node: PerTask<Option<NodeId>>,
    pub started: Vec<(TaskId, NodeId)>,
    /// The started tasks, and then the others by position.
    pub order: Vec<TaskId>,
}

impl Residual {
    /// `None` if nothing is left to plan.
    pub fn new(
        run: &Run,
        state: &Snapshot,
        hosts: Nodes,
        left_out: &[LeftOut],
        now: f64,
    ) -> Result<Option<Self>, InputError> {
        let mut is_planned: PerTask<_> =
            run.spec.tasks().map(|task| run.state(task) == TaskState::Pending).collect();
        left_out.iter().for_each(|out| is_planned[out.task] = false);
        let has_node = |task| hosts.of_task(run, task).is_some();
        let counts = |edge: &Edge| {
            is_planned[edge.to]
                && match run.state(edge.from) {
                    TaskState::Pending => true,
                    state if state.is_in_flight() => has_node(edge.from),
                    _ => run.is_local(edge.from, edge.to) && has_node(edge.from),
                }
        };
        let mut edges: Vec<_> = run.spec.edges().filter(counts).collect();
        let mut on_edges = PerTask::from_vec(vec![0; run.spec.len()]);
        for edge in edges.iter().filter(|_| run.spec.holds_data()) {
            on_edges[edge.from] += edge.bytes;
            on_edges[edge.to] += edge.bytes;
        }
        edges.retain(|edge| !run.state(edge.from).is_over() || on_edges[edge.from] > 0);
        let remains = |&task: &TaskId| {
            is_planned[task]
                || on_edges[task] > 0
                || (run.state(task).is_in_flight() && has_node(task))
        };
        let original: PerTask<TaskId> = run.spec.tasks().filter(remains).collect();
        if original.is_empty() {
            return Ok(None);
        }
        let mut index = PerTask::from_vec(vec![None; run.spec.len()]);
        original.iter_enumerated().for_each(|(here, &task)| index[task] = Some(here));
        let renumber =
            |edge: Edge| Some(Edge { from: index[edge.from]?, to: index[edge.to]?, ..edge });
        let edges: Vec<_> = edges.into_iter().filter_map(renumber).collect();

        let node: PerTask<_> = original.iter().map(|&task| hosts.of_task(run, task)).collect();
        let estimates = Estimates::of(run, state, &topological_order(run), now);
        let rest = |(&task, node): (&TaskId, &Option<NodeId>)| {
            let node = node.map(|node| &hosts.nodes[node]);
            rest_of(run, task, node, on_edges[task], estimates.work[task], now)
        };
        let tasks = original.iter().zip(&node).map(rest).collect();
        let storage = run.spec.submission.workflow.storage();
        let workflow = Workflow::from_indexed(run.name(), storage, tasks, &edges)?;
        let started = original.indices().filter(|&task| !is_planned[original[task]]);
        let started = started.filter_map(|task| Some((task, node[task]?))).collect();
        let mut order: Vec<_> = original.indices().collect();
        order.sort_by_cached_key(|&task| {
            (is_planned[original[task]], run.rows[original[task]].position)
        });
        // Tasks that were added, or must run again, have no fitting position yet.
        let order =
            order::respecting(&order, |task| workflow.dag().parents(task).iter().map(|on| on.task));
        Ok(Some(Self { workflow, original, index, hosts, node, started, order }))
    }

    pub fn capacity(&self, node: NodeId) -> Resources {
        self.hosts.nodes[node].capacity()
    }

    /// The nodes, with those in `avoid` cordoned. A node that has shrunk below its started tasks is
    /// stretched to fit them, and then `close_overfull` keeps other tasks off it.
    pub fn cluster(
        &self,
        avoid: &BTreeSet<Name>,
        close_overfull: bool,
    ) -> Result<Cluster, InputError> {
        let mut taken = PerNode::from_vec(vec![Resources::default(); self.hosts.nodes.len()]);
        self.started.iter().for_each(|&(task, node)| taken[node] += &self.workflow.demand(task));
        let adjust = |(node, taken): (&Node, Resources)| Node {
            cordoned: node.cordoned
                || (close_overfull && !node.capacity().holds(&taken))
                || avoid.contains(node.name.as_str()),
            ..node.with_capacity(&node.capacity().max(&taken))
        };
        Cluster::new(
            self.hosts.nodes.iter().zip(taken).map(adjust).collect(),
            self.hosts.network.clone(),
        )
    }

    pub fn problem<'a>(
        &'a self,
        cluster: &'a Cluster,
        reservations: Vec<Reservation>,
    ) -> Result<Problem<'a>, PlanError> {
        Problem::resume(
            &self.workflow,
            cluster,
            Present { started: self.started.clone(), reservations },
        )
    }

    /// Whether every task has a node that it could run on.
    pub fn fits_in_place(&self, problem: &Problem) -> bool {
        let mut nodes = self.node.iter_enumerated();
        nodes.all(|(task, node)| node.is_some_and(|node| problem.fits(task, node)))
    }

    /// The mapping that the rows describe, if every task has a node.
    pub fn current(&self, run: &Run) -> Option<Mapping> {
        let waits = |&task: &TaskId| {
            let open = run.rows[task].waits.iter().filter(|&&on| !run.state(on).is_over());
            open.filter_map(|&on| self.index[on]).collect()
        };
        Some(Mapping {
            node: self.node.iter().copied().collect::<Option<_>>()?,
            order: self.order.clone(),
            waits: self.original.iter().map(waits).collect(),
        })
    }

    /// The same nodes and order with new waits, which hold whatever has started out of turn.
    pub fn with_new_waits(&self) -> Option<Mapping> {
        let node = self.node.iter().copied().collect::<Option<_>>()?;
        let as_they_are =
            Cluster::new(self.hosts.nodes.raw.clone(), self.hosts.network.clone()).ok()?;
        planner::derive_waits(&self.problem(&as_they_are, Vec::new()).ok()?, &self.order, &node)
    }
}

/// What is left of `task`, whose remaining edges take up `on_edges` bytes.
fn rest_of(
    run: &Run,
    task: TaskId,
    node: Option<&Node>,
    on_edges: u64,
    work: f64,
    now: f64,
) -> Task {
    let (spec, row) = (run.task(task), &run.rows[task]);
    if row.state.is_over() {
        return Task { cores: Cores::ZERO, pods: 0, ..Task::new(spec.id.clone(), 0.0, 0) };
    }
    let memory = run.memory(task) + run.spec.edge_memory(task) - on_edges;
    let mut rest = Task { memory, work, ..spec.clone() };
    match node {
        Some(node) if row.state == TaskState::Running => {
            rest.work = (run.span(task).left(now) * node.speed).min(*limits::WORK.end());
        }
        Some(node) if row.pinned && run.suits(task, node) => {
            let on_node = Requirement {
                key: Term::NAME_FIELD.to_owned(),
                operator: Operator::In,
                values: vec![node.name.clone()],
            };
            let terms = vec![Term { labels: Vec::new(), fields: vec![on_node] }];
            let own = spec.constraints.as_deref().cloned().unwrap_or_default();
            rest.constraints = Some(Arc::new(Constraints { terms, ..own }));
        }
        _ => {}
    }
    rest
}
