//! Finds promising blocks to refine: stages, then nodes for each stage, then pieces for each node.

use std::hash::BuildHasher;

use rand::RngExt;
use rand_pcg::Pcg64Mcg;
use rustc_hash::{FxBuildHasher, FxHashSet};

use super::allot::{Allotment, allot};
use super::candidate::Candidate;
use super::deal::deal;
use super::growth::{Growth, Limits};
use super::levels::Levels;
use super::pieces::{Pieces, Stages};
use super::refine::Refiner;
use crate::model::TaskId;
use crate::planner::direction::Direction;
use crate::planner::{Control, Problem};

/// How many candidates are wanted, and how many sketches are kept in case some cannot be dealt.
const CANDIDATES: usize = 3;
const SKETCHES: usize = 8;
/// Proposing stages, and then finding their pieces, each in steps per task and edge.
const STAGING_STEPS: u64 = 12;

/// Valid candidates, for about `budget` steps.
pub fn search(
    problem: &Problem,
    control: &Control,
    order: &[TaskId],
    direction: Direction,
    budget: u64,
    rng: &mut Pcg64Mcg,
) -> Vec<Candidate> {
    let allot_budget = (budget / 40).clamp(60_000, 2_000_000);
    let size = (problem.dag().task_count() + problem.dag().edge_count()) as u64;
    let proposer = Proposer::new(problem, direction);
    let mut sketches: Vec<(Pieces, Allotment)> = Vec::new();
    let (mut tried, mut steps) = (FxHashSet::default(), 0);
    for turn in 0.. {
        let may_rest = !sketches.is_empty() || turn >= 2 * proposer.cut_sets.len();
        if control.proceed().is_err() || (may_rest && (steps >= budget || control.should_stop())) {
            break;
        }
        let stages = proposer.propose(turn, rng);
        steps += size * STAGING_STEPS + 2000;
        let has_too_many =
            stages.iter().any(|&stage| stage as usize >= problem.cluster.nodes().len());
        if has_too_many || !tried.insert(FxBuildHasher.hash_one(&stages.raw)) {
            continue;
        }
        steps += size * STAGING_STEPS + allot_budget;
        let pieces = Pieces::new(problem, &stages, order);
        if let Some(allotment) = allot(problem, &pieces, None, allot_budget, rng) {
            sketches.insert(
                sketches.partition_point(|other| other.1.makespan <= allotment.makespan),
                (pieces, allotment),
            );
            sketches.truncate(SKETCHES);
        }
    }

    let mut judge = Refiner::new(problem, control);
    let mut candidates = Vec::new();
    for (pieces, first_look) in sketches {
        if candidates.len() == CANDIDATES || (!candidates.is_empty() && control.should_stop()) {
            break;
        }
        let second_look = allot(problem, &pieces, Some(&first_look), 3 * allot_budget, rng);
        let blocks = second_look
            .iter()
            .chain([&first_look])
            .find_map(|allotment| deal(problem, &pieces, allotment, order));
        candidates.extend(blocks.and_then(|blocks| judge.assess(blocks)));
    }
    candidates
}

/// Whether even the largest node cannot hold a fair share of all edges beside the hungriest task.
pub fn is_cramped(problem: &Problem) -> bool {
    let (dag, nodes) = (problem.dag(), problem.cluster.nodes());
    let edges = problem.workflow.footprint(dag.edges().map(|edge| edge.bytes).sum());
    let hungriest = dag.tasks().map(|task| problem.need(task)).max().unwrap_or(0);
    nodes.iter().all(|node| node.memory < hungriest + edges / nodes.len() as u64)
}

/// Takes turns between cutting levels and growing pieces.
struct Proposer<'a> {
    levels: Levels,
    growth: Growth<'a>,
    cut_sets: Vec<Vec<usize>>,
    is_cramped: bool,
}

impl<'a> Proposer<'a> {
    fn new(problem: &'a Problem<'a>, direction: Direction) -> Self {
        let levels = Levels::new(problem, direction);
        let work: f64 = problem.workflow.tasks().iter().map(|task| task.work).sum();
        // The rent at which one divisible stage would just want every node.
        let fair_rent = work.max(1e-9) / (problem.cluster.nodes().len() as f64).powi(2);
        let mut cut_sets = Vec::from(
            [4.0, 16.0, 1.0, 64.0, 256.0, 1024.0, 1e9]
                .map(|scale| levels.cheapest_cuts(fair_rent * scale)),
        );
        cut_sets.push((0..levels.band_count()).collect());
        let mut seen = FxHashSet::default();
        cut_sets.retain(|cuts| seen.insert(cuts.clone()));
        Self {
            levels,
            growth: Growth::new(problem, direction),
            cut_sets,
            is_cramped: is_cramped(problem),
        }
    }

    fn propose(&self, turn: usize, rng: &mut Pcg64Mcg) -> Stages {
        match self.cut_sets.get(turn / 2).filter(|_| turn.is_multiple_of(2)) {
            Some(cuts) => self.levels.stages(cuts),
            None if turn.is_multiple_of(4) => self.levels.stages(&self.with_one_cut_toggled(rng)),
            None => {
                let by_speed = rng.random_bool(0.4);
                let coarse = self.is_cramped && rng.random_bool(0.7);
                let mut between = |low: f64, high: f64| low * (high / low).powf(rng.random());
                self.growth.stages(Limits {
                    size: if coarse { between(1.5, 14.0) } else { between(0.2, 5.0) },
                    by_speed,
                    later: between(0.15, 2.0),
                    fan_out: between(0.05, 4.0),
                    least: if coarse { between(0.02, 0.5) } else { 0.0 },
                })
            }
        }
    }

    fn with_one_cut_toggled(&self, rng: &mut Pcg64Mcg) -> Vec<usize> {
        let mut cuts = self.cut_sets[rng.random_range(0..self.cut_sets.len())].clone();
        let band = rng.random_range(0..self.levels.band_count());
        match cuts.binary_search(&band) {
            Ok(0) => {}
            Ok(index) => _ = cuts.remove(index),
            Err(index) => cuts.insert(index, band),
        }
        cuts
    }
}
