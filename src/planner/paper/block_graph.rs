//! The paper's Γ: a quotient graph whose blocks can be merged and may still lack a node.

use std::collections::BTreeMap;

use index_vec::{IndexVec, index_vec};

use super::block::Block;
use crate::model::NodeId;
use crate::planner::Problem;
use crate::planner::quotient::Blocks;

index_vec::define_index_type! {
    pub struct BlockId = u32;
    DISABLE_MAX_INDEX_CHECK = true;
}

pub type PerBlock<T> = IndexVec<BlockId, T>;
/// Neighbouring blocks, each once, with the bytes to or from them.
pub type Links = Vec<(BlockId, u64)>;

pub struct BlockGraph<'a> {
    pub problem: &'a Problem<'a>,
    pub blocks: PerBlock<Block>,
    pub node: PerBlock<Option<NodeId>>,
    pub parents: PerBlock<Links>,
    pub children: PerBlock<Links>,
    /// The blocks that have not been merged into another, parents first.
    pub order: Vec<BlockId>,
}

impl<'a> BlockGraph<'a> {
    pub fn new(problem: &'a Problem<'a>, assigned: Vec<(Block, Option<NodeId>)>) -> Self {
        let (blocks, node): (PerBlock<_>, PerBlock<_>) = assigned.into_iter().unzip();
        let mut block_of = problem.dag().per_task(BlockId::new(0));
        for (id, block) in blocks.iter_enumerated() {
            block.tasks.iter().for_each(|&task| block_of[task] = id);
        }
        let mut parents = index_vec![Links::new(); blocks.len()];
        let mut children = PerBlock::new();
        for (id, block) in blocks.iter_enumerated() {
            let links = block.tasks.iter().flat_map(|&task| problem.dag().children(task));
            let links = summed(links.map(|link| (block_of[link.task], link.bytes)), &[id]);
            links.iter().for_each(|&(child, bytes)| parents[child].push((id, bytes)));
            children.push(links);
        }
        let order = blocks.indices().collect();
        let mut graph = Self { problem, blocks, node, parents, children, order };
        graph.sort();
        graph
    }

    fn sort(&mut self) {
        let mut missing: PerBlock<_> = self.parents.iter().map(Vec::len).collect();
        self.order.retain(|&block| missing[block] == 0);
        let mut next = 0;
        while let Some(&block) = self.order.get(next) {
            next += 1;
            for &(child, _) in &self.children[block] {
                missing[child] -= 1;
                if missing[child] == 0 {
                    self.order.push(child);
                }
            }
        }
    }

    pub fn per_block<T: Clone>(&self, value: T) -> PerBlock<T> {
        index_vec![value; self.blocks.len()]
    }

    pub fn neighbours(&self, block: BlockId) -> impl Iterator<Item = BlockId> {
        self.parents[block].iter().chain(&self.children[block]).map(|&(other, _)| other)
    }

    /// Those of `nodes` that have no block.
    pub fn idle(&self, nodes: &[NodeId]) -> Vec<NodeId> {
        let mut busy = self.problem.cluster.per_node(false);
        self.node.iter().flatten().for_each(|&node| busy[node] = true);
        nodes.iter().copied().filter(|&node| !busy[node]).collect()
    }

    /// Without a node, the speed is taken to be 1.
    pub fn seconds(&self, block: BlockId) -> f64 {
        let work = self.blocks[block].work;
        self.node[block].map_or(work, |node| self.problem.cluster.node(node).runtime(work))
    }

    /// Without a node at either end, the bandwidth is taken to be the cluster's.
    pub fn delay(&self, from: BlockId, to: BlockId, bytes: u64) -> f64 {
        let cluster = self.problem.cluster;
        match (self.node[from], self.node[to]) {
            (Some(from), Some(to)) => cluster.transfer_seconds(from, to, bytes),
            _ => bytes as f64 / cluster.network().bandwidth,
        }
    }

    /// The paper's equation 1, over the paths that avoid the blocks in `without`.
    pub fn bottom_weights(&self, without: &[BlockId]) -> PerBlock<f64> {
        let mut bottom = self.per_block(f64::NEG_INFINITY);
        for &block in self.order.iter().rev().filter(|block| !without.contains(block)) {
            let below = self.children[block].iter();
            let below =
                below.map(|&(child, bytes)| self.delay(block, child, bytes) + bottom[child]);
            bottom[block] = self.seconds(block) + below.fold(0.0, f64::max);
        }
        bottom
    }

    pub fn finish_times(&self) -> PerBlock<f64> {
        let mut finish = self.per_block(0.0);
        for &block in &self.order {
            let above = self.parents[block].iter();
            let above =
                above.map(|&(parent, bytes)| finish[parent] + self.delay(parent, block, bytes));
            finish[block] = above.fold(0.0, f64::max) + self.seconds(block);
        }
        finish
    }

    /// An estimate while some block has no node.
    pub fn makespan(&self) -> f64 {
        longest(&self.bottom_weights(&[]))
    }

    pub fn critical_path(&self, bottom: &PerBlock<f64>) -> Vec<BlockId> {
        let sources = self.order.iter().copied().filter(|&block| self.parents[block].is_empty());
        let first = sources.max_by(|&a, &b| bottom[a].total_cmp(&bottom[b]));
        let next = |&block: &BlockId| {
            let length =
                |&(child, bytes): &(BlockId, u64)| self.delay(block, child, bytes) + bottom[child];
            let children = self.children[block].iter();
            children.max_by(|a, b| length(a).total_cmp(&length(b))).map(|&(child, _)| child)
        };
        std::iter::successors(first, next).collect()
    }

    /// Replaces `members` by `merged`, which takes the id and the node of `host`, one of them.
    pub fn merge(&mut self, members: &[BlockId], host: BlockId, merged: Block) {
        let (above, below) = (outside(&self.parents, members), outside(&self.children, members));
        for (links, opposite) in [(&above, &mut self.children), (&below, &mut self.parents)] {
            for &(other, bytes) in links {
                opposite[other].retain(|(block, _)| !members.contains(block));
                opposite[other].push((host, bytes));
            }
        }
        for &member in members.iter().filter(|&&member| member != host) {
            self.blocks[member].tasks = Vec::new();
            self.node[member] = None;
            self.parents[member].clear();
            self.children[member].clear();
        }
        (self.blocks[host], self.parents[host], self.children[host]) = (merged, above, below);
        self.order.retain(|block| *block == host || !members.contains(block));
        self.sort();
    }

    /// Every block must have a node.
    pub fn into_blocks(self) -> Blocks {
        let mut node = self.problem.dag().per_task(NodeId::new(0));
        let mut order = Vec::with_capacity(node.len());
        for &block in &self.order {
            let host = self.node[block].expect("step 3 leaves no block without a node");
            self.blocks[block].tasks.iter().for_each(|&task| node[task] = host);
            order.extend(&self.blocks[block].tasks);
        }
        Blocks { node, order }
    }
}

pub fn longest(bottom_weights: &PerBlock<f64>) -> f64 {
    bottom_weights.iter().copied().fold(0.0, f64::max)
}

/// The links that `members` would have on one side as a single block.
pub fn outside(side: &PerBlock<Links>, members: &[BlockId]) -> Links {
    summed(members.iter().flat_map(|&member| side[member].iter().copied()), members)
}

fn summed(links: impl Iterator<Item = (BlockId, u64)>, except: &[BlockId]) -> Links {
    let mut sums = BTreeMap::new();
    for (block, bytes) in links.filter(|(block, _)| !except.contains(block)) {
        *sums.entry(block).or_default() += bytes;
    }
    sums.into_iter().collect()
}
