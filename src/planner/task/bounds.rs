//! For the task in hand, the lowest score that each node could give.
//!
//! On thousands of nodes these scans are most of a pass, so they are written for vector instructions.

use fixedbitset::FixedBitSet;

use crate::model::{NodeId, PerNode};
use crate::planner::projection::{CORES, MEMORY, Projection};

/// So many bounds are compared without a branch.
const CHUNK: usize = 8;

pub struct Bounds {
    pub scores: PerNode<f64>,
    /// Floats, since not every processor can compare integers in vectors. Rounding rules no node out.
    memory: Vec<f64>,
    cores: Vec<f64>,
}

impl Bounds {
    pub fn new(projection: &Projection) -> Self {
        let column = |column: usize| projection.capacities().map(move |row| row[column] as f64);
        Self {
            scores: projection.capacities().map(|_| 0.0).collect(),
            memory: column(MEMORY).collect(),
            cores: column(CORES).collect(),
        }
    }

    pub fn rule_out_smaller_than(&mut self, demand: &[i64]) {
        let (memory, cores) = (demand[MEMORY] as f64, demand[CORES] as f64);
        let sizes = self.memory.iter().zip(&self.cores);
        for (score, (&has_memory, &has_cores)) in self.scores.iter_mut().zip(sizes) {
            *score +=
                if (has_memory >= memory) & (has_cores >= cores) { 0.0 } else { f64::INFINITY };
        }
    }

    /// The first of the `eligible` nodes with the lowest finite bound.
    pub fn lowest(&self, eligible: &FixedBitSet) -> Option<NodeId> {
        let (mut lowest, mut found) = (f64::INFINITY, None);
        for (first, chunk) in (0..).step_by(CHUNK).zip(self.scores.raw.chunks(CHUNK)) {
            if chunk.as_array().is_none_or(|chunk| any_below(chunk, lowest)) {
                for (node, &score) in (first..).zip(chunk) {
                    if score < lowest && eligible.contains(node) {
                        (lowest, found) = (score, Some(node));
                    }
                }
            }
        }
        found.map(NodeId::new)
    }

    /// The first node from `first` on whose bound is below `limit`.
    #[inline]
    pub fn next_below(&self, first: usize, limit: f64) -> Option<NodeId> {
        let chunks = self.scores.raw[first..].as_chunks().0.iter();
        let near = first + CHUNK * chunks.take_while(|chunk| !any_below(chunk, limit)).count();
        let skipped = self.scores.raw[near..].iter().position(|&score| score < limit)?;
        Some(NodeId::new(near + skipped))
    }
}

#[inline]
fn any_below(scores: &[f64; CHUNK], limit: f64) -> bool {
    scores.iter().fold(false, |any, &score| any | (score < limit))
}

#[cfg(test)]
mod tests {
    use rand::RngExt;

    use super::*;
    use crate::planner::testing::rng;

    #[test]
    fn chunks_find_what_a_plain_scan_does() {
        let rng = &mut rng(1);
        for count in (0..40).cycle().take(400) {
            let mut draw = || (0..count).map(|_| f64::from(rng.random_range(0..9))).collect();
            let (scores, memory, cores): (Vec<_>, Vec<_>, Vec<_>) = (draw(), draw(), draw());
            let fitting = (0..count).filter(|&node| memory[node] >= 2.0 && cores[node] >= 2.0);
            let fitting: Vec<_> = fitting.collect();
            let mut bounds = Bounds { scores: scores.clone().into(), memory, cores };
            bounds.rule_out_smaller_than(&[2, 2]);

            let eligible: FixedBitSet = (0..count).filter(|_| rng.random_bool(0.8)).collect();
            let allowed = fitting.iter().filter(|&&node| eligible.contains(node));
            let lowest = allowed.min_by(|&&a, &&b| scores[a].total_cmp(&scores[b]));
            assert_eq!(bounds.lowest(&eligible), lowest.copied().map(NodeId::new));
            for first in 0..=count {
                let next = fitting.iter().find(|&&node| node >= first && scores[node] < 1.0);
                assert_eq!(bounds.next_below(first, 1.0), next.copied().map(NodeId::new));
            }
        }
    }
}
