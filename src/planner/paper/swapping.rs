//! Step 4: blocks swap nodes, and critical blocks move to faster idle nodes.

use super::block_graph::{BlockGraph, BlockId};
use crate::model::NodeId;
use crate::planner::Control;

/// How many blocks and links the search for swaps may visit. It binds from about 100 blocks on.
const SWAP_STEPS: usize = 100_000_000;

/// Makes the best swap until none shortens the makespan.
pub fn swap_until_best(graph: &mut BlockGraph, control: &Control) {
    let size: usize = graph.order.iter().map(|&block| 1 + graph.children[block].len()).sum();
    let mut trials_left = SWAP_STEPS / size;
    while let Some((a, b)) = best_swap(graph, &mut trials_left, control) {
        graph.node.swap(a, b);
    }
}

fn best_swap(
    graph: &mut BlockGraph,
    trials_left: &mut usize,
    control: &Control,
) -> Option<(BlockId, BlockId)> {
    let (mut best, mut least) = (None, graph.makespan());
    // A swap that leaves the critical path alone cannot shorten it.
    let mut others = graph.order.clone();
    for critical in graph.critical_path(&graph.bottom_weights(&[])) {
        if *trials_left == 0 || control.should_stop() {
            break;
        }
        others.retain(|&other| other != critical);
        for &other in &others {
            if is_worth_trying(graph, critical, other) {
                *trials_left = trials_left.saturating_sub(1);
                graph.node.swap(critical, other);
                let makespan = graph.makespan();
                graph.node.swap(critical, other);
                if makespan < least {
                    (best, least) = (Some((critical, other)), makespan);
                }
            }
        }
    }
    best
}

/// Whether each block fits the other's node, and the swap could change any time.
fn is_worth_trying(graph: &BlockGraph, a: BlockId, b: BlockId) -> bool {
    let (Some(of_a), Some(of_b)) = (graph.node[a], graph.node[b]) else { return false };
    let (problem, cluster) = (graph.problem, graph.problem.cluster);
    let are_alike = cluster.node(of_a).speed == cluster.node(of_b).speed
        && cluster.link_bandwidth(of_a) == cluster.link_bandwidth(of_b)
        && cluster.network().cross_zone_bandwidth.is_none();
    !are_alike && graph.blocks[a].fits(problem, of_b) && graph.blocks[b].fits(problem, of_a)
}

/// Offers each block that is or becomes critical the fastest idle node that holds it, once.
pub fn move_to_idle(graph: &mut BlockGraph, nodes: &[NodeId], control: &Control) {
    let problem = graph.problem;
    let speed = |node: NodeId| problem.cluster.node(node).speed;
    let mut idle = graph.idle(nodes);
    let mut was_offered = graph.per_block(false);
    while !idle.is_empty() {
        let path = graph.critical_path(&graph.bottom_weights(&[]));
        let Some(block) = path.into_iter().find(|&block| !was_offered[block]) else { return };
        let Some(home) = graph.node[block].filter(|_| !control.should_stop()) else { return };
        was_offered[block] = true;
        let is_better = |&slot: &usize| {
            speed(idle[slot]) > speed(home) && graph.blocks[block].fits(problem, idle[slot])
        };
        // Of equally fast nodes this takes the last, which is mostly the smallest.
        let slots = (0..idle.len()).filter(is_better);
        if let Some(slot) = slots.max_by(|&a, &b| speed(idle[a]).total_cmp(&speed(idle[b]))) {
            let before = graph.makespan();
            graph.node[block] = Some(idle[slot]);
            // A faster node may have a slower link.
            if graph.makespan() <= before {
                idle[slot] = home;
            } else {
                graph.node[block] = Some(home);
            }
        }
    }
}
