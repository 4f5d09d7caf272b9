//! Whether a move keeps both of its blocks within memory, without traversing them again.

use super::group::Group;
use crate::model::{NodeId, PerNode, PerTask, TaskId};
use crate::planner::Problem;

/// A block with no more tasks and inputs than this is quick enough to traverse after all.
const SMALL: usize = 160;

/// Upper bounds: exact when measured, and more cautious with each move after that.
#[derive(Debug, Clone, Copy, Default)]
struct Usage {
    peak: u64,
    /// The most that is held between two tasks.
    held: u64,
}

pub struct BlockMemory<'a> {
    problem: &'a Problem<'a>,
    /// Every block runs its tasks in this order.
    order: &'a [TaskId],
    position: PerTask<u32>,
    produced: PerTask<u64>,
    usage: PerNode<Usage>,
    /// The tasks of each small block, in order.
    members: PerNode<Option<Vec<TaskId>>>,
    /// The members that a block would have after a move.
    trial: Vec<TaskId>,
    pub steps: u64,
}

impl<'a> BlockMemory<'a> {
    pub fn new(problem: &'a Problem<'a>, order: &'a [TaskId]) -> Self {
        let (dag, cluster) = (problem.dag(), problem.cluster);
        let mut position = dag.per_task(0);
        order.iter().enumerate().for_each(|(index, &task)| position[task] = index as u32);
        let produced = dag.tasks().map(|task| {
            problem.workflow.footprint(dag.children(task).iter().map(|child| child.bytes).sum())
        });
        let (usage, members) = (cluster.per_node(Usage::default()), cluster.per_node(None));
        Self {
            problem,
            order,
            position,
            produced: produced.collect(),
            usage,
            members,
            trial: Vec::new(),
            steps: 0,
        }
    }

    /// Starts over. Tasks without a block are taken to go elsewhere.
    pub fn measure<B: Copy + Into<Option<NodeId>>>(&mut self, block: &PerTask<B>) {
        let dag = self.problem.dag();
        self.usage.raw.fill(Usage::default());
        self.members.iter_mut().for_each(|members| members.get_or_insert_default().clear());
        let mut so_far = self.problem.cluster.per_node((0, 0));
        for &task in self.order {
            let Some(node) = block[task].into() else { continue };
            let (held, size) = &mut so_far[node];
            self.usage[node] =
                self.run(task, self.usage[node], held, |parent| block[parent].into() == Some(node));
            *size += 1 + dag.parents(task).len();
            match &mut self.members[node] {
                Some(members) if *size <= SMALL => members.push(task),
                members => *members = None,
            }
        }
        self.steps += 8 * dag.task_count() as u64 + 2 * dag.edge_count() as u64;
    }

    pub fn peak(&self, block: NodeId) -> u64 {
        self.usage[block].peak
    }

    pub fn overflows(&self, block: NodeId) -> bool {
        self.peak(block) > self.problem.cluster.node(block).memory
    }

    /// A quick test that rules out most blocks which cannot take the group.
    #[inline]
    pub fn might_take(&self, group: &Group, to: NodeId) -> bool {
        let least =
            if self.members[to].is_some() { group.need } else { self.bound_with(group, to).peak };
        least <= self.problem.cluster.node(to).memory
    }

    /// `block` is as it was before the move.
    pub fn can_take<B: Copy + Into<Option<NodeId>>>(
        &mut self,
        group: &Group,
        to: NodeId,
        block: &PerTask<B>,
    ) -> bool {
        self.after(group, to, true, block).peak <= self.problem.cluster.node(to).memory
    }

    pub fn can_lose(&mut self, group: &Group, from: NodeId, block: &PerTask<NodeId>) -> bool {
        self.after(group, from, false, block).peak <= self.problem.cluster.node(from).memory
    }

    /// Records that the group `joins` a block, or leaves it.
    pub fn record<B: Copy + Into<Option<NodeId>>>(
        &mut self,
        group: &Group,
        node: NodeId,
        joins: bool,
        block: &PerTask<B>,
    ) {
        self.usage[node] = self.after(group, node, joins, block);
        if self.list_trial(group, node, joins) {
            self.members[node].get_or_insert_default().clone_from(&self.trial);
        } else {
            self.members[node] = None;
        }
    }

    fn after<B: Copy + Into<Option<NodeId>>>(
        &mut self,
        group: &Group,
        node: NodeId,
        joins: bool,
        block: &PerTask<B>,
    ) -> Usage {
        let bound =
            if joins { self.bound_with(group, node) } else { self.bound_without(group, node) };
        if bound.peak <= self.problem.cluster.node(node).memory
            || !self.list_trial(group, node, joins)
        {
            return bound;
        }
        let is_local =
            |task| if group.contains(task) { joins } else { block[task].into() == Some(node) };
        let mut held = 0;
        self.steps += 20 + 12 * self.trial.len() as u64;
        self.trial
            .iter()
            .fold(Usage::default(), |usage, &task| self.run(task, usage, &mut held, is_local))
    }

    fn list_trial(&mut self, group: &Group, node: NodeId, joins: bool) -> bool {
        let Some(members) = self.members[node]
            .as_ref()
            .filter(|members| members.len() + group.tasks.len() <= SMALL)
        else {
            return false;
        };
        self.trial.clear();
        self.trial.extend(members.iter().filter(|&&task| !group.contains(task)));
        if joins {
            self.trial.extend(&group.tasks);
            self.trial.sort_by_key(|&task| self.position[task]);
        }
        true
    }

    /// The block model's memory rule, for one more task on top of `held`.
    #[inline]
    fn run(
        &self,
        task: TaskId,
        usage: Usage,
        held: &mut u64,
        is_local: impl Fn(TaskId) -> bool,
    ) -> Usage {
        let consumed =
            self.problem.dag().parents(task).iter().filter(|parent| is_local(parent.task));
        *held -= self.problem.workflow.footprint(consumed.map(|parent| parent.bytes).sum());
        let peak = usage.peak.max(*held + self.problem.need(task));
        *held += self.produced[task];
        Usage { peak, held: usage.held.max(*held) }
    }

    #[inline]
    fn bound_with(&self, group: &Group, node: NodeId) -> Usage {
        let Usage { peak, held } = self.usage[node];
        // A task's need covers its own outputs, so only those of companions come on top.
        let beside = if group.tasks.len() == 1 { 0 } else { group.produced };
        Usage {
            peak: (peak + group.produced).max(held + beside + group.need),
            held: held + group.produced,
        }
    }

    /// Data for tasks that leave is no longer consumed in the block, and so stays until its end.
    fn bound_without(&self, group: &Group, node: NodeId) -> Usage {
        let (Usage { peak, held }, stranded) = (self.usage[node], group.consumed_from(node));
        Usage { peak: peak + stranded, held: held + stranded }
    }
}
