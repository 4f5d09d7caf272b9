use crate::model::{NodeId, PerTask};

/// Nodes and times at which every node has room. [`super::waits`] makes that hold at any times.
#[derive(Debug, Clone, PartialEq)]
pub struct Schedule {
    pub node: PerTask<NodeId>,
    pub start: PerTask<f64>,
    /// Always after the start, so that a task without work still takes its turn.
    pub finish: PerTask<f64>,
    pub makespan: f64,
}
