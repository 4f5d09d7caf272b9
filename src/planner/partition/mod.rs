//! Acyclic partitioning for least edge cut, in the role of dagP (Herrmann, Özkaya, Uçar, Kaya and
//! Çatalyürek).
//!
//! Parts come from recursive bisection. Each bisection is multilevel: [`coarsening`] shrinks the
//! graph, several [`initial`] cuts compete on the smallest version, and [`refinement`] improves
//! the winner on every level on the way back.

mod bisection;
mod coarsening;
mod graph;
mod initial;
mod refinement;
#[cfg(test)]
mod tests;

use rand::SeedableRng;
use rand_pcg::Pcg64Mcg;

use bisection::{Balance, Bisection};
pub use graph::induced;
use graph::{Graph, Orientation};

use super::{Control, PlanError};
use crate::model::{TaskId, Workflow};

/// The share by which a part's work may exceed the average, where the tasks' sizes allow.
const IMBALANCE: f64 = 0.03;
/// Random starts in each orientation. A graph that coarsening shrank less gets fewer.
const MOST_STARTS: usize = 4;

/// Splits `tasks` into at most `count` parts of similar work, with few bytes between them.
///
/// No part is empty, edges lead only to later parts, and two or more tasks are always split if
/// `count` is at least two.
pub fn partition(
    workflow: &Workflow,
    tasks: &[TaskId],
    count: usize,
    seed: u64,
    control: &Control,
) -> Result<Vec<Vec<TaskId>>, PlanError> {
    let rng = &mut Pcg64Mcg::seed_from_u64(seed);
    let whole = Graph::of_tasks(workflow, tasks);
    let part_limit = (1.0 + IMBALANCE) * whole.total_weight / count as f64;
    let mut parts = Vec::new();
    // A piece has a graph unless it is a finished part.
    let mut pieces = vec![(tasks.to_vec(), count, Some(whole))];
    while let Some((tasks, count, graph)) = pieces.pop() {
        control.proceed()?;
        let Some(graph) = graph.filter(|graph| count > 1 && graph.size() > 1) else {
            parts.push(tasks);
            continue;
        };
        let (upper, lower) = (count / 2, count.div_ceil(2));
        let balance = Balance::new(graph.total_weight, upper, lower, part_limit);
        let is_upper = bisect(&graph, balance, rng).is_upper;
        for (side, count) in [(false, lower), (true, upper)] {
            let vertices: Vec<_> =
                graph.dag.tasks().filter(|&vertex| is_upper[vertex] == side).collect();
            let members = vertices.iter().map(|vertex| tasks[vertex.index()]).collect();
            pieces.push((members, count, (count > 1).then(|| graph.part(&vertices))));
        }
    }
    Ok(parts)
}

fn bisect(graph: &Graph, balance: Balance, rng: &mut Pcg64Mcg) -> Bisection {
    let levels = coarsening::coarsen(graph);
    let graph_at = |depth: usize| depth.checked_sub(1).map_or(graph, |level| &levels[level].graph);
    // Clusters are too lumpy for a fine balance, which the finer levels restore.
    let balance_at = |depth| match depth {
        0 => balance,
        _ => balance.widened(graph.total_weight / graph_at(depth).size() as f64),
    };
    let coarsest = graph_at(levels.len());
    let starts = (graph.size() / coarsest.size()).min(MOST_STARTS);
    let mut bisection = best_initial(coarsest, balance_at(levels.len()), starts, rng);
    for (depth, level) in levels.iter().enumerate().rev() {
        let is_upper = level.cluster.iter().map(|&cluster| bisection.is_upper[cluster]).collect();
        bisection = Bisection::new(graph_at(depth), is_upper);
        refinement::refine(graph_at(depth), balance_at(depth), &mut bisection);
    }
    bisection
}

fn best_initial(graph: &Graph, balance: Balance, starts: usize, rng: &mut Pcg64Mcg) -> Bisection {
    let refined = |mut bisection| {
        refinement::refine(graph, balance, &mut bisection);
        bisection
    };
    let mut best = refined(initial::by_ties(graph, balance, Orientation::Down, rng));
    let directions = [Orientation::Up, Orientation::Down].into_iter().cycle();
    for (attempt, orientation) in directions.take(2 * starts + 1).enumerate() {
        let score = best.score(balance);
        if score.excess == 0.0 && score.cut == 0 {
            break;
        }
        let rival = refined(match attempt {
            0 | 1 => initial::by_gain(graph, balance, orientation),
            _ => initial::by_ties(graph, balance, orientation, rng),
        });
        if rival.score(balance) < score {
            best = rival;
        }
    }
    best
}
