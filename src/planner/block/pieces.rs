//! The connected pieces of each stage. Pieces of one stage can run on different nodes at once.

use fixedbitset::FixedBitSet;
use petgraph::unionfind::UnionFind;

use crate::model::{Cores, NodeId, PerTask, TaskId};
use crate::planner::Problem;

/// Each task's stage. No edge leads to an earlier stage, and no stage is empty.
pub type Stages = PerTask<u32>;

#[derive(Debug, Clone)]
pub struct Piece {
    pub stage: usize,
    pub work: f64,
    /// The most memory in use while the piece runs alone.
    pub peak: u64,
    /// The memory of its outputs, which stay until its block ends.
    pub residue: u64,
    /// Bytes from the stage before, and for the stage after. Others have time to travel.
    pub received: u64,
    pub sent: u64,
    cores: Cores,
    /// One of its tasks, and the nodes that admit them all if that is fewer than admit this one.
    first: TaskId,
    narrowed: Option<Box<FixedBitSet>>,
}

impl Piece {
    /// The memory that it needs only while it runs.
    pub fn scratch(&self) -> u64 {
        self.peak - self.residue
    }

    pub fn fits(&self, problem: &Problem, node: NodeId) -> bool {
        let (host, eligible) = (
            problem.cluster.node(node),
            self.narrowed.as_deref().unwrap_or(problem.eligible(self.first)),
        );
        self.peak <= host.memory && self.cores <= host.cores && eligible.contains(node.index())
    }

    /// Whether anything but memory keeps it off some node.
    pub fn is_picky(&self, problem: &Problem, fewest_cores: Cores) -> bool {
        self.cores > fewest_cores || self.narrowed.is_some() || problem.is_restricted(self.first)
    }
}

pub struct Pieces {
    pub list: Vec<Piece>,
    pub of_task: PerTask<u32>,
    pub stage_count: usize,
}

impl Pieces {
    /// Each piece runs its tasks in `order`.
    pub fn new(problem: &Problem, stages: &Stages, order: &[TaskId]) -> Self {
        let (dag, workflow) = (problem.dag(), problem.workflow);
        let mut components = UnionFind::<u32>::new(dag.task_count());
        for edge in dag.edges().filter(|edge| stages[edge.from] == stages[edge.to]) {
            components.union(edge.from.raw(), edge.to.raw());
        }
        const UNSEEN: u32 = u32::MAX;
        let (mut list, mut of_task) = (Vec::new(), dag.per_task(UNSEEN));
        for &task in order {
            let (root, stage) = (TaskId::from_raw(components.find_mut(task.raw())), stages[task]);
            if of_task[root] == UNSEEN {
                of_task[root] = list.len() as u32;
                let (stage, cores) = (stage as usize, Cores::ZERO);
                list.push(Piece {
                    stage,
                    work: 0.0,
                    peak: 0,
                    residue: 0,
                    received: 0,
                    sent: 0,
                    cores,
                    first: task,
                    narrowed: None,
                });
            }
            of_task[task] = of_task[root];
            let piece = &mut list[of_task[task] as usize];
            for parent in dag.parents(task) {
                piece.residue -=
                    if stages[parent.task] == stage { workflow.footprint(parent.bytes) } else { 0 };
                piece.received += if stages[parent.task] + 1 == stage { parent.bytes } else { 0 };
            }
            piece.peak = piece.peak.max(piece.residue + problem.need(task));
            for child in dag.children(task) {
                piece.residue += workflow.footprint(child.bytes);
                piece.sent += if stages[child.task] == stage + 1 { child.bytes } else { 0 };
            }
            piece.work += workflow.task(task).work;
            piece.cores = piece.cores.max(workflow.task(task).cores);
            let (own, firsts) = (problem.eligible(task), problem.eligible(piece.first));
            if !std::ptr::eq(own, firsts) {
                piece.narrowed.get_or_insert_with(|| Box::new(firsts.clone())).intersect_with(own);
            }
        }
        Self {
            stage_count: list.iter().map(|piece| piece.stage + 1).max().unwrap_or(0),
            list,
            of_task,
        }
    }

    /// `order`, rearranged so that pieces run one after another. Those with the most
    /// scratch go first, which gives a block its lowest peak.
    pub fn running_order(&self, order: &[TaskId]) -> Vec<TaskId> {
        let mut order = order.to_vec();
        order.sort_by_cached_key(|&task| {
            let piece = &self.list[self.of_task[task] as usize];
            (piece.stage as u32, std::cmp::Reverse(piece.scratch()), self.of_task[task])
        });
        order
    }
}
