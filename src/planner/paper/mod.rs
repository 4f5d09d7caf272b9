//! DagHetMem and DagHetPart, by Kulagina, Meyerhenke and Benoit (ICPP 2024).
//!
//! DagHetPart's [`sweep`] partitions the workflow (step 1), then runs [`assignment`] (2),
//! [`merging`] (3) and [`swapping`] (4). `docs/paper.md` lists every choice the paper leaves open.

mod assignment;
mod baseline;
mod block;
mod block_graph;
mod merging;
mod swapping;
mod sweep;
#[cfg(test)]
mod tests;

use fixedbitset::FixedBitSet;

pub use baseline::daghetmem;
pub use sweep::daghetpart;

use super::Problem;
use crate::model::NodeId;

const ADVICE: &str = "try the algorithm auto, the task model, or more or larger nodes";

/// The nodes that admit some task: most memory first and, among equals, fastest first.
fn nodes_by_memory(problem: &Problem) -> Vec<NodeId> {
    let mut open = FixedBitSet::new();
    problem.dag().tasks().for_each(|task| open.union_with(problem.eligible(task)));
    let mut nodes: Vec<_> = open.ones().map(NodeId::new).collect();
    nodes.sort_by(|&a, &b| {
        let (a, b) = (problem.cluster.node(a), problem.cluster.node(b));
        b.memory.cmp(&a.memory).then(b.speed.total_cmp(&a.speed))
    });
    nodes
}
