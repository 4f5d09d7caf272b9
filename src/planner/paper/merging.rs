//! Step 3, MergeUnassignedToAssigned and FindMSOptMerge: every block without a node joins one that
//! has a node, where that lengthens the makespan least.

use std::collections::VecDeque;

use super::block::Block;
use super::block_graph::{BlockGraph, BlockId, Links, PerBlock, longest, outside};
use super::nodes::ADVICE;
use crate::model::{DisplayBytes, NodeId};
use crate::planner::{Control, PlanError};

/// How often a block may wait for its neighbours to get a node.
const RETRIES: u8 = 2;

pub fn merge_unassigned(
    graph: &mut BlockGraph,
    nodes: &[NodeId],
    control: &Control,
) -> Result<(), PlanError> {
    let unassigned = graph.node.indices().filter(|&block| graph.node[block].is_none());
    let mut queue: VecDeque<_> = unassigned.map(|block| (block, 0)).collect();
    let mut has_grown = graph.per_block(false);
    while let Some((block, retries)) = queue.pop_front() {
        control.proceed()?;
        if graph.blocks[block].tasks.is_empty() {
            continue; // It was the third block of an earlier merge.
        }
        let search = Search::new(graph, block);
        let mut merge = search.best_of(graph.neighbours(block));
        if merge.is_none() {
            if retries < RETRIES && graph.neighbours(block).any(|other| graph.node[other].is_none())
            {
                queue.push_back((block, retries + 1));
                continue;
            }
            // The paper gives up here.
            let fits = |&node: &NodeId| graph.blocks[block].fits(graph.problem, node);
            if let Some(node) = graph.idle(nodes).into_iter().find(fits) {
                graph.node[block] = Some(node);
                continue;
            }
            let mut is_stranger = graph.per_block(true);
            graph.neighbours(block).for_each(|other| is_stranger[other] = false);
            merge = search.best_of(graph.order.iter().copied().filter(|&other| is_stranger[other]));
        }
        let Merge { members, host, merged } = merge.ok_or_else(|| no_room(graph, block))?;
        graph.merge(&members, host, merged);
        has_grown[host] = true;
    }
    // A merge settles for any order that fits, but step 4 wants to know the least memory.
    for &block in graph.order.iter().filter(|&&block| has_grown[block]) {
        graph.blocks[block].reorder(graph.problem);
    }
    Ok(())
}

fn no_room(graph: &BlockGraph, block: BlockId) -> PlanError {
    let (block, problem) = (&graph.blocks[block], graph.problem);
    let hungriest = block.tasks.iter().max_by_key(|&&task| problem.need(task));
    PlanError::NotFound(format!(
        "DagHetPart could neither place nor merge the block of task {:?}, which needs {}; {ADVICE}",
        hungriest.map_or("", |&task| &problem.workflow.task(task).id),
        DisplayBytes(block.peak),
    ))
}

struct Merge {
    /// Two or three blocks, parents first.
    members: Vec<BlockId>,
    /// The member whose node the others move to.
    host: BlockId,
    merged: Block,
}

/// The search for the best merge of one block.
struct Search<'a> {
    graph: &'a BlockGraph<'a>,
    block: BlockId,
    is_ancestor: PerBlock<bool>,
    is_descendant: PerBlock<bool>,
    finish: PerBlock<f64>,
    bottom: PerBlock<f64>,
    critical_path: Vec<BlockId>,
}

impl<'a> Search<'a> {
    fn new(graph: &'a BlockGraph<'a>, block: BlockId) -> Self {
        let reached_by = |side: &PerBlock<Links>| {
            let (mut reached, mut stack) = (graph.per_block(false), vec![block]);
            while let Some(at) = stack.pop() {
                let others = side[at].iter().map(|&(other, _)| other);
                stack.extend(others.filter(|&other| !std::mem::replace(&mut reached[other], true)));
            }
            reached
        };
        let bottom = graph.bottom_weights(&[]);
        Self {
            graph,
            block,
            is_ancestor: reached_by(&graph.parents),
            is_descendant: reached_by(&graph.children),
            finish: graph.finish_times(),
            critical_path: graph.critical_path(&bottom),
            bottom,
        }
    }

    /// Turns to hosts on the critical path only if no other will do.
    fn best_of(&self, hosts: impl Iterator<Item = BlockId>) -> Option<Merge> {
        let (critical, others): (Vec<_>, Vec<_>) =
            hosts.partition(|host| self.critical_path.contains(host));
        self.least_makespan(&others).or_else(|| self.least_makespan(&critical))
    }

    /// Memory is the costly test, so it comes last and stops at the first merge that fits.
    fn least_makespan(&self, hosts: &[BlockId]) -> Option<Merge> {
        let (graph, problem) = (self.graph, self.graph.problem);
        let candidate = |&host: &BlockId| {
            let node = graph.node[host]?;
            let members = self.members_with(host)?;
            let may_use = members.iter().all(|&member| graph.blocks[member].may_use(problem, node));
            may_use.then(|| (self.lengths(&members, host, node), members, host, node))
        };
        let mut candidates: Vec<_> = hosts.iter().filter_map(candidate).collect();
        candidates.sort_by(|(a, ..), (b, ..)| a.0.total_cmp(&b.0).then(a.1.total_cmp(&b.1)));
        candidates.into_iter().find_map(|(_, members, host, node)| {
            Some(Merge { merged: self.merged_within(&members, node)?, members, host })
        })
    }

    /// The blocks that a merge with `host` takes. One block on a path between the two would form
    /// a cycle of length 2 and comes along; more rule the merge out.
    fn members_with(&self, host: BlockId) -> Option<Vec<BlockId>> {
        let (is_beyond, back) = if self.is_ancestor[host] {
            (&self.is_ancestor, &self.graph.children)
        } else {
            (&self.is_descendant, &self.graph.parents)
        };
        let between = |from: BlockId| {
            back[from].iter().map(|&(other, _)| other).filter(|&other| is_beyond[other])
        };
        let mut thirds = between(host);
        let mut members = match (thirds.next(), thirds.next()) {
            (None, _) => vec![self.block, host],
            (Some(third), None) if between(third).next().is_none() => vec![self.block, third, host],
            _ => return None,
        };
        if self.is_ancestor[host] {
            members.reverse();
        }
        Some(members)
    }

    /// The makespan after the merge and, to break ties, the longest path through the new block.
    fn lengths(&self, members: &[BlockId], host: BlockId, node: NodeId) -> (f64, f64) {
        let graph = self.graph;
        let above = outside(&graph.parents, members).into_iter();
        let above =
            above.map(|(parent, bytes)| self.finish[parent] + graph.delay(parent, host, bytes));
        let below = outside(&graph.children, members).into_iter();
        let below =
            below.map(|(child, bytes)| graph.delay(host, child, bytes) + self.bottom[child]);
        let work: f64 = members.iter().map(|&member| graph.blocks[member].work).sum();
        let through = above.fold(0.0, f64::max)
            + graph.problem.cluster.node(node).runtime(work)
            + below.fold(0.0, f64::max);

        let before = longest(&self.bottom);
        let is_critical = members.iter().any(|member| self.critical_path.contains(member));
        let around = if is_critical && through < before {
            longest(&graph.bottom_weights(members))
        } else {
            before
        };
        (through.max(around), through)
    }

    /// The members as one block, if that fits the memory of `node`.
    fn merged_within(&self, members: &[BlockId], node: NodeId) -> Option<Block> {
        let (graph, problem) = (self.graph, self.graph.problem);
        let memory = problem.cluster.node(node).memory;
        let footprint =
            |links: &Links| problem.workflow.footprint(links.iter().map(|&(_, bytes)| bytes).sum());
        let least = members.iter().map(|&member| graph.blocks[member].hungriest);
        if least.fold(footprint(&outside(&graph.children, members)), u64::max) > memory {
            return None;
        }
        let (mut merged, mut held) = (graph.blocks[members[0]].clone(), 0);
        for pair in members.windows(2) {
            held += footprint(&graph.children[pair[0]]);
            merged.append(&graph.blocks[pair[1]], held);
        }
        if merged.peak > memory {
            merged.reorder(problem);
        }
        (merged.peak <= memory).then_some(merged)
    }
}
