//! Tasks of one block that move together.

use super::soft::{Bundle, Vertex};
use crate::model::{Cores, Link, NodeId, PerNode, PerTask, TaskId};
use crate::planner::Problem;

/// Which neighbours in its block a task takes along. A task that left its children behind could
/// only move to an earlier block, and one that left its parents behind, to a later one.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Following {
    Component,
    Descendants,
    Ancestors,
}

pub struct Group<'a> {
    problem: &'a Problem<'a>,
    pub tasks: Vec<TaskId>,
    pub vertex: Vertex,
    /// The largest need among the tasks.
    pub need: u64,
    /// The memory of all the data that the tasks produce.
    pub produced: u64,
    cores: Cores,
    /// The number of the last group that each task was in.
    member_of: PerTask<u64>,
    number: u64,
    /// Where a block's bundle is, if the bundle there names that block.
    slot: PerNode<usize>,
    pub steps: u64,
}

impl<'a> Group<'a> {
    pub fn new(problem: &'a Problem<'a>) -> Self {
        Self {
            problem,
            tasks: Vec::new(),
            vertex: Vertex::default(),
            need: 0,
            produced: 0,
            cores: Cores::ZERO,
            member_of: problem.dag().per_task(0),
            number: 0,
            slot: problem.cluster.per_node(0),
            steps: 0,
        }
    }

    /// A mark for [`Self::was_gathered_since`].
    pub fn now(&self) -> u64 {
        self.number
    }

    pub fn was_gathered_since(&self, task: TaskId, mark: u64) -> bool {
        self.member_of[task] > mark
    }

    #[inline]
    pub fn contains(&self, task: TaskId) -> bool {
        self.member_of[task] == self.number
    }

    /// Gathers `seed` and its following. Gives up on more than `limit` tasks.
    pub fn gather<B>(
        &mut self,
        seed: TaskId,
        following: Following,
        limit: usize,
        block: &PerTask<B>,
    ) -> bool
    where
        B: Copy + PartialEq + Into<Option<NodeId>>,
    {
        let dag = self.problem.dag();
        self.number += 1;
        self.tasks.clear();
        self.tasks.push(seed);
        self.member_of[seed] = self.number;
        let mut next = 0;
        while let Some(&task) = self.tasks.get(next) {
            next += 1;
            let parents = if following == Following::Descendants { &[] } else { dag.parents(task) };
            let children = if following == Following::Ancestors { &[] } else { dag.children(task) };
            for link in parents.iter().chain(children) {
                self.steps += 2;
                if block[link.task] == block[seed] && self.member_of[link.task] != self.number {
                    if self.tasks.len() == limit {
                        return false;
                    }
                    self.member_of[link.task] = self.number;
                    self.tasks.push(link.task);
                }
            }
        }
        self.measure(block);
        true
    }

    fn measure<B: Copy + Into<Option<NodeId>>>(&mut self, block: &PerTask<B>) {
        let (problem, dag) = (self.problem, self.problem.dag());
        (self.vertex.work, self.need, self.produced, self.cores) = (0.0, 0, 0, Cores::ZERO);
        for &task in &self.tasks {
            let spec = problem.workflow.task(task);
            self.vertex.work += spec.work;
            self.need = self.need.max(problem.need(task));
            self.cores = self.cores.max(spec.cores);
            self.produced += problem
                .workflow
                .footprint(dag.children(task).iter().map(|child| child.bytes).sum());
            self.steps += 20 + 5 * (dag.parents(task).len() + dag.children(task).len()) as u64;
        }
        let mut bundle_up = |bundles: &mut Vec<Bundle>, links: &mut dyn Iterator<Item = &Link>| {
            bundles.clear();
            for link in links.filter(|link| self.member_of[link.task] != self.number) {
                let Some(block) = block[link.task].into() else { continue };
                match bundles.get_mut(self.slot[block]).filter(|bundle| bundle.block == block) {
                    Some(bundle) => {
                        (bundle.bytes, bundle.edges) = (bundle.bytes + link.bytes, bundle.edges + 1)
                    }
                    None => {
                        self.slot[block] = bundles.len();
                        bundles.push(Bundle { block, bytes: link.bytes, edges: 1 });
                    }
                }
            }
        };
        bundle_up(
            &mut self.vertex.inputs,
            &mut self.tasks.iter().flat_map(|&task| dag.parents(task)),
        );
        bundle_up(
            &mut self.vertex.outputs,
            &mut self.tasks.iter().flat_map(|&task| dag.children(task)),
        );
    }

    pub fn has_neighbour_in(&self, block: NodeId) -> bool {
        self.vertex.inputs.iter().chain(&self.vertex.outputs).any(|bundle| bundle.block == block)
    }

    /// The memory of the inputs that come from `block`.
    pub fn consumed_from(&self, block: NodeId) -> u64 {
        let bundle = self.vertex.inputs.iter().find(|bundle| bundle.block == block);
        self.problem.workflow.footprint(bundle.map_or(0, |bundle| bundle.bytes))
    }

    /// Whether `node` has the cores for every task, and lets each in.
    pub fn is_welcome_on(&self, node: NodeId) -> bool {
        self.cores <= self.problem.cluster.node(node).cores
            && self.tasks.iter().all(|&task| self.problem.eligible(task).contains(node.index()))
    }
}
