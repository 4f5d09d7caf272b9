//! What is left of a workflow, as a problem for the planner.
//!
//! Tasks in flight become started tasks with the work they have left. A producer whose data still
//! waits in memory becomes a started task with nothing but those edges. Every other edge to a task
//! that has left the picture turns into memory of the task that remains, so all needs stay the same.

use std::collections::BTreeSet;
use std::sync::Arc;

use rustc_hash::FxHashMap;

use super::ledger::Room;
use super::state::{Inventory, Row};
use super::{Name, Run, TaskState, order};
use crate::model::{
    Cluster, Constraints, Cores, Edge, InputError, Mapping, Node, NodeId, Operator, PerNode,
    PerTask, Requirement, Task, TaskId, Term, Workflow, limits,
};
use crate::planner::{PlanError, Present, Problem, Reservation};

/// A task that has run for some time is expected to need at least this share of it again.
const OVERRUN: f64 = 0.3;

pub struct Residual {
    pub workflow: Workflow,
    /// For each task here, its id in the whole workflow.
    pub original: PerTask<TaskId>,
    /// The inverse of `original`.
    index: PerTask<Option<TaskId>>,
    /// The nodes of the inventory.
    pub names: PerNode<Name>,
    nodes: PerNode<Node>,
    /// Where each task is now, if that node still exists.
    pub node: PerTask<Option<NodeId>>,
    pub started: Vec<(TaskId, NodeId)>,
    /// The started tasks, and then the others by position.
    pub order: Vec<TaskId>,
}

/// The seconds that a running task is expected to need yet.
pub fn time_left(run: &Run, row: &Row, now: f64) -> f64 {
    let at = now - run.head.origin;
    (row.finish - at).max(OVERRUN * (at - row.start)).max(0.0)
}

impl Residual {
    pub fn new(run: &Run, inventory: &Inventory, now: f64) -> Result<Self, InputError> {
        let names: PerNode<Name> = inventory.nodes.keys().cloned().collect();
        let nodes: PerNode<Node> = inventory.nodes.values().map(|node| (**node).clone()).collect();
        let ids: FxHashMap<_, _> = names.iter_enumerated().map(|(id, name)| (name, id)).collect();
        let node_of = |task: TaskId| ids.get(run.rows[task].node.as_ref()?).copied();
        let is_pending = |task: TaskId| run.rows[task].state == TaskState::Pending;

        let dag = run.workflow().dag();
        let counts = |edge: &Edge| {
            is_pending(edge.to)
                && match run.rows[edge.from].state {
                    TaskState::Pending => true,
                    state if state.is_in_flight() => node_of(edge.from).is_some(),
                    _ => run.is_local(edge.from, edge.to) && node_of(edge.from).is_some(),
                }
        };
        let mut edges: Vec<_> = dag.edges().filter(counts).collect();
        let mut on_edges = dag.per_task(0);
        for edge in &edges {
            on_edges[edge.from] += run.workflow().footprint(edge.bytes);
            on_edges[edge.to] += run.workflow().footprint(edge.bytes);
        }
        edges.retain(|edge| !run.rows[edge.from].state.is_over() || on_edges[edge.from] > 0);
        let remains = |&task: &TaskId| {
            is_pending(task)
                || on_edges[task] > 0
                || (run.rows[task].state.is_in_flight() && node_of(task).is_some())
        };
        let original: PerTask<TaskId> = dag.tasks().filter(remains).collect();
        let mut index = dag.per_task(None);
        original.iter_enumerated().for_each(|(here, &task)| index[task] = Some(here));
        let renumber =
            |edge: Edge| Some(Edge { from: index[edge.from]?, to: index[edge.to]?, ..edge });
        let edges: Vec<_> = edges.into_iter().filter_map(renumber).collect();

        let node: PerTask<_> = original.iter().map(|&task| node_of(task)).collect();
        let rest = |(&task, node): (&TaskId, &Option<NodeId>)| {
            rest_of(run, task, node.map(|node| &nodes[node]), on_edges[task], now)
        };
        let tasks = original.iter().zip(&node).map(rest).collect();
        let workflow =
            Workflow::from_indexed(run.workflow().name(), run.workflow().storage(), tasks, &edges)?;
        let started = original.indices().filter(|&task| !is_pending(original[task]));
        let started = started.filter_map(|task| Some((task, node[task]?))).collect();
        let mut order: Vec<_> = original.indices().collect();
        order.sort_by_cached_key(|&task| {
            (is_pending(original[task]), run.rows[original[task]].position)
        });
        // Tasks that were added, or must run again, have no fitting position yet.
        let order =
            order::respecting(&order, |task| workflow.dag().parents(task).iter().map(|on| on.task));
        Ok(Self { workflow, original, index, names, nodes, node, started, order })
    }

    pub fn capacity(&self, node: NodeId) -> Room {
        Room::of(&self.nodes[node])
    }

    /// The inventory, with the nodes in `avoid` cordoned. A node that has shrunk below its started
    /// tasks is stretched to fit them, and then `close_overfull` keeps other tasks off it.
    pub fn cluster(
        &self,
        inventory: &Inventory,
        avoid: &BTreeSet<Name>,
        close_overfull: bool,
    ) -> Result<Cluster, InputError> {
        let mut taken = PerNode::from_vec(vec![(0_u64, 0_u64); self.nodes.len()]);
        for &(task, node) in &self.started {
            let (memory, cores) = &mut taken[node];
            *memory = memory.saturating_add(self.workflow.need(task));
            *cores = cores.saturating_add(self.workflow.task(task).cores.nanos());
        }
        let adjust = |(node, (memory, cores)): (&Node, (u64, u64))| {
            let cores = Cores::from_nanos(cores);
            let overfull = memory > node.memory || cores > node.cores;
            Node {
                memory: node.memory.max(memory),
                cores: node.cores.max(cores),
                cordoned: node.cordoned
                    || (overfull && close_overfull)
                    || avoid.contains(node.name.as_str()),
                ..node.clone()
            }
        };
        Cluster::new(self.nodes.iter().zip(taken).map(adjust).collect(), inventory.network.clone())
    }

    pub fn problem<'a>(
        &'a self,
        cluster: &'a Cluster,
        reservations: Vec<Reservation>,
    ) -> Result<Problem<'a>, PlanError> {
        let present = Present { started: self.started.clone(), reservations };
        Problem::resume(&self.workflow, cluster, present)
    }

    /// Whether every task has a node that it could run on.
    pub fn fits_in_place(&self, problem: &Problem) -> bool {
        let mut nodes = self.node.iter_enumerated();
        nodes.all(|(task, node)| node.is_some_and(|node| problem.fits(task, node)))
    }

    /// The mapping that the rows describe, if every task has a node.
    pub fn current(&self, run: &Run) -> Option<Mapping> {
        let waits = |&task: &TaskId| {
            let open = run.rows[task].waits.iter().filter(|&&on| !run.rows[on].state.is_over());
            open.filter_map(|&on| self.index[on]).collect()
        };
        Some(Mapping {
            node: self.node.iter().copied().collect::<Option<_>>()?,
            order: self.order.clone(),
            waits: self.original.iter().map(waits).collect(),
        })
    }
}

/// What is left of `task`, whose remaining edges take up `on_edges` bytes.
fn rest_of(run: &Run, task: TaskId, node: Option<&Node>, on_edges: u64, now: f64) -> Task {
    let (spec, row) = (run.workflow().task(task), &run.rows[task]);
    if row.state.is_over() {
        return Task { cores: Cores::ZERO, ..Task::new(spec.id.clone(), 0.0, 0) };
    }
    let mut rest = Task { memory: run.need(task) - on_edges, ..spec.clone() };
    match node {
        Some(node) if row.state == TaskState::Running => {
            rest.work = (time_left(run, row, now) * node.speed).min(*limits::WORK.end());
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
