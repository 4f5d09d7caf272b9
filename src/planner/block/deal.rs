//! Deals each stage's pieces to its nodes.

use std::cmp::Reverse;

use super::allot::Allotment;
use super::estimate::typical_seconds_per_byte;
use super::pieces::{Piece, Pieces};
use crate::model::{NodeId, TaskId};
use crate::planner::Problem;
use crate::planner::quotient::Blocks;

/// The pieces on one node.
#[derive(Clone, Default)]
struct Bin {
    seconds: f64,
    residue: u64,
    /// Scratch and residue of each piece, in running order: the most scratch first.
    pieces: Vec<(u64, u64)>,
}

impl Bin {
    /// A piece runs on top of the residues of all before it, and leaves its own under all after it.
    fn has_room(&self, piece: &Piece, memory: u64) -> bool {
        let most_scratch = self.pieces.first().map_or(0, |first| first.0).max(piece.scratch());
        let mut beneath = self.residue + piece.residue;
        for &(scratch, residue) in
            self.pieces.iter().rev().take_while(|other| other.0 < piece.scratch())
        {
            if beneath + most_scratch <= memory || beneath + scratch > memory {
                return beneath + scratch <= memory;
            }
            beneath -= residue;
        }
        beneath + piece.scratch() <= memory
    }

    fn take(&mut self, piece: &Piece) {
        let place = self.pieces.partition_point(|other| other.0 >= piece.scratch());
        self.pieces.insert(place, (piece.scratch(), piece.residue));
        self.residue += piece.residue;
    }
}

/// Each piece goes where it ends first. Those with the fewest nodes to choose from go first, and
/// among them the largest. Fails if one finds every node of its stage full.
pub fn deal(
    problem: &Problem,
    pieces: &Pieces,
    allotment: &Allotment,
    order: &[TaskId],
) -> Option<Blocks> {
    let cluster = problem.cluster;
    let seconds_per_byte = typical_seconds_per_byte(problem);
    let mut queue: Vec<_> = (0..pieces.list.len()).collect();
    queue.sort_by_cached_key(|&index| {
        let piece = &pieces.list[index];
        let nodes = &allotment.nodes[piece.stage];
        let choices = nodes
            .iter()
            .step_by(nodes.len().div_ceil(36))
            .filter(|&&node| piece.fits(problem, node))
            .count();
        (choices, Reverse(piece.work.to_bits()))
    });
    let mut bins = cluster.per_node(Bin::default());
    let mut node_of_piece = vec![NodeId::new(0); pieces.list.len()];
    for index in queue {
        let piece = &pieces.list[index];
        let share = |stage: usize| {
            allotment.estimates.get(stage).map_or(0.0, |estimate| estimate.top_share)
        };
        let bytes = piece.received as f64 * share(piece.stage.wrapping_sub(1))
            + piece.sent as f64 * share(piece.stage + 1);
        let (mut soonest, mut best) = (f64::INFINITY, None);
        for &node in &allotment.nodes[piece.stage] {
            let end = bins[node].seconds + cluster.node(node).runtime(piece.work);
            if end < soonest
                && piece.fits(problem, node)
                && bins[node].has_room(piece, cluster.node(node).memory)
            {
                (soonest, best) = (end, Some(node));
            }
        }
        let node = best?;
        bins[node].take(piece);
        bins[node].seconds = soonest + bytes * seconds_per_byte;
        node_of_piece[index] = node;
    }
    let node = pieces.of_task.iter().map(|&piece| node_of_piece[piece as usize]).collect();
    Some(Blocks { node, order: pieces.running_order(order) })
}
