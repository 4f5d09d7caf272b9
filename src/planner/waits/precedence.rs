use fixedbitset::FixedBitSet;

use crate::model::{Dag, PerTask, TaskId};
use crate::planner::ancestry::Ancestry;

/// Which tasks are known to precede the current one: all, if the workflow is small enough for an
/// [`Ancestry`], and otherwise its parents and waits.
pub struct Precedence<'a> {
    dag: &'a Dag,
    position: PerTask<u32>,
    ancestry: Option<Ancestry>,
    /// The ancestors of the current task.
    closure: FixedBitSet,
    current: Option<TaskId>,
    directly_precedes: PerTask<Option<TaskId>>,
    waits: Vec<TaskId>,
}

impl<'a> Precedence<'a> {
    /// Fails unless `order` lists every task once, after its parents.
    pub fn new(dag: &'a Dag, order: &[TaskId]) -> Option<Self> {
        const UNLISTED: u32 = u32::MAX;
        let mut position = dag.per_task(UNLISTED);
        for (&task, index) in order.iter().zip(0..) {
            let is_listed = |task| position[task] != UNLISTED;
            if is_listed(task) || !dag.parents(task).iter().all(|parent| is_listed(parent.task)) {
                return None;
            }
            position[task] = index;
        }
        (order.len() == dag.task_count()).then(|| Self {
            dag,
            position,
            ancestry: Ancestry::for_steps(order.len()),
            closure: FixedBitSet::new(),
            current: None,
            directly_precedes: dag.per_task(None),
            waits: Vec::new(),
        })
    }

    /// Turns to the next task of the order.
    pub fn begin(&mut self, task: TaskId) {
        self.current = Some(task);
        let parents = self.dag.parents(task).iter().map(|parent| parent.task);
        match &self.ancestry {
            Some(ancestry) => {
                self.closure =
                    ancestry.closure(parents.map(|parent| self.position[parent] as usize))
            }
            None => parents.for_each(|parent| self.directly_precedes[parent] = Some(task)),
        }
    }

    #[inline]
    pub fn precedes(&self, other: TaskId) -> bool {
        match self.ancestry {
            Some(_) => self.closure.contains(self.position[other] as usize),
            None => self.directly_precedes[other] == self.current,
        }
    }

    /// Makes `other` precede the current task, and drops the waits that this implies.
    pub fn wait_for(&mut self, other: TaskId) {
        if self.precedes(other) {
            return;
        }
        self.directly_precedes[other] = self.current;
        if let Some(ancestry) = &self.ancestry {
            let step = self.position[other] as usize;
            ancestry.extend(&mut self.closure, step);
            self.waits.retain(|&wait| !ancestry.of(step).contains(self.position[wait] as usize));
        }
        self.waits.push(other);
    }

    pub fn waits(&self) -> &[TaskId] {
        &self.waits
    }

    /// Returns the waits of the current task.
    pub fn end(&mut self) -> Vec<TaskId> {
        if let Some(ancestry) = &mut self.ancestry {
            ancestry.push(std::mem::take(&mut self.closure));
        }
        std::mem::take(&mut self.waits)
    }
}
