//! Turns a schedule that is safe at its planned times into a mapping that is safe at any times.
//!
//! Every core and byte that a task takes is handed to it by the node's unused capacity, or by a
//! task that has ended by then; where nothing orders the two yet, the taker waits for the giver.
//! This is a resource flow (Artigues et al.), and no wait in it delays the planned start.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use super::schedule::Schedule;
use crate::model::{Mapping, PerTask, Resource, TaskId};
use crate::planner::Problem;
use crate::planner::ancestry::Ancestry;

/// Amounts in the order of [`Resource::ALL`].
type Amounts = [u64; 2];
const CORES: usize = 1;

/// What an ended task has left to hand on.
struct Purse {
    owner: TaskId,
    left: Amounts,
    /// A task that ends after the owner, and can hand on the rest in its place.
    heir: Option<TaskId>,
}

#[derive(Default)]
struct Account {
    unused: Amounts,
    /// Oldest first.
    purses: Vec<Purse>,
    /// By the bits of their finish, which sort like the time itself, with what they will free.
    running: BinaryHeap<Reverse<(u64, TaskId, Amounts)>>,
}

pub fn into_mapping(problem: &Problem, schedule: Schedule) -> Mapping {
    let dag = problem.dag();
    let mut by_start: Vec<_> =
        dag.tasks().map(|task| (schedule.start[task].to_bits(), task)).collect();
    by_start.sort_unstable();
    let order: Vec<_> = by_start.into_iter().map(|(_, task)| task).collect();

    let open = |node: &crate::model::Node| Account {
        unused: Resource::ALL.map(|r| node.capacity().get(&r) as u64),
        ..Account::default()
    };
    let mut accounts: Vec<_> = problem.cluster.nodes().iter().map(open).collect();
    let mut precedence = Precedence::new(problem, &order);
    let mut waits = dag.per_task(Vec::new());
    for &task in &order {
        let turnover =
            Resource::ALL.map(|resource| problem.turnover(task, &schedule.node, &resource));
        let taken = turnover.map(|turnover| turnover.taken);
        let account = &mut accounts[schedule.node[task].index()];
        account.collect_ended(schedule.start[task]);
        precedence.begin(task, dag.parents(task).iter().map(|parent| parent.task));
        while let Some(giver) = account.next_giver(taken, &precedence) {
            precedence.add_wait(giver, &mut waits[task]);
        }
        account.pay(task, taken, &precedence);
        account.running.push(Reverse((
            schedule.finish[task].to_bits(),
            task,
            turnover.map(|turnover| turnover.freed),
        )));
    }
    Mapping { order, node: schedule.node, waits }
}

impl Account {
    fn collect_ended(&mut self, now: f64) {
        while let Some(&Reverse((_, owner, mut left))) =
            self.running.peek().filter(|next| next.0.0 <= now.to_bits())
        {
            self.running.pop();
            // Memory without a core is no use alone, so it moves on and saves its taker a wait.
            for purse in self.purses.extract_if(.., |purse| purse.heir == Some(owner)) {
                left = [left[0] + purse.left[0], left[1] + purse.left[1]];
            }
            self.purses.push(Purse { owner, left, heir: None });
        }
    }

    /// Whom to wait for next, while the tasks that precede this one cannot pay. The oldest purse
    /// that covers the most wins: it needs the fewest waits and leaves them the most slack.
    fn next_giver(&self, taken: Amounts, precedence: &Precedence) -> Option<TaskId> {
        let at_hand = self
            .purses
            .iter()
            .filter(|purse| precedence.precedes(purse.owner))
            .map(|purse| purse.left);
        let missing = at_hand
            .chain([self.unused])
            .fold(taken, |rest, left| [0, 1].map(|r| rest[r].saturating_sub(left[r])));
        if missing == [0, 0] {
            return None;
        }
        let (mut giver, mut most) = (None, 0.0);
        for purse in self.purses.iter().filter(|purse| !precedence.precedes(purse.owner)) {
            let covered: f64 = (0..2)
                .map(|r| purse.left[r].min(missing[r]) as f64 / missing[r].max(1) as f64)
                .sum();
            if covered > most {
                (giver, most) = (Some(purse.owner), covered);
            }
        }
        giver
    }

    /// Spends the youngest purses first and the unused capacity last: more tasks can draw on those.
    fn pay(&mut self, task: TaskId, mut owed: Amounts, precedence: &Precedence) {
        let mut draw = |left: &mut Amounts| {
            for (left, owed) in left.iter_mut().zip(&mut owed) {
                let paid = (*left).min(*owed);
                (*left, *owed) = (*left - paid, *owed - paid);
            }
        };
        for purse in self.purses.iter_mut().rev().filter(|purse| precedence.precedes(purse.owner)) {
            draw(&mut purse.left);
            if purse.left[CORES] == 0 {
                purse.heir.get_or_insert(task);
            }
        }
        draw(&mut self.unused);
        self.purses.retain(|purse| purse.left != [0, 0]);
    }
}

/// Which tasks are known to precede the current one: all, if the workflow is small enough for an
/// [`Ancestry`], and otherwise its parents and waits.
struct Precedence {
    position: PerTask<u32>,
    ancestry: Option<Ancestry>,
    /// The ancestors of the current task.
    closure: fixedbitset::FixedBitSet,
    current: Option<TaskId>,
    directly_precedes: PerTask<Option<TaskId>>,
}

impl Precedence {
    fn new(problem: &Problem, order: &[TaskId]) -> Self {
        let mut position = problem.dag().per_task(0);
        order.iter().enumerate().for_each(|(index, &task)| position[task] = index as u32);
        let (ancestry, directly_precedes) =
            (Ancestry::for_steps(order.len()), problem.dag().per_task(None));
        Self { position, ancestry, closure: Default::default(), current: None, directly_precedes }
    }

    fn begin(&mut self, task: TaskId, parents: impl Iterator<Item = TaskId>) {
        let had_one = self.current.replace(task).is_some();
        let Some(ancestry) = &mut self.ancestry else {
            return parents.for_each(|parent| self.directly_precedes[parent] = Some(task));
        };
        if had_one {
            ancestry.push(std::mem::take(&mut self.closure));
        }
        self.closure = ancestry.closure(parents.map(|parent| self.position[parent] as usize));
    }

    fn precedes(&self, other: TaskId) -> bool {
        match self.ancestry {
            Some(_) => self.closure.contains(self.position[other] as usize),
            None => self.directly_precedes[other] == self.current,
        }
    }

    /// Adds `giver` to the current task's `waits`, and drops those that it implies.
    fn add_wait(&mut self, giver: TaskId, waits: &mut Vec<TaskId>) {
        self.directly_precedes[giver] = self.current;
        if let Some(ancestry) = &self.ancestry {
            let step = self.position[giver] as usize;
            ancestry.extend(&mut self.closure, step);
            waits.retain(|&other| !ancestry.of(step).contains(self.position[other] as usize));
        }
        waits.push(giver);
    }
}
