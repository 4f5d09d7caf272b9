//! The order in which both algorithms spend nodes, and what to say when they run out.

use fixedbitset::FixedBitSet;

use crate::model::NodeId;
use crate::planner::Problem;

pub const ADVICE: &str = "try the algorithm auto, the task model, or more or larger nodes";

/// The nodes that some task may use: most memory first and, among equals, fastest first.
pub fn nodes_by_memory(problem: &Problem) -> Vec<NodeId> {
    let mut open = FixedBitSet::new();
    problem.dag().tasks().for_each(|task| open.union_with(problem.eligible(task)));
    let mut nodes: Vec<_> = open.ones().map(NodeId::new).collect();
    // Of two equal nodes, the one with a GPU is left for a block that needs it.
    let extras = |node: NodeId| problem.cluster.node(node).named.iter().count();
    nodes.sort_by_key(|&node| extras(node));
    nodes.sort_by(|&a, &b| {
        let (a, b) = (problem.cluster.node(a), problem.cluster.node(b));
        b.memory.cmp(&a.memory).then(b.speed.total_cmp(&a.speed))
    });
    nodes
}
