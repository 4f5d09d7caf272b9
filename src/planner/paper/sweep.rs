//! DagHetPart: its four steps for every number of parts k', of which the best result is kept.

use std::sync::Mutex;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use rayon::prelude::*;

use super::block_graph::BlockGraph;
use super::nodes::nodes_by_memory;
use super::{assignment, merging, swapping};
use crate::model::NodeId;
use crate::planner::partition::partition;
use crate::planner::quotient::Blocks;
use crate::planner::{Control, PlanError, Problem};

/// The largest k'. Steps 3 and 4 are at least quadratic in it.
const MOST_PARTS: usize = 1024;
/// How many values of k' are tried: as many as keep their number times the workflow's tasks and
/// edges within `SWEEP_SIZE`, inside these bounds.
const TRIALS: (usize, usize) = (6, 64);
const SWEEP_SIZE: usize = 16_000_000;

pub fn daghetpart(problem: &Problem, seed: u64, control: &Control) -> Result<Blocks, PlanError> {
    let (nodes, dag) = (nodes_by_memory(problem), problem.dag());
    let trials = (SWEEP_SIZE / (dag.task_count() + dag.edge_count())).clamp(TRIALS.0, TRIALS.1);
    let counts = part_counts(nodes.len().min(dag.task_count()).min(MOST_PARTS), trials);
    let best = Mutex::new(None::<((f64, usize), Blocks)>);
    let best_so_far = || best.lock().expect("no thread panics while it holds the lock");
    let done = AtomicUsize::new(0);
    control.report("partitioning", 0.0);

    let try_count = |&count: &usize| {
        if best_so_far().is_some() && control.should_stop() {
            return None;
        }
        let outcome = four_steps(problem, &nodes, count, seed, control).map(|graph| {
            let (rank, mut best) = ((graph.makespan(), count), best_so_far());
            if best.as_ref().is_none_or(|(least, _)| rank < *least) {
                *best = Some((rank, graph.into_blocks()));
            }
        });
        control
            .report("partitioning", (done.fetch_add(1, Relaxed) + 1) as f64 / counts.len() as f64);
        outcome.err()
    };
    let mut failures: Vec<_> = counts.par_iter().with_max_len(1).filter_map(try_count).collect();
    control.proceed()?;
    let best = best_so_far().take();
    best.map(|(_, blocks)| blocks).ok_or_else(|| failures.swap_remove(0))
}

/// All of `1..=most` if `trials` allows, or else that many, spread geometrically.
pub fn part_counts(most: usize, trials: usize) -> Vec<usize> {
    let mut counts = vec![1];
    let mut count = 1;
    for left in (1..trials.min(most)).rev() {
        let factor = (most as f64 / count as f64).powf(1.0 / left as f64);
        count = ((count as f64 * factor).round() as usize).clamp(count + 1, most + 1 - left);
        counts.push(count);
    }
    counts
}

fn four_steps<'a>(
    problem: &'a Problem<'a>,
    nodes: &[NodeId],
    count: usize,
    seed: u64,
    control: &Control,
) -> Result<BlockGraph<'a>, PlanError> {
    control.proceed()?;
    let tasks: Vec<_> = problem.dag().tasks().collect();
    let parts = partition(problem.workflow, &tasks, count, seed, control)?;
    let assigned = assignment::biggest_assign(problem, &parts, nodes, seed, control)?;
    let mut graph = BlockGraph::new(problem, assigned);
    merging::merge_unassigned(&mut graph, nodes, control)?;
    swapping::swap_until_best(&mut graph, control);
    swapping::move_to_idle(&mut graph, nodes, control);
    Ok(graph)
}
