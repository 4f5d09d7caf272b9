use std::cmp::Reverse;
use std::collections::BinaryHeap;

use super::recipe::Recipe;
use crate::model::{Dag, PerTask, TaskId};

/// The tasks whose inputs are all placed, by priority.
///
/// Priorities mostly follow the edges, so it walks a sorted list, and only the few tasks that were
/// not ready at their turn go through a heap.
pub struct ReadyQueue<'q> {
    dag: &'q Dag,
    recipe: Recipe<'q>,
    /// Tasks whose turn has not come yet, the next one last.
    upcoming: Vec<Key>,
    overdue: BinaryHeap<Key>,
    missing: PerTask<u32>,
}

/// Priority and task in one integer, which compares without branches.
type Key = Reverse<u128>;

impl<'q> ReadyQueue<'q> {
    /// `placed` are tasks without inputs that need no turn.
    pub fn new(dag: &'q Dag, recipe: Recipe<'q>, placed: impl Iterator<Item = TaskId>) -> Self {
        let mut missing: PerTask<_> =
            dag.tasks().map(|task| recipe.direction.inputs(dag, task).len() as u32).collect();
        for task in placed {
            missing[task] = u32::MAX;
            recipe.direction.outputs(dag, task).iter().for_each(|output| missing[output.task] -= 1);
        }
        let mut upcoming: Vec<_> = dag.tasks().map(|task| key(&recipe, task)).collect();
        upcoming.sort_unstable();
        Self { dag, recipe, upcoming, overdue: BinaryHeap::new(), missing }
    }

    /// Takes back a task that was popped.
    pub fn push(&mut self, task: TaskId) {
        self.overdue.push(key(&self.recipe, task));
    }

    pub fn pop(&mut self) -> Option<TaskId> {
        let task = |Reverse(key): Key| TaskId::from_raw(key as u32);
        self.overdue.pop().map(task).or_else(|| {
            let mut in_turn = std::iter::from_fn(|| self.upcoming.pop()).map(task);
            in_turn.find(|&task| self.missing[task] == 0)
        })
    }

    pub fn release_outputs_of(&mut self, task: TaskId) {
        for output in self.recipe.direction.outputs(self.dag, task) {
            self.missing[output.task] -= 1;
            if self.missing[output.task] == 0 {
                let key = key(&self.recipe, output.task);
                if self.upcoming.last().is_none_or(|next| key > *next) {
                    self.overdue.push(key);
                }
            }
        }
    }
}

fn key(recipe: &Recipe, task: TaskId) -> Key {
    let bits = recipe.priority[task].to_bits();
    let ordered = if bits >> 63 == 1 { !bits } else { bits | 1 << 63 };
    Reverse(u128::from(ordered) << 64 | u128::from(task.raw()))
}
