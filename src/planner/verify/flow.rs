//! An incremental maximum flow of one resource of one node, along the order of its tasks.
//!
//! Each task is two events, its start and its end. The capacity and the ends supply the resource,
//! the starts demand it, and it flows forward along precedence without limit. Searching back from
//! each new start finds spare supply close by, which keeps the whole near-linear in practice.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use crate::model::Turnover;

/// The event that supplies the node's capacity, and precedes every start.
const POOL: usize = 0;
const HUB_DEGREE: usize = 8;

/// An execution that needs `amount` more than the node has, while these tasks run.
pub struct Shortfall {
    pub amount: u64,
    pub running: Vec<usize>,
}

struct Arc {
    from: usize,
    to: usize,
    flow: u64,
    /// Whether it is in its tail's `paying` list.
    listed: bool,
}

struct Event {
    spare: u64,
    /// The arcs that end here.
    incoming: std::ops::Range<usize>,
    /// The arcs from here that have carried flow, which a search may take back.
    paying: Vec<usize>,
    seen_in: u32,
}

/// An event that a search has reached, and how.
#[derive(Clone, Copy)]
struct Visit {
    event: usize,
    parent: usize,
    arc: usize,
    /// The most that can be moved from here to the root.
    bottleneck: u64,
    /// What this visit's subtree can hand to its parent, and then what it still has to.
    amount: u64,
}

pub struct Flow {
    events: Vec<Event>,
    arcs: Vec<Arc>,
    tree: Vec<Visit>,
    search: u32,
}

impl Flow {
    pub fn new(capacity: u64) -> Self {
        let mut flow = Self { events: Vec::new(), arcs: Vec::new(), tree: Vec::new(), search: 0 };
        flow.add_event([], capacity);
        flow
    }

    /// Adds the next task, after the earlier tasks with the given indices.
    pub fn admit(&mut self, after: &[u32], turnover: Turnover) -> Result<(), Shortfall> {
        let ends = after.iter().rev().map(|&task| end_of(task as usize));
        let start = self.add_event(ends.chain([POOL]), 0);
        let mut missing = turnover.taken;
        while missing > 0 {
            self.search_from(start, missing);
            match self.collect(missing) {
                0 => return Err(Shortfall { amount: missing, running: self.running_in_tree() }),
                found => missing -= found,
            }
        }
        self.add_event([start], turnover.freed);
        Ok(())
    }

    fn add_event(&mut self, after: impl IntoIterator<Item = usize>, spare: u64) -> usize {
        let (to, first) = (self.events.len(), self.arcs.len());
        self.arcs.extend(after.into_iter().map(|from| Arc { from, to, flow: 0, listed: false }));
        self.events.push(Event {
            spare,
            incoming: first..self.arcs.len(),
            paying: Vec::new(),
            seen_in: 0,
        });
        to
    }

    /// Grows a breadth-first tree in the residual graph until it may hold `wanted`.
    fn search_from(&mut self, root: usize, wanted: u64) {
        self.search += 1;
        self.events[root].seen_in = self.search;
        self.tree.clear();
        self.tree.push(Visit { event: root, parent: 0, arc: 0, bottleneck: u64::MAX, amount: 0 });
        // Hubs, such as the pool or a wide fork, wait until the search has cost as much as they will.
        let mut hubs = BinaryHeap::new();
        let (mut in_reach, mut next) = (0_u64, 0);
        while in_reach < wanted {
            let is_due = |&Reverse((degree, _)): &Reverse<(usize, usize)>| {
                degree <= next || next == self.tree.len()
            };
            let visit = if let Some(Reverse((_, hub))) =
                hubs.peek().is_some_and(is_due).then(|| hubs.pop()).flatten()
            {
                hub
            } else if let Some(visit) = self.tree.get(next) {
                let event = &self.events[visit.event];
                let degree = event.incoming.len() + event.paying.len();
                next += 1;
                if degree > HUB_DEGREE {
                    hubs.push(Reverse((degree, next - 1)));
                    continue;
                }
                next - 1
            } else {
                break;
            };
            in_reach = in_reach.saturating_add(self.expand(visit));
        }
    }

    /// Visits the neighbours of a visit, and returns the supply that they bring into reach.
    fn expand(&mut self, parent: usize) -> u64 {
        let Visit { event, bottleneck, .. } = self.tree[parent];
        let paying = std::mem::take(&mut self.events[event].paying);
        let backward =
            self.events[event].incoming.clone().map(|arc| (arc, self.arcs[arc].from, u64::MAX));
        let forward = paying.iter().map(|&arc| (arc, self.arcs[arc].to, self.arcs[arc].flow));
        let mut found = 0_u64;
        for (arc, neighbour, room) in backward.chain(forward) {
            let reached = &mut self.events[neighbour];
            if room > 0 && reached.seen_in != self.search {
                reached.seen_in = self.search;
                let bottleneck = bottleneck.min(room);
                found = found.saturating_add(reached.spare.min(bottleneck));
                self.tree.push(Visit { event: neighbour, parent, arc, bottleneck, amount: 0 });
            }
        }
        self.events[event].paying = paying;
        found
    }

    /// Moves up to `wanted` to the root along the tree, and returns how much that was.
    fn collect(&mut self, wanted: u64) -> u64 {
        for index in (1..self.tree.len()).rev() {
            let Visit { event, parent, bottleneck, amount, .. } = self.tree[index];
            let offer = amount.saturating_add(self.events[event].spare).min(bottleneck);
            self.tree[index].amount = offer;
            self.tree[parent].amount = self.tree[parent].amount.saturating_add(offer);
        }
        let collected = self.tree[0].amount.min(wanted);
        self.tree[0].amount = collected;
        for index in 1..self.tree.len() {
            let Visit { event, parent, arc, amount, .. } = self.tree[index];
            let moved = amount.min(self.tree[parent].amount);
            let own = moved.min(self.events[event].spare);
            self.tree[parent].amount -= moved;
            self.events[event].spare -= own;
            self.tree[index].amount = moved - own;
            let link = &mut self.arcs[arc];
            if link.to == event {
                link.flow -= moved;
            } else if moved > 0 {
                link.flow += moved;
                if !std::mem::replace(&mut link.listed, true) {
                    self.events[event].paying.push(arc);
                }
            }
        }
        collected
    }

    /// A search that found nothing has reached exactly the events of an overflowing execution.
    fn running_in_tree(&self) -> Vec<usize> {
        let reached =
            |event: usize| self.events.get(event).is_some_and(|event| event.seen_in == self.search);
        (0..self.events.len() / 2)
            .filter(|&task| reached(end_of(task) - 1) && !reached(end_of(task)))
            .collect()
    }
}

fn end_of(task: usize) -> usize {
    2 * task + 2
}
