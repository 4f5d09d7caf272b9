//! How long a stage would take on some nodes, without dealing its pieces.
//!
//! The large pieces are placed one by one; all together are also poured over the nodes like a
//! fluid. The stage takes as long as the slower of the two.

use super::pieces::{Piece, Pieces};
use crate::model::{Cores, NodeId};
use crate::planner::Problem;

/// Sizes of node are told apart in at most this many classes.
const CLASSES: usize = 6;
/// The most pieces of a stage that are placed one by one.
const MAX_LARGE: usize = 32;
/// The most pieces with constraints that are checked against a stage's nodes.
const MAX_PICKY: usize = 16;
/// The estimate for a stage that its nodes cannot run, times what they lack.
pub const HOPELESS: f64 = 1e30;

#[derive(Debug, Clone, Copy)]
pub struct Estimate {
    /// With the transfers on either side.
    pub seconds: f64,
    /// The share of the stage's data that its busiest node handles.
    pub top_share: f64,
}

/// What the estimate knows of one stage.
#[derive(Default)]
pub struct StageSummary<'p> {
    pub pieces: usize,
    pub work: f64,
    /// By class, the share of the work that no smaller class can take.
    share_needing: [f64; CLASSES],
    /// Pieces that must each find a node: first the hungriest, then some with constraints.
    pub awkward: Vec<&'p Piece>,
    large: Vec<&'p Piece>,
    residue: f64,
    /// What a modest piece needs beyond its residue, and so what a full node must keep free.
    scratch: f64,
    sent: f64,
}

pub struct Estimator<'p> {
    problem: &'p Problem<'p>,
    class: Vec<usize>,
    pub summaries: Vec<StageSummary<'p>>,
    seconds_per_byte: f64,
    /// Per node of the stage in hand: seconds per unit of work, share per second, and room as a share.
    hosts: Vec<(f64, f64, f64)>,
    loads: Vec<f64>,
    pub steps: u64,
}

impl<'p> Estimator<'p> {
    pub fn new(problem: &'p Problem<'p>, pieces: &'p Pieces) -> Self {
        let nodes = problem.cluster.nodes();
        let mut sizes: Vec<_> = nodes.iter().map(|node| node.memory).collect();
        sizes.sort_unstable();
        sizes.dedup();
        let sizes: Vec<_> = sizes.iter().copied().step_by(sizes.len().div_ceil(CLASSES)).collect();
        let class = nodes
            .iter()
            .map(|node| sizes.partition_point(|&size| size <= node.memory) - 1)
            .collect();
        let seconds_per_byte = typical_seconds_per_byte(problem);

        let mut by_stage = vec![Vec::new(); pieces.stage_count];
        pieces.list.iter().for_each(|piece| by_stage[piece.stage].push(piece));
        let summaries = by_stage
            .iter()
            .map(|pieces| StageSummary::new(problem, pieces, &sizes, seconds_per_byte))
            .collect();
        let steps = 20 * pieces.list.len() as u64;
        Self {
            problem,
            class,
            summaries,
            seconds_per_byte,
            hosts: Vec::new(),
            loads: Vec::new(),
            steps,
        }
    }

    /// The makespan, if stages follow each other.
    pub fn total(&self, estimates: &[Estimate]) -> f64 {
        let pairs = estimates.windows(2).zip(&self.summaries);
        let counted_twice: f64 =
            pairs.map(|(pair, summary)| summary.sent * pair[0].top_share * pair[1].top_share).sum();
        estimates.iter().map(|estimate| estimate.seconds).sum::<f64>()
            - counted_twice * self.seconds_per_byte
    }

    /// `nodes` come fastest first; `all` gives the neighbouring stages' shares.
    pub fn estimate(&mut self, stage: usize, nodes: &[NodeId], all: &[Estimate]) -> Estimate {
        let (problem, summary) = (self.problem, &self.summaries[stage]);
        self.steps += 30 + 12 * nodes.len() as u64;
        let homeless = summary
            .awkward
            .iter()
            .filter(|piece| !nodes.iter().any(|&node| piece.fits(problem, node)))
            .count();
        if homeless > 0 {
            return Estimate { seconds: HOPELESS * 4.0 * homeless as f64, top_share: 1.0 };
        }
        // Transfers between different pairs of nodes overlap, so only the busiest neighbour counts.
        let [per_received, per_sent] = [stage.wrapping_sub(1), stage + 1].map(|other| {
            all.get(other).map_or(0.0, |other| other.top_share) * self.seconds_per_byte
        });
        let received = self.summaries.get(stage.wrapping_sub(1)).map_or(0.0, |before| before.sent);
        let transfer = received * per_received + summary.sent * per_sent;
        self.hosts.clear();
        self.hosts.extend(nodes.iter().map(|&node| {
            let node = problem.cluster.node(node);
            let room = if summary.residue > 0.0 {
                (node.memory as f64 - summary.scratch).max(0.0) / summary.residue
            } else {
                1.0
            };
            (node.runtime(1.0), node.speed / (summary.work + transfer * node.speed), room)
        }));
        let room: f64 = self.hosts.iter().map(|host| host.2).sum();
        if room < 1.0 && summary.pieces > 1 {
            return Estimate { seconds: HOPELESS * (2.0 - room), top_share: 1.0 };
        }
        let top_rate = self.hosts[0].1;
        // Small pieces never divide quite evenly either.
        let unevenness = if nodes.len() > 1 && summary.pieces > summary.large.len() {
            0.2 / summary.pieces as f64 / top_rate
        } else {
            0.0
        };
        let seconds = (self.pour(stage, nodes) + unevenness).max(self.place_large(
            stage,
            nodes,
            per_received,
            per_sent,
        ));
        Estimate { seconds, top_share: (seconds * top_rate).clamp(1.0 / nodes.len() as f64, 1.0) }
    }

    fn pour(&self, stage: usize, nodes: &[NodeId]) -> f64 {
        let mut rates = [0.0; CLASSES];
        nodes
            .iter()
            .zip(&self.hosts)
            .for_each(|(node, host)| rates[self.class[node.index()]] += host.1);
        let (mut seconds, mut large_enough) = (0.0_f64, 0.0);
        for (rate, &share) in rates.iter().zip(&self.summaries[stage].share_needing).rev() {
            large_enough += rate;
            if share > 0.0 {
                seconds = seconds.max(share / large_enough);
            }
        }
        // Nodes whose memory fills up drop out, and leave more to the others.
        for _ in 0..3 {
            let (mut full, mut open) = (0.0, 0.0);
            for &(_, rate, room) in &self.hosts {
                if seconds * rate > room { full += room } else { open += rate }
            }
            if full == 0.0 || open == 0.0 {
                break;
            }
            seconds = seconds.max((1.0 - full) / open);
        }
        seconds
    }

    fn place_large(
        &mut self,
        stage: usize,
        nodes: &[NodeId],
        per_received: f64,
        per_sent: f64,
    ) -> f64 {
        self.loads.clear();
        self.loads.resize(nodes.len(), 0.0);
        let mut longest = 0.0_f64;
        for piece in &self.summaries[stage].large {
            let (mut soonest, mut best) = (HOPELESS, 0);
            for (index, (load, host)) in self.loads.iter().zip(&self.hosts).enumerate() {
                let own = piece.work * host.0;
                self.steps += 4;
                if own >= soonest {
                    break;
                } else if load + own < soonest && piece.fits(self.problem, nodes[index]) {
                    (soonest, best) = (load + own, index);
                }
            }
            self.loads[best] =
                soonest + piece.received as f64 * per_received + piece.sent as f64 * per_sent;
            longest = longest.max(self.loads[best]);
        }
        longest
    }
}

impl<'p> StageSummary<'p> {
    fn new(problem: &Problem, pieces: &[&'p Piece], sizes: &[u64], seconds_per_byte: f64) -> Self {
        let nodes = problem.cluster.nodes();
        let mut summary = Self { pieces: pieces.len(), work: 1e-9, ..Self::default() };
        for piece in pieces {
            summary.share_needing
                [sizes.partition_point(|&size| size < piece.peak).min(sizes.len() - 1)] +=
                piece.work;
            summary.work += piece.work;
            summary.residue += piece.residue as f64;
            summary.scratch += 0.25 * (piece.peak - piece.residue) as f64 / pieces.len() as f64;
            summary.sent += piece.sent as f64;
        }
        let mut needing = 0.0;
        for share in summary.share_needing.iter_mut().rev() {
            needing += *share / summary.work;
            *share = needing;
        }
        summary.share_needing[0] = 1.0;

        let fewest_cores = nodes.iter().map(|node| node.cores).min().unwrap_or(Cores::ZERO);
        summary.awkward.extend(pieces.iter().max_by_key(|piece| piece.peak));
        summary.awkward.extend(
            pieces.iter().filter(|piece| piece.is_picky(problem, fewest_cores)).take(MAX_PICKY),
        );

        let best_pace = nodes.iter().map(|node| node.runtime(1.0)).fold(f64::INFINITY, f64::min);
        let size = |piece: &Piece| {
            piece.work * best_pace + 0.2 * (piece.received + piece.sent) as f64 * seconds_per_byte
        };
        let small = pieces.iter().map(|piece| size(piece)).sum::<f64>() / (2 * nodes.len()) as f64;
        summary.large.extend(pieces.iter().filter(|piece| size(piece) > small));
        summary.large.sort_by(|a, b| size(b).total_cmp(&size(a)));
        summary.large.truncate(MAX_LARGE);
        summary
    }
}

/// Between two nodes taken at random, roughly.
pub fn typical_seconds_per_byte(problem: &Problem) -> f64 {
    let count = problem.cluster.nodes().len();
    let pace = |node: usize| {
        problem
            .cluster
            .bandwidth(NodeId::new(node), NodeId::new((7 * node + count / 2) % count))
            .recip()
    };
    (0..count).map(pace).sum::<f64>() / count as f64
}
