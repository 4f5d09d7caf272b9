use std::cmp::Reverse;
use std::collections::BinaryHeap;

use super::recipe::Recipe;
use crate::model::{Dag, PerTask, TaskId};

/// The tasks whose inputs are all placed, by priority.
pub struct ReadyQueue<'q> {
    dag: &'q Dag,
    recipe: Recipe<'q>,
    heap: BinaryHeap<Reverse<u128>>,
    missing: PerTask<u32>,
}

impl<'q> ReadyQueue<'q> {
    /// `placed` are tasks without inputs that need no turn.
    pub fn new(dag: &'q Dag, recipe: Recipe<'q>, placed: impl Iterator<Item = TaskId>) -> Self {
        let mut missing: PerTask<_> =
            dag.tasks().map(|task| recipe.direction.inputs(dag, task).len() as u32).collect();
        for task in placed {
            missing[task] = u32::MAX;
            recipe.direction.outputs(dag, task).iter().for_each(|output| missing[output.task] -= 1);
        }
        let heap =
            dag.tasks().filter(|&task| missing[task] == 0).map(|task| key(&recipe, task)).collect();
        Self { dag, recipe, heap, missing }
    }

    pub fn push(&mut self, task: TaskId) {
        self.heap.push(key(&self.recipe, task));
    }

    pub fn pop(&mut self) -> Option<TaskId> {
        self.heap.pop().map(|Reverse(key)| TaskId::from_raw(key as u32))
    }

    pub fn release_outputs_of(&mut self, task: TaskId) {
        for output in self.recipe.direction.outputs(self.dag, task) {
            self.missing[output.task] -= 1;
            if self.missing[output.task] == 0 {
                self.push(output.task);
            }
        }
    }
}

/// Priority and task in one integer, which the heap compares without branches.
fn key(recipe: &Recipe, task: TaskId) -> Reverse<u128> {
    let bits = recipe.priority[task].to_bits();
    let ordered = if bits >> 63 == 1 { !bits } else { bits | 1 << 63 };
    Reverse(u128::from(ordered) << 64 | u128::from(task.raw()))
}
