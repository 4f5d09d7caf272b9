//! The best order of a series-parallel graph, composed from the best orders of its parts.
//!
//! An order is kept as segments that are never worth interrupting. Those that free memory come
//! first, lowest hill first; they end at the cut where least is held. The others follow, deepest
//! drop from hill to valley first. Parts in parallel interleave by that same rule.

use std::collections::BTreeSet;
use std::mem;

use index_vec::index_vec;

use super::step::Step;
use crate::model::{PerTask, TaskId};

/// Of two independent segments, the lesser goes first.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Rank {
    Frees { hill: i64 },
    Holds { valley_above_hill: i64 },
}

/// Tasks that run back to back, linked from `first` to `last`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Segment {
    rank: Rank,
    first: TaskId,
    last: TaskId,
    step: Step,
}

impl Segment {
    fn new(first: TaskId, last: TaskId, step: Step) -> Self {
        let rank = if step.growth < 0 {
            Rank::Frees { hill: step.spike }
        } else {
            Rank::Holds { valley_above_hill: step.growth - step.spike }
        };
        Self { rank, first, last, step }
    }
}

/// The best order of each part of a graph. A part is named after one of its tasks.
#[derive(Clone)]
pub struct Profiles<'a> {
    steps: &'a PerTask<Step>,
    /// Empty while the part is a single task, which spares most allocations.
    segments: PerTask<BTreeSet<Segment>>,
    next: PerTask<Option<TaskId>>,
}

impl<'a> Profiles<'a> {
    /// Every task as a part of its own.
    pub fn new(steps: &'a PerTask<Step>) -> Self {
        let count = steps.len();
        Self { steps, segments: index_vec![BTreeSet::new(); count], next: index_vec![None; count] }
    }

    /// Adds `other`, which is independent of it, to `part`.
    pub fn parallel(&mut self, part: TaskId, other: TaskId) {
        self.segments[part] = union(self.take(part), self.take(other));
    }

    /// Puts all of `before` ahead of all of `after`, and calls the result `name`.
    pub fn series(&mut self, before: TaskId, after: TaskId, name: TaskId) {
        let (mut before, mut after) = (self.take(before), self.take(after));
        // Segments that would rather swap across the joint, but may not, are glued together.
        if let Some(mut joint) = before.pop_last() {
            loop {
                if let Some(&last) = before.last().filter(|last| last.rank >= joint.rank) {
                    before.pop_last();
                    joint = self.glue(last, joint);
                } else if let Some(&first) = after.first().filter(|first| first.rank <= joint.rank)
                {
                    after.pop_first();
                    joint = self.glue(joint, first);
                } else {
                    break;
                }
            }
            before.insert(joint);
        }
        self.segments[name] = union(before, after);
    }

    pub fn into_order(mut self, part: TaskId) -> Vec<TaskId> {
        let segments = self.take(part);
        let tasks =
            |segment: Segment| std::iter::successors(Some(segment.first), |&at| self.next[at]);
        segments.into_iter().flat_map(tasks).collect()
    }

    fn take(&mut self, part: TaskId) -> BTreeSet<Segment> {
        let mut segments = mem::take(&mut self.segments[part]);
        if segments.is_empty() {
            segments.insert(Segment::new(part, part, self.steps[part]));
        }
        segments
    }

    fn glue(&mut self, before: Segment, after: Segment) -> Segment {
        self.next[before.last] = Some(after.first);
        Segment::new(before.first, after.last, before.step.then(after.step))
    }
}

/// Moves the smaller set, so that no segment moves more than log n times.
fn union(a: BTreeSet<Segment>, b: BTreeSet<Segment>) -> BTreeSet<Segment> {
    let (mut larger, smaller) = if a.len() >= b.len() { (a, b) } else { (b, a) };
    larger.extend(smaller);
    larger
}
