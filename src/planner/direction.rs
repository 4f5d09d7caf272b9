use crate::model::{Dag, Link, PerTask, TaskId};

/// Planners work through a workflow from its start, or from its end as if every edge were turned.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Direction {
    Forward,
    Backward,
}

impl Direction {
    #[inline]
    pub fn inputs(self, dag: &Dag, task: TaskId) -> &[Link] {
        match self {
            Self::Forward => dag.parents(task),
            Self::Backward => dag.children(task),
        }
    }

    #[inline]
    pub fn outputs(self, dag: &Dag, task: TaskId) -> &[Link] {
        match self {
            Self::Forward => dag.children(task),
            Self::Backward => dag.parents(task),
        }
    }

    /// All tasks, each after its inputs.
    pub fn in_order(self, dag: &Dag) -> impl Iterator<Item = TaskId> {
        let (order, last) = (dag.topological(), dag.task_count() - 1);
        (0..=last).map(move |step| order[if self == Self::Forward { step } else { last - step }])
    }

    /// Turns numbers that rise in this direction into numbers that rise along the edges.
    pub fn rising(self, mut numbers: PerTask<u32>) -> PerTask<u32> {
        if self == Self::Backward {
            let highest = numbers.iter().copied().max().unwrap_or(0);
            numbers.iter_mut().for_each(|number| *number = highest - *number);
        }
        numbers
    }
}
