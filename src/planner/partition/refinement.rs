//! Fiduccia–Mattheyses local search, limited to moves that keep all edges crossing one way.

use std::collections::BinaryHeap;

use super::bisection::{Balance, Bisection};
use super::graph::{Graph, Orientation, Ranked};
use crate::model::{PerTask, TaskId};

const MOST_PASSES: usize = 3;
/// A pass ends after this many moves in a row that found nothing better.
const PATIENCE: usize = 100;

pub fn refine(graph: &Graph, balance: Balance, bisection: &mut Bisection) {
    for _ in 0..MOST_PASSES {
        let before = bisection.score(balance);
        if before.excess == 0.0 && before.cut == 0 {
            return;
        }
        Pass::new(graph, balance, bisection).run();
        let after = bisection.score(balance);
        // Another pass is worth its cost only after a gain of half a per cent.
        if after.excess >= before.excess && before.cut - after.cut <= before.cut / 200 {
            return;
        }
    }
}

/// Moves each vertex at most once, then rewinds to the best bisection on the way.
struct Pass<'a> {
    graph: &'a Graph,
    balance: Balance,
    bisection: &'a mut Bisection,
    /// How many edges join each vertex to others of its side that lie between it and the cut.
    blockers: PerTask<u32>,
    moved: PerTask<bool>,
    /// Vertices that were free to move when queued, by the orientation that the cut would take.
    queues: [BinaryHeap<Ranked>; 2],
}

impl<'a> Pass<'a> {
    fn new(graph: &'a Graph, balance: Balance, bisection: &'a mut Bisection) -> Self {
        let mut blockers = PerTask::with_capacity(graph.size());
        let mut free = [Vec::new(), Vec::new()];
        for (vertex, &side) in bisection.is_upper.iter_enumerated() {
            let orientation = bisection.towards(vertex);
            let behind = graph.behind(vertex, orientation).iter();
            blockers
                .push(behind.filter(|link| bisection.is_upper[link.task] == side).count() as u32);
            if blockers[vertex] == 0 {
                free[orientation as usize].push(graph.by_gain(vertex, orientation));
            }
        }
        let (moved, queues) = (graph.dag.per_task(false), free.map(BinaryHeap::from));
        Self { graph, balance, bisection, blockers, moved, queues }
    }

    fn run(mut self) {
        let mut best = self.bisection.score(self.balance);
        let mut since_best = Vec::new();
        while since_best.len() < PATIENCE
            && let Some(vertex) = self.choose()
        {
            self.flip(vertex);
            since_best.push(vertex);
            let score = self.bisection.score(self.balance);
            if score < best {
                best = score;
                since_best.clear();
            }
        }
        since_best.iter().for_each(|&vertex| self.bisection.flip(self.graph, vertex));
    }

    /// The better of the two sides' best moves if both keep the balance, else the one that does
    /// or, failing that, the one from the heavier side.
    fn choose(&mut self) -> Option<TaskId> {
        let is_light = self.bisection.upper_weight < self.balance.ideal;
        let offers = [Orientation::Down, Orientation::Up].map(|orientation| {
            let ranked = self.best_free(orientation)?;
            let weight = self.bisection.upper_weight_after_flip(self.graph, ranked.vertex());
            let is_balanced = self.balance.excess(weight) == 0.0;
            Some((
                is_balanced,
                is_balanced || is_light == (orientation == Orientation::Down),
                ranked,
            ))
        });
        offers.into_iter().flatten().max().map(|(.., ranked)| ranked.vertex())
    }

    fn best_free(&mut self, orientation: Orientation) -> Option<Ranked> {
        let queue = &mut self.queues[orientation as usize];
        loop {
            let &ranked = queue.peek()?;
            if !self.moved[ranked.vertex()] && self.blockers[ranked.vertex()] == 0 {
                return Some(ranked);
            }
            queue.pop();
        }
    }

    fn flip(&mut self, vertex: TaskId) {
        let orientation = self.bisection.towards(vertex);
        self.bisection.flip(self.graph, vertex);
        self.moved[vertex] = true;
        for link in self.graph.behind(vertex, orientation) {
            self.blockers[link.task] += 1;
        }
        for link in
            self.graph.ahead(vertex, orientation).iter().filter(|link| !self.moved[link.task])
        {
            self.blockers[link.task] -= 1;
            if self.blockers[link.task] == 0 {
                self.queues[orientation as usize].push(self.graph.by_gain(link.task, orientation));
            }
        }
    }
}
