//! A cut through a graph that all edges cross in the same orientation.

use super::graph::{Graph, Orientation};
use crate::model::{PerTask, TaskId};

/// What the upper side of a bisection should weigh.
#[derive(Debug, Clone, Copy)]
pub struct Balance {
    pub least: f64,
    pub ideal: f64,
    pub most: f64,
}

impl Balance {
    /// For `upper + lower` parts that each weigh at most `part_limit`. The slack is shared evenly
    /// between this bisection and those still to come.
    pub fn new(total: f64, upper: usize, lower: usize, part_limit: f64) -> Self {
        let parts = upper + lower;
        let rounds = f64::from(parts.next_power_of_two().ilog2());
        let slack = 1.0 + (part_limit * parts as f64 / total - 1.0).max(0.0) / rounds;
        let ideal = total * upper as f64 / parts as f64;
        Self { least: total - (total - ideal) * slack, ideal, most: ideal * slack }
    }

    pub fn widened(self, by: f64) -> Self {
        Self { least: self.least - by, most: self.most + by, ..self }
    }

    /// How far `upper_weight` is out of bounds.
    pub fn excess(self, upper_weight: f64) -> f64 {
        (upper_weight - self.most).max(self.least - upper_weight).max(0.0)
    }
}

/// Less is better, and balance comes first.
#[derive(Debug, Clone, Copy, PartialEq, PartialOrd)]
pub struct Score {
    pub excess: f64,
    pub cut: i64,
}

/// The upper side holds the ancestors of all of its vertices.
pub struct Bisection {
    pub is_upper: PerTask<bool>,
    pub upper_weight: f64,
    pub upper_count: usize,
    pub cut: i64,
}

impl Bisection {
    pub fn new(graph: &Graph, is_upper: PerTask<bool>) -> Self {
        let mut bisection = Self { is_upper, upper_weight: 0.0, upper_count: 0, cut: 0 };
        for vertex in graph.dag.tasks().filter(|&vertex| bisection.is_upper[vertex]) {
            bisection.upper_weight += graph.weight[vertex];
            bisection.upper_count += 1;
            bisection.cut += graph.surplus[vertex];
        }
        bisection
    }

    /// A cut that has yet to pass any vertex in `orientation`.
    pub fn at_start(graph: &Graph, orientation: Orientation) -> Self {
        Self::new(graph, graph.dag.per_task(orientation == Orientation::Up))
    }

    /// The way the cut must move to pass `vertex`.
    #[inline]
    pub fn towards(&self, vertex: TaskId) -> Orientation {
        if self.is_upper[vertex] { Orientation::Up } else { Orientation::Down }
    }

    #[inline]
    pub fn upper_weight_after_flip(&self, graph: &Graph, vertex: TaskId) -> f64 {
        self.upper_weight + graph.weight[vertex] * if self.is_upper[vertex] { -1.0 } else { 1.0 }
    }

    /// Moves `vertex` to the other side. It must lie right at the cut.
    pub fn flip(&mut self, graph: &Graph, vertex: TaskId) {
        self.cut -= graph.gain(vertex, self.towards(vertex));
        self.upper_weight = self.upper_weight_after_flip(graph, vertex);
        self.is_upper[vertex] ^= true;
        if self.is_upper[vertex] {
            self.upper_count += 1;
        } else {
            self.upper_count -= 1;
        }
    }

    /// Worst of all if a side is empty.
    pub fn score(&self, balance: Balance) -> Score {
        let is_split = (1..self.is_upper.len()).contains(&self.upper_count);
        let excess = if is_split { balance.excess(self.upper_weight) } else { f64::INFINITY };
        Score { excess, cut: self.cut }
    }
}
