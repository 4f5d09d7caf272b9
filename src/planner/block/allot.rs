//! Shares the nodes out among the stages.

use std::cmp::Reverse;

use rand::RngExt;
use rand_pcg::Pcg64Mcg;

use super::estimate::{Estimate, Estimator, HOPELESS, StageSummary};
use super::pieces::Pieces;
use crate::model::{Cluster, NodeId};
use crate::planner::Problem;

#[derive(Clone)]
pub struct Allotment {
    /// By stage, fastest first.
    pub nodes: Vec<Vec<NodeId>>,
    pub estimates: Vec<Estimate>,
    pub makespan: f64,
}

/// Anneals `from`, or a first guess, for `budget` steps. Fails if some stage's nodes cannot run it.
pub fn allot(
    problem: &Problem,
    pieces: &Pieces,
    from: Option<&Allotment>,
    budget: u64,
    rng: &mut Pcg64Mcg,
) -> Option<Allotment> {
    let stages = pieces.stage_count;
    let estimator = &mut Estimator::new(problem, pieces);
    let mut current = from.cloned().or_else(|| Allotment::guess(problem, &estimator.summaries))?;
    current.settle(estimator);
    current.settle(estimator);
    let mut best = current.clone();
    let mut trial = [Vec::new(), Vec::new()];
    let begin = estimator.steps;
    while stages > 1 && estimator.steps - begin < budget {
        let first = rng.random_range(0..stages);
        let pair = [first, (first + rng.random_range(1..stages)) % stages];
        trial
            .iter_mut()
            .zip(pair)
            .for_each(|(nodes, stage)| nodes.clone_from(&current.nodes[stage]));
        trade(problem.cluster, &mut trial, rng);
        estimator.steps += 60;

        let estimates =
            [0, 1].map(|side| estimator.estimate(pair[side], &trial[side], &current.estimates));
        let loss: f64 = (0..2)
            .map(|side| estimates[side].seconds - current.estimates[pair[side]].seconds)
            .sum();
        let cooling = (1.0 - (estimator.steps - begin) as f64 / budget as f64).powi(2);
        if loss <= 0.01 * best.makespan.min(HOPELESS * 1e-6) * cooling * rng.random::<f64>() {
            for (side, stage) in pair.into_iter().enumerate() {
                std::mem::swap(&mut current.nodes[stage], &mut trial[side]);
                current.estimates[stage] = estimates[side];
            }
            if loss < 0.0 && current.settle(estimator) < best.makespan {
                best.clone_from(&current);
            }
        }
    }
    (best.makespan < HOPELESS).then_some(best)
}

/// Hands one node from the first side to the second, and up to two back. Neither is left empty.
fn trade(cluster: &Cluster, [giver, taker]: &mut [Vec<NodeId>; 2], rng: &mut Pcg64Mcg) {
    let insert = |nodes: &mut Vec<NodeId>, node: NodeId| {
        nodes.insert(
            nodes.partition_point(|&other| cluster.node(other).speed > cluster.node(node).speed),
            node,
        );
    };
    let given = giver.remove(rng.random_range(0..giver.len()));
    for _ in 0..rng.random_range(usize::from(giver.is_empty())..=2).min(taker.len()) {
        insert(giver, taker.remove(rng.random_range(0..taker.len())));
    }
    insert(taker, given);
}

impl Allotment {
    /// Each stage gets a node for its hungriest piece. Then each node goes where it saves the most,
    /// which for divisible work makes a stage's speed grow with the square root of its work.
    fn guess(problem: &Problem, summaries: &[StageSummary]) -> Option<Self> {
        let speed_of = |node: NodeId| problem.cluster.node(node).speed;
        let mut free: Vec<_> = problem.cluster.nodes().indices().collect();
        free.sort_by(|&a, &b| speed_of(b).total_cmp(&speed_of(a)));
        let speed_per_root = free.iter().map(|&node| speed_of(node)).sum::<f64>()
            / summaries.iter().map(|summary| summary.work.sqrt()).sum::<f64>();
        let mut stages: Vec<_> = (0..summaries.len()).collect();
        stages.sort_by_key(|&stage| Reverse(summaries[stage].awkward[0].peak));

        let (mut nodes, mut speed) = (vec![Vec::new(); stages.len()], vec![0.0; stages.len()]);
        for &stage in &stages {
            let mismatch = |index: &usize| {
                (speed_of(free[*index]) / (speed_per_root * summaries[stage].work.sqrt()))
                    .ln()
                    .abs()
            };
            // From the slow end, so that of equals the one listed last is spent.
            let fitting = (0..free.len())
                .rev()
                .filter(|&index| summaries[stage].awkward[0].fits(problem, free[index]));
            let node = free.remove(fitting.min_by(|a, b| mismatch(a).total_cmp(&mismatch(b)))?);
            speed[stage] = speed_of(node);
            nodes[stage].push(node);
        }
        for node in free {
            let saving = |stage: usize| match nodes[stage].len() < summaries[stage].pieces {
                true => {
                    summaries[stage].work
                        * (speed[stage].recip() - (speed[stage] + speed_of(node)).recip())
                }
                false => 0.0,
            };
            let stage = stages.iter().copied().max_by(|&a, &b| saving(a).total_cmp(&saving(b)))?;
            speed[stage] += speed_of(node);
            nodes[stage].push(node);
        }
        nodes
            .iter_mut()
            .for_each(|nodes| nodes.sort_by(|&a, &b| speed_of(b).total_cmp(&speed_of(a))));
        Some(Self {
            nodes,
            estimates: vec![Estimate { seconds: 0.0, top_share: 1.0 }; stages.len()],
            makespan: 0.0,
        })
    }

    /// Estimates every stage again, since each depends on its neighbours.
    fn settle(&mut self, estimator: &mut Estimator) -> f64 {
        for (stage, nodes) in self.nodes.iter().enumerate() {
            self.estimates[stage] = estimator.estimate(stage, nodes, &self.estimates);
        }
        self.makespan = estimator.total(&self.estimates);
        self.makespan
    }
}
