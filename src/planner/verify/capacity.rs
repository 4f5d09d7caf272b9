//! The worst case of each node, over all executions.
//!
//! At any moment the starts and ends so far are closed under precedence, and runtimes exist that
//! reach every such set. By max-flow min-cut duality, no such set exceeds a node's capacity exactly
//! if every start can be paid for from that capacity or by ends that precede it. A [`Flow`] finds
//! those payments or the set that overflows.

use std::collections::BTreeSet;

use fixedbitset::FixedBitSet;

use super::flow::Flow;
use crate::model::{Mapping, NodeId, PerNode, PerTask, Resource, TaskId, Turnover};
use crate::planner::ancestry::Ancestry;
use crate::planner::{Problem, Violation};

pub fn check(
    problem: &Problem,
    mapping: &Mapping,
    position: &PerTask<u32>,
) -> Result<(), Violation> {
    let checker = Checker::new(problem, mapping, position);
    for node in
        problem.cluster.nodes().indices().filter(|&node| !checker.residents[node].is_empty())
    {
        let local = checker.order_on(node);
        for resource in checker.resources_on(node) {
            // Less order can only add executions, so a proof without the other nodes holds with them.
            match checker.settle(&local, node, &resource) {
                Err(_) if checker.ancestry.is_none() => {
                    checker.settle(&checker.whole_order(), node, &resource)?
                }
                outcome => outcome?,
            }
        }
    }
    Ok(())
}

/// Some tasks, parents first, each with the indices of tasks that precede it.
struct PartialOrder<'a> {
    tasks: &'a [TaskId],
    offsets: Vec<usize>,
    predecessors: Vec<u32>,
}

impl<'a> PartialOrder<'a> {
    fn new<I: IntoIterator<Item = u32>>(
        tasks: &'a [TaskId],
        mut before: impl FnMut(TaskId) -> I,
    ) -> Self {
        let (mut offsets, mut predecessors) = (vec![0], Vec::new());
        for &task in tasks {
            predecessors.extend(before(task));
            offsets.push(predecessors.len());
        }
        Self { tasks, offsets, predecessors }
    }

    fn before(&self, index: usize) -> &[u32] {
        &self.predecessors[self.offsets[index]..self.offsets[index + 1]]
    }

    fn is_chain(&self) -> bool {
        (1..self.tasks.len()).all(|index| self.before(index).contains(&(index as u32 - 1)))
    }
}

struct Checker<'a> {
    problem: &'a Problem<'a>,
    mapping: &'a Mapping,
    position: &'a PerTask<u32>,
    residents: PerNode<Vec<TaskId>>,
    /// Each task's index among the residents of its node.
    seat: PerTask<u32>,
    ancestry: Option<Ancestry>,
}

impl<'a> Checker<'a> {
    fn new(problem: &'a Problem, mapping: &'a Mapping, position: &'a PerTask<u32>) -> Self {
        let mut residents = problem.cluster.per_node(Vec::new());
        let mut seat = problem.dag().per_task(0);
        let mut ancestry = Ancestry::for_steps(mapping.order.len());
        for &task in &mapping.order {
            let neighbours = &mut residents[mapping.node[task]];
            seat[task] = neighbours.len() as u32;
            neighbours.push(task);
            if let Some(ancestry) = &mut ancestry {
                let before =
                    mapping.predecessors(problem.dag(), task).map(|other| position[other] as usize);
                ancestry.push(ancestry.closure(before));
            }
        }
        Self { problem, mapping, position, residents, seat, ancestry }
    }

    /// The resources of which the node's tasks could take too much.
    fn resources_on(&self, node: NodeId) -> BTreeSet<Resource> {
        let mut resources = BTreeSet::from([Resource::Memory, Resource::Cores]);
        resources.extend(self.problem.cluster.node(node).pods.map(|_| Resource::Pods));
        for &task in &self.residents[node] {
            let named = self.problem.workflow.task(task).named.iter();
            resources.extend(named.map(|(name, _)| Resource::Named(name.clone())));
        }
        resources
    }

    /// The order among one node's tasks. Paths through other nodes are seen only with an ancestry.
    fn order_on(&self, node: NodeId) -> PartialOrder<'_> {
        let (tasks, mapping) = (&self.residents[node], self.mapping);
        let Some(ancestry) = &self.ancestry else {
            return PartialOrder::new(tasks, |task| {
                let before = mapping.predecessors(self.problem.dag(), task);
                before.filter(|&other| mapping.node[other] == node).map(|other| self.seat[other])
            });
        };
        let here: FixedBitSet = tasks.iter().map(|&task| self.position[task] as usize).collect();
        PartialOrder::new(tasks, |task| {
            let latest = ancestry.latest(ancestry.of(self.position[task] as usize) & &here);
            latest.into_iter().map(|step| self.seat[mapping.order[step]])
        })
    }

    fn whole_order(&self) -> PartialOrder<'_> {
        PartialOrder::new(&self.mapping.order, |task| {
            self.mapping.predecessors(self.problem.dag(), task).map(|other| self.position[other])
        })
    }

    fn settle(
        &self,
        order: &PartialOrder,
        node: NodeId,
        resource: &Resource,
    ) -> Result<(), Violation> {
        let capacity = self.problem.cluster.node(node).capacity().get(resource) as u64;
        let is_here = |task: TaskId| self.mapping.node[task] == node;
        let turnover = |&task: &TaskId| {
            if is_here(task) {
                Turnover::of(self.problem.workflow, task, &self.mapping.node, resource)
            } else {
                Turnover::default()
            }
        };
        let turnovers: Vec<_> = order.tasks.iter().map(turnover).collect();
        let total = turnovers.iter().map(|turnover| turnover.taken).fold(0, u64::saturating_add);
        if total <= capacity || (order.is_chain() && chain_fits(&turnovers, capacity)) {
            return Ok(());
        }
        let mut flow = Flow::new(capacity);
        for (index, (&task, &turnover)) in order.tasks.iter().zip(&turnovers).enumerate() {
            if let Err(shortfall) = flow.admit(order.before(index), turnover) {
                let running = shortfall.running.into_iter().map(|index| order.tasks[index]);
                let beside: Vec<_> =
                    running.filter(|&other| other != task && is_here(other)).collect();
                let in_use = capacity + shortfall.amount;
                return Err(Violation::overflow(
                    self.problem.workflow,
                    task,
                    self.problem.cluster.node(node),
                    resource.clone(),
                    in_use,
                    &beside,
                ));
            }
        }
        Ok(())
    }
}

/// A chain has one execution, so following it is the proof.
fn chain_fits(turnovers: &[Turnover], capacity: u64) -> bool {
    turnovers
        .iter()
        .try_fold(capacity, |free, turnover| {
            Some(free.checked_sub(turnover.taken)? + turnover.freed)
        })
        .is_some()
}
