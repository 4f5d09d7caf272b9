use crate::model::{Dag, Link, NodeId, PerTask, TaskId};

/// Nodes and times at which every node has room. [`super::waits`] makes that hold at any times.
#[derive(Debug, Clone, PartialEq)]
pub struct Schedule {
    pub node: PerTask<NodeId>,
    pub start: PerTask<f64>,
    /// Always after the start, so that a task without work still takes its turn.
    pub finish: PerTask<f64>,
    pub makespan: f64,
}

/// The model is symmetric in time, so a workflow can be scheduled from its end as well.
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
}
