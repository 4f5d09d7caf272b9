//! A set of tasks that will share a node, and what it asks of that node.

use fixedbitset::FixedBitSet;

use crate::model::{Cores, NodeId, TaskId};
use crate::planner::{Problem, traversal};

#[derive(Debug, Clone)]
pub struct Block {
    /// In the order they run.
    pub tasks: Vec<TaskId>,
    /// The paper's memory requirement: running `tasks` in order takes no more than this.
    pub peak: u64,
    /// The largest need of one task, which no order goes below.
    pub hungriest: u64,
    pub work: f64,
    cores: Cores,
    /// The nodes whose labels, taints and cordon let all of the tasks in.
    eligible: FixedBitSet,
}

impl Block {
    /// `tasks` must not be empty.
    pub fn new(problem: &Problem, tasks: &[TaskId]) -> Self {
        let traversal::Traversal { order, peak } = traversal::of_block(problem, tasks);
        let eligible = problem.eligible(tasks[0]).clone();
        let mut block =
            Self { tasks: order, peak, hungriest: 0, work: 0.0, cores: Cores::ZERO, eligible };
        for &task in tasks {
            let spec = problem.workflow.task(task);
            block.hungriest = block.hungriest.max(problem.need(task));
            block.work += spec.work;
            block.cores = block.cores.max(spec.cores);
            block.eligible.intersect_with(problem.eligible(task));
        }
        block
    }

    /// Whether every task may run on `node`, memory aside.
    pub fn may_use(&self, problem: &Problem, node: NodeId) -> bool {
        self.cores <= problem.cluster.node(node).cores && self.eligible.contains(node.index())
    }

    pub fn fits(&self, problem: &Problem, node: NodeId) -> bool {
        self.peak <= problem.cluster.node(node).memory && self.may_use(problem, node)
    }

    /// Runs `next` after this block, of which at most `held` bytes stay in memory.
    pub fn append(&mut self, next: &Self, held: u64) {
        self.tasks.extend(&next.tasks);
        self.peak = self.peak.max(held + next.peak);
        self.hungriest = self.hungriest.max(next.hungriest);
        self.work += next.work;
        self.cores = self.cores.max(next.cores);
        self.eligible.intersect_with(&next.eligible);
    }

    /// Takes memDag's order, unless the present one needs less.
    pub fn reorder(&mut self, problem: &Problem) {
        let traversal = traversal::of_block(problem, &self.tasks);
        if traversal.peak < self.peak {
            (self.tasks, self.peak) = (traversal.order, traversal.peak);
        }
    }
}
