//! What is free on one node, and which ended task each part of it comes from.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};

use super::precedence::Precedence;
use crate::model::TaskId;
use crate::planner::projection::{CORES, MEMORY, Projection, covers};

/// How many suppliers each task chooses from. The limit keeps the whole derivation linear.
const MAX_RECENT: usize = 128;

/// For each task, what it frees at its end and has not handed on yet.
pub struct Spare<'a> {
    projection: &'a Projection,
    rows: Vec<i64>,
}

impl<'a> Spare<'a> {
    pub fn new(projection: &'a Projection, tasks: usize) -> Self {
        Self { projection, rows: vec![0; tasks * projection.width()] }
    }

    #[inline]
    fn of(&self, task: TaskId) -> &[i64] {
        &self.rows[task.index() * self.projection.width()..][..self.projection.width()]
    }

    #[inline]
    pub fn of_mut(&mut self, task: TaskId) -> &mut [i64] {
        &mut self.rows[task.index() * self.projection.width()..][..self.projection.width()]
    }

    fn is_spent(&self, task: TaskId) -> bool {
        self.of(task).iter().all(|&amount| amount == 0)
    }

    /// A GPU stays behind unless `to` uses one, or the next GPU task would wait for a CPU task.
    fn hand_on(&mut self, from: TaskId, to: TaskId) {
        for (column, &demand) in self.projection.demand(to).iter().enumerate() {
            if column == MEMORY || demand > 0 {
                self.of_mut(to)[column] += std::mem::take(&mut self.of_mut(from)[column]);
            }
        }
    }
}

/// An ended task with something to spare.
struct Supplier {
    task: TaskId,
    /// The task that took its last core. Memory is no use without a core, so the rest moves there
    /// too once that task has ended, which saves the next taker a wait.
    successor: Option<TaskId>,
}

#[derive(Default)]
pub struct Pool {
    /// Capacity that no task has used yet. Negative while started tasks overfill the node.
    unused: Vec<i64>,
    /// That, and what the ended tasks have to spare.
    free: Vec<i64>,
    /// Tasks that end by this time count as ended. It never goes back.
    clock: f64,
    /// By the bits of their finish, which sort like the time itself.
    running: BinaryHeap<Reverse<(u64, TaskId)>>,
    /// Oldest first.
    recent: Vec<Supplier>,
    /// By column, the suppliers that were pushed out of `recent`.
    older: Vec<VecDeque<TaskId>>,
    /// Started tasks whose ends make up for a shortfall, each with its column.
    debtors: Vec<(usize, TaskId)>,
}

impl Pool {
    pub fn new(capacity: &[i64]) -> Self {
        Self { unused: capacity.to_vec(), free: capacity.to_vec(), ..Self::default() }
    }

    /// Takes what a started task holds, whether it is there or not.
    pub fn overdraw(&mut self, taken: &[i64]) {
        for (unused, taken) in self.unused.iter_mut().zip(taken) {
            *unused = unused.saturating_sub(*taken);
        }
        self.free.clone_from(&self.unused);
    }

    /// Makes up for any shortfall from the started tasks that end first. Fails if held data alone
    /// overfills the node.
    pub fn settle_debts(&mut self, spare: &mut Spare) -> Option<()> {
        for (column, unused) in self.unused.iter_mut().enumerate().filter(|(_, left)| **left < 0) {
            let mut running = self.running.clone();
            while *unused < 0 {
                let Reverse((_, task)) = running.pop()?;
                let paid = spare.of(task)[column].min(unused.saturating_neg());
                spare.of_mut(task)[column] -= paid;
                *unused += paid;
                self.debtors.extend((paid > 0).then_some((column, task)));
            }
            self.free[column] = 0;
        }
        Some(())
    }

    /// The started tasks that must end before anything with this demand may start.
    pub fn debtors(&self, demand: &[i64]) -> impl Iterator<Item = TaskId> {
        self.debtors.iter().filter(|&&(column, _)| demand[column] > 0).map(|&(_, task)| task)
    }

    pub fn run_until(&mut self, task: TaskId, finish: f64) {
        self.running.push(Reverse((finish.to_bits(), task)));
    }

    /// Moves the clock to the first time from `ready` on at which `wanted` is free.
    pub fn advance(&mut self, ready: f64, wanted: &[i64], spare: &mut Spare) -> Option<()> {
        self.clock = self.clock.max(ready);
        while let Some(&Reverse((finish, task))) = self.running.peek() {
            let finish = f64::from_bits(finish);
            if finish > self.clock && covers(&self.free, wanted) {
                break;
            }
            self.running.pop();
            self.clock = self.clock.max(finish);
            self.add_supplier(task, spare);
        }
        covers(&self.free, wanted).then_some(())
    }

    fn add_supplier(&mut self, task: TaskId, spare: &mut Spare) {
        self.free.iter_mut().zip(spare.of(task)).for_each(|(free, freed)| *free += freed);
        self.recent.retain_mut(|other| {
            if other.successor.take_if(|successor| *successor == task).is_none() {
                return true;
            }
            spare.hand_on(other.task, task);
            !spare.is_spent(other.task)
        });
        self.recent.push(Supplier { task, successor: None });
        if self.recent.len() > MAX_RECENT {
            let oldest = self.recent.remove(0).task;
            self.older.resize(self.free.len(), VecDeque::new());
            let columns = self.older.iter_mut().zip(spare.of(oldest));
            columns.filter(|(_, left)| **left > 0).for_each(|(queue, _)| queue.push_back(oldest));
        }
    }

    /// Hands `wanted`, which must be free, to `task`, and makes it wait for whoever supplies that.
    /// `parents` are its parents on this node.
    pub fn draw(
        &mut self,
        task: TaskId,
        parents: impl Iterator<Item = TaskId>,
        wanted: &mut [i64],
        spare: &mut Spare,
        precedence: &mut Precedence,
    ) {
        self.free.iter_mut().zip(&*wanted).for_each(|(free, wanted)| *free -= wanted);
        if !self.older.is_empty() {
            parents.for_each(|parent| transfer(spare.of_mut(parent), wanted));
        }
        while let Some(supplier) = self.next_supplier(wanted, spare, precedence) {
            precedence.wait_for(supplier);
        }
        // The youngest go first and the unused capacity last, since more tasks can draw on that.
        for supplier in self.recent.iter_mut().rev().filter(|other| precedence.precedes(other.task))
        {
            transfer(spare.of_mut(supplier.task), wanted);
            if spare.of(supplier.task)[CORES] == 0 {
                supplier.successor.get_or_insert(task);
            }
        }
        self.recent.retain(|supplier| !spare.is_spent(supplier.task));
        transfer(&mut self.unused, wanted);
        for (column, queue) in self.older.iter_mut().enumerate() {
            while let Some(&supplier) = queue.front().filter(|_| wanted[column] > 0) {
                if spare.of(supplier)[column] == 0 {
                    queue.pop_front();
                } else {
                    precedence.wait_for(supplier);
                    transfer(spare.of_mut(supplier), wanted);
                }
            }
        }
    }

    /// Whom to wait for next, while the preceding tasks cannot supply `wanted`. The oldest that
    /// covers the most wins: it needs the fewest waits and leaves them the most slack.
    fn next_supplier(
        &self,
        wanted: &[i64],
        spare: &Spare,
        precedence: &Precedence,
    ) -> Option<TaskId> {
        if covers(&self.unused, wanted) {
            return None;
        }
        let recent = || self.recent.iter().map(|supplier| supplier.task);
        let mut missing = wanted.to_vec();
        let at_hand = recent().filter(|&task| precedence.precedes(task)).map(|task| spare.of(task));
        for supply in at_hand.chain([&self.unused[..]]) {
            missing
                .iter_mut()
                .zip(supply)
                .for_each(|(missing, supply)| *missing -= *supply.min(missing));
        }
        if missing.iter().all(|&amount| amount == 0) {
            return None;
        }
        let share =
            |(&left, &missing): (&i64, &i64)| left.min(missing) as f64 / missing.max(1) as f64;
        let (mut best, mut most) = (None, 0.0);
        for task in recent().filter(|&task| !precedence.precedes(task)) {
            let covered: f64 = spare.of(task).iter().zip(&missing).map(share).sum();
            if covered > most {
                (best, most) = (Some(task), covered);
            }
        }
        best
    }
}

/// Meets as much of `wanted` as `supply` can, and takes that off both.
#[inline]
fn transfer(supply: &mut [i64], wanted: &mut [i64]) {
    for (supply, wanted) in supply.iter_mut().zip(wanted) {
        let moved = (*supply).min(*wanted);
        (*supply, *wanted) = (*supply - moved, *wanted - moved);
    }
}
