//! Takes a graph apart into series and parallel compositions, adding precedences where it must.
//!
//! Three rules shrink a series-parallel graph to one part: two parts in a row are joined, so are
//! twins (parts with the same parents and children), and an edge that only bypasses a part is
//! dropped. A part is entered at the task it is named after and left at its `exit`, so edges are
//! only ever deleted, never redirected.

use std::collections::VecDeque;
use std::ops::Range;

use petgraph::unionfind::UnionFind;
use rustc_hash::FxHashMap;

use super::profile::Profiles;
use super::step::Step;
use crate::model::{Dag, Link, PerTask, TaskId};

/// The distinct neighbours of every task on one side, in rows from which edges can be deleted.
struct Neighbours {
    offsets: Vec<usize>,
    /// Sorted within each row.
    tasks: Vec<TaskId>,
    deleted: Vec<bool>,
    digests: PerTask<Digest>,
}

/// Sums up the neighbours that are left in a row.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
struct Digest {
    count: u32,
    /// The neighbour itself once only one is left.
    xor: u32,
    hash: u64,
}

impl Digest {
    fn toggle(&mut self, task: TaskId) {
        let mixed = (u64::from(task.raw()) + 1).wrapping_mul(0x9E37_79B9_7F4A_7C15);
        self.xor ^= task.raw();
        self.hash ^= (mixed ^ (mixed >> 32)).wrapping_mul(0xD6E8_FEB8_6659_FD93);
    }
}

impl Neighbours {
    fn new<'a>(rows: impl Iterator<Item = &'a [Link]>) -> Self {
        let (mut offsets, mut tasks, mut digests) = (vec![0], Vec::new(), PerTask::new());
        let mut row = Vec::new();
        for links in rows {
            row.extend(links.iter().map(|link| link.task));
            row.sort_unstable();
            row.dedup();
            let mut digest = Digest { count: row.len() as u32, ..Digest::default() };
            row.iter().for_each(|&task| digest.toggle(task));
            digests.push(digest);
            tasks.append(&mut row);
            offsets.push(tasks.len());
        }
        Self { offsets, deleted: vec![false; tasks.len()], tasks, digests }
    }

    fn row(&self, task: TaskId) -> Range<usize> {
        self.offsets[task.index()]..self.offsets[task.index() + 1]
    }

    fn of(&self, task: TaskId) -> impl Iterator<Item = TaskId> {
        self.row(task).filter(|&slot| !self.deleted[slot]).map(|slot| self.tasks[slot])
    }

    fn only(&self, task: TaskId) -> Option<TaskId> {
        let digest = self.digests[task];
        (digest.count == 1).then_some(TaskId::from_raw(digest.xor))
    }

    /// Returns whether the edge was there.
    fn delete(&mut self, task: TaskId, neighbour: TaskId) -> bool {
        let start = self.row(task).start;
        let found = self.tasks[self.row(task)].binary_search(&neighbour);
        let Some(at) = found.ok().filter(|&at| !self.deleted[start + at]) else { return false };
        self.deleted[start + at] = true;
        self.digests[task].count -= 1;
        self.digests[task].toggle(neighbour);
        true
    }
}

/// A graph after the rules have shrunk it as far as they can.
pub struct Reduction<'a> {
    profiles: Profiles<'a>,
    parents: Neighbours,
    children: Neighbours,
    alive: PerTask<bool>,
    exit: PerTask<TaskId>,
    part_with_exit: PerTask<TaskId>,
    /// The part last seen with these neighbours. It may have changed since.
    by_neighbours: FxHashMap<u64, TaskId>,
    pending: VecDeque<TaskId>,
    is_pending: PerTask<bool>,
}

impl<'a> Reduction<'a> {
    pub fn new(dag: &Dag, steps: &'a PerTask<Step>) -> Self {
        let mut reduction = Self {
            profiles: Profiles::new(steps),
            parents: Neighbours::new(dag.tasks().map(|task| dag.parents(task))),
            children: Neighbours::new(dag.tasks().map(|task| dag.children(task))),
            alive: dag.per_task(true),
            exit: dag.tasks().collect(),
            part_with_exit: dag.tasks().collect(),
            by_neighbours: FxHashMap::default(),
            pending: dag.topological().iter().copied().collect(),
            is_pending: dag.per_task(true),
        };
        while let Some(part) = reduction.pending.pop_front() {
            reduction.is_pending[part] = false;
            if reduction.alive[part] {
                reduction.drop_bypass(part);
                if !reduction.join_series(part) {
                    reduction.join_twin(part);
                }
            }
        }
        reduction
    }

    /// Whether one part is left, so that [`Self::order`] is optimal whatever its guide.
    pub fn is_complete(&self) -> bool {
        self.alive.iter().filter(|&&alive| alive).count() == 1
    }

    fn revisit(&mut self, part: TaskId) {
        if !std::mem::replace(&mut self.is_pending[part], true) {
            self.pending.push_back(part);
        }
    }

    fn delete_edge(&mut self, from: TaskId, to: TaskId) {
        if self.children.delete(from, to) {
            self.parents.delete(to, from);
            self.revisit(self.part_with_exit[from]);
            self.revisit(to);
        }
    }

    fn drop_bypass(&mut self, part: TaskId) {
        if let (Some(from), Some(to)) =
            (self.parents.only(part), self.children.only(self.exit[part]))
        {
            self.delete_edge(from, to);
        }
    }

    fn join_series(&mut self, part: TaskId) -> bool {
        let below =
            self.children.only(self.exit[part]).filter(|&to| self.parents.only(to).is_some());
        let above = self.parents.only(part).filter(|&from| self.children.only(from).is_some());
        let (before, after) = match (above, below) {
            (Some(from), _) => (self.part_with_exit[from], part),
            (None, Some(to)) => (part, to),
            (None, None) => return false,
        };
        self.profiles.series(before, after, before);
        self.alive[after] = false;
        self.exit[before] = self.exit[after];
        self.part_with_exit[self.exit[after]] = before;
        self.revisit(before);
        true
    }

    fn join_twin(&mut self, part: TaskId) {
        let digests = |part| (self.parents.digests[part], self.children.digests[self.exit[part]]);
        let (above, below) = digests(part);
        let key = above.hash ^ below.hash.rotate_left(1);
        let Some(twin) = self.by_neighbours.insert(key, part) else { return };
        let is_twin = twin != part
            && self.alive[twin]
            && digests(twin) == (above, below)
            && self.parents.of(part).eq(self.parents.of(twin))
            && self.children.of(self.exit[part]).eq(self.children.of(self.exit[twin]));
        if !is_twin {
            return;
        }
        // The twin with the longer rows goes, which pays for having read both.
        let length = |part| self.parents.row(part).len() + self.children.row(self.exit[part]).len();
        let (part, twin) = if length(part) <= length(twin) { (part, twin) } else { (twin, part) };
        self.by_neighbours.insert(key, part);
        self.profiles.parallel(part, twin);
        self.alive[twin] = false;
        let exit = self.exit[twin];
        let incoming = self.parents.of(twin).map(|from| (from, twin));
        let edges: Vec<_> = incoming.chain(self.children.of(exit).map(|to| (exit, to))).collect();
        for (from, to) in edges {
            self.delete_edge(from, to);
        }
    }

    /// The best order once the parts that are left are made a forest: each, in the order of
    /// `guide`, comes after everything so far that is connected to its parents.
    pub fn order(&self, guide: &[TaskId]) -> Vec<TaskId> {
        let (mut profiles, mut is_root) = (self.profiles.clone(), self.alive.clone());
        let mut trees = UnionFind::<u32>::new(guide.len());
        let mut root: PerTask<TaskId> = is_root.indices().collect();
        let tree_of =
            |trees: &mut UnionFind<u32>, part: TaskId| TaskId::from_raw(trees.find_mut(part.raw()));
        for &part in guide.iter().filter(|&&part| self.alive[part]) {
            let mut inputs = None;
            for parent in self.parents.of(part) {
                let tree = tree_of(&mut trees, self.part_with_exit[parent]);
                if trees.union(tree.raw(), part.raw()) {
                    is_root[root[tree]] = false;
                    match inputs {
                        Some(inputs) => profiles.parallel(inputs, root[tree]),
                        None => inputs = Some(root[tree]),
                    }
                }
            }
            if let Some(inputs) = inputs {
                profiles.series(inputs, part, part);
                root[tree_of(&mut trees, part)] = part;
            }
        }
        let mut roots = is_root.indices().filter(|&part| is_root[part]);
        let Some(whole) = roots.next() else { return Vec::new() };
        roots.for_each(|other| profiles.parallel(whole, other));
        profiles.into_order(whole)
    }
}
