//! First bisections: one side is grown from the sources or the sinks until it is heavy enough.

use std::collections::BinaryHeap;

use rand::RngExt;
use rand_pcg::Pcg64Mcg;

use super::bisection::{Balance, Bisection, Score};
use super::graph::{Graph, Orientation, Ranked, bytes};
use crate::model::{PerTask, TaskId};

/// Takes the ready vertex that gains most. Finds cuts across a workflow, between its stages.
pub fn by_gain(graph: &Graph, balance: Balance, orientation: Orientation) -> Bisection {
    let mut growth = Growth::new(graph, balance, orientation);
    let mut missing: PerTask<usize> =
        graph.dag.tasks().map(|vertex| graph.behind(vertex, orientation).len()).collect();
    let first = graph.dag.tasks().filter(|&vertex| missing[vertex] == 0);
    let mut ready: BinaryHeap<_> = first.map(|vertex| graph.by_gain(vertex, orientation)).collect();
    while let Some(vertex) = ready.pop().map(Ranked::vertex) {
        if !growth.take(vertex) {
            break;
        }
        for next in graph.ahead(vertex, orientation) {
            missing[next.task] -= 1;
            if missing[next.task] == 0 {
                ready.push(graph.by_gain(next.task, orientation));
            }
        }
    }
    growth.best()
}

/// From a random vertex on, takes the one most tied to those taken, after all that it depends on.
/// Finds cuts along a workflow, between its branches.
pub fn by_ties(
    graph: &Graph,
    balance: Balance,
    orientation: Orientation,
    rng: &mut Pcg64Mcg,
) -> Bisection {
    let (dag, mut growth) = (&graph.dag, Growth::new(graph, balance, orientation));
    let all_bytes: PerTask<u64> = dag
        .tasks()
        .map(|vertex| bytes(dag.parents(vertex)) + bytes(dag.children(vertex)))
        .collect();
    let (mut tied_bytes, mut seen) = (dag.per_task(0), dag.per_task(false));
    let offset = rng.random_range(0..graph.size());
    let mut seeds = dag.tasks().skip(offset).chain(dag.tasks().take(offset));
    let (mut frontier, mut path) = (BinaryHeap::new(), Vec::new());
    while let Some(goal) = frontier.pop().map(Ranked::vertex).or_else(|| seeds.next()) {
        if !std::mem::replace(&mut seen[goal], true) {
            path.push((goal, graph.behind(goal, orientation).iter()));
        }
        while let Some((vertex, behind)) = path.last_mut() {
            let vertex = *vertex;
            if let Some(link) = behind.find(|link| !seen[link.task]) {
                seen[link.task] = true;
                path.push((link.task, graph.behind(link.task, orientation).iter()));
                continue;
            }
            path.pop();
            if !growth.take(vertex) {
                return growth.best();
            }
            for link in graph.ahead(vertex, orientation).iter().filter(|link| !seen[link.task]) {
                tied_bytes[link.task] += link.bytes;
                let share = tied_bytes[link.task] as f64 / all_bytes[link.task].max(1) as f64;
                frontier.push(Ranked::new(share, link.task));
            }
        }
    }
    growth.best()
}

/// A cut that sweeps through the graph and remembers where it was best.
struct Growth<'a> {
    graph: &'a Graph,
    balance: Balance,
    orientation: Orientation,
    bisection: Bisection,
    best: Score,
    since_best: Vec<TaskId>,
}

impl<'a> Growth<'a> {
    fn new(graph: &'a Graph, balance: Balance, orientation: Orientation) -> Self {
        let bisection = Bisection::at_start(graph, orientation);
        let best = bisection.score(balance);
        Self { graph, balance, orientation, bisection, best, since_best: Vec::new() }
    }

    /// Returns whether there is room for more.
    fn take(&mut self, vertex: TaskId) -> bool {
        self.bisection.flip(self.graph, vertex);
        self.since_best.push(vertex);
        let score = self.bisection.score(self.balance);
        if score < self.best {
            self.best = score;
            self.since_best.clear();
        }
        match self.orientation {
            Orientation::Down => self.bisection.upper_weight < self.balance.most,
            Orientation::Up => self.bisection.upper_weight > self.balance.least,
        }
    }

    fn best(mut self) -> Bisection {
        self.since_best.iter().for_each(|&vertex| self.bisection.flip(self.graph, vertex));
        self.bisection
    }
}
