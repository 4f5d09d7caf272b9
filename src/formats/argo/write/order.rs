//! Turns waits between pods into waits between the tasks of one dag.

use std::collections::HashSet;
use std::ops::Range;

use super::rewrite::Shortfall;
use super::waits::Wait;
use crate::formats::argo::template::Graph;
use crate::model::Timing;

const CYCLE: &str = "they cross between templates or loops in both directions";
const ONE_LOOP: &str =
    "their loop has hooks, has outputs in use, has unknown items, or is too long for a dag of 200";

/// A task of the dag to be written: a member, or a piece of one.
pub struct Unit {
    pub member: usize,
    /// The planned tasks inside it.
    pub tasks: Range<usize>,
    /// Whether it is one pod and nothing else.
    pub is_pod: bool,
}

pub struct Order<'a> {
    graph: &'a Graph,
    units: &'a [Unit],
    /// The units of each member.
    pieces: &'a [Range<usize>],
    /// The units that each unit waits for.
    waits: Vec<Vec<usize>>,
}

impl<'a> Order<'a> {
    pub fn new(graph: &'a Graph, units: &'a [Unit], pieces: &'a [Range<usize>]) -> Self {
        Self { graph, units, pieces, waits: vec![Vec::new(); units.len()] }
    }

    /// Returns the units that each unit waits for. `admit` may give a reason against a pair.
    ///
    /// A wait of or for a pod inside a unit holds for the whole unit. That is safe, but can close
    /// a cycle. Waits between plain pods cannot, so they go first.
    pub fn enforce(
        mut self,
        waits: &[Wait],
        timing: &Timing,
        shortfall: &mut Vec<Shortfall>,
        mut admit: impl FnMut(usize, usize) -> Result<(), &'static str>,
    ) -> Vec<Vec<usize>> {
        let units = self.units;
        let locator = Locator::new(units.iter().map(|unit| &unit.tasks).zip(0..));
        let mut pairs: Vec<_> = waits
            .iter()
            .map(|&wait| (locator.find(wait.first), locator.find(wait.then), wait))
            .collect();
        let is_exact = |first: usize, then: usize| units[first].is_pod && units[then].is_pod;
        pairs.sort_by_key(|&(first, then, _)| !is_exact(first, then));
        let span = |unit: &Unit| {
            let starts = timing.start.raw[unit.tasks.clone()].iter().copied();
            let finishes = timing.finish.raw[unit.tasks.clone()].iter().copied();
            (starts.fold(f64::INFINITY, f64::min), finishes.fold(0.0, f64::max))
        };
        let spans: Vec<_> = units.iter().map(span).collect();
        for (first, then, wait) in pairs {
            let verdict = match is_exact(first, then) {
                _ if first == then => Err(ONE_LOOP),
                false if self.precedes(first, then) => continue,
                false if self.precedes(then, first) => Err(CYCLE),
                _ => admit(first, then),
            };
            match verdict {
                Ok(()) => self.waits[then].push(first),
                Err(reason) => shortfall.push(Shortfall::Dropped(wait, reason)),
            }
            if verdict.is_ok() && spans[first].1 > spans[then].0 {
                shortfall.push(Shortfall::Widened(wait));
            }
        }
        self.waits
    }

    fn precedes(&self, first: usize, then: usize) -> bool {
        let (mut open, mut seen) = (vec![then], HashSet::new());
        while let Some(unit) = open.pop() {
            let parents = self.graph.members[self.units[unit].member].parents.iter();
            let parents = parents.flat_map(|&parent| self.pieces[parent].clone());
            for earlier in self.waits[unit].iter().copied().chain(parents) {
                if earlier == first {
                    return true;
                }
                open.extend(seen.insert(earlier).then_some(earlier));
            }
        }
        false
    }
}

/// Finds which of some disjoint ranges holds a task.
pub struct Locator<T>(Vec<(usize, T)>);

impl<T: Copy> Locator<T> {
    pub fn new<'r>(ranges: impl Iterator<Item = (&'r Range<usize>, T)>) -> Self {
        let ranges = ranges.filter(|(range, _)| !range.is_empty());
        let mut ends: Vec<_> = ranges.map(|(range, owner)| (range.end, owner)).collect();
        ends.sort_unstable_by_key(|&(end, _)| end);
        Self(ends)
    }

    /// One of the ranges must hold `task`.
    pub fn find(&self, task: usize) -> T {
        self.0[self.0.partition_point(|&(end, _)| end <= task)].1
    }
}
