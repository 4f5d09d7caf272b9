use crate::model::{Dag, NodeId, PerTask, TaskId};

/// Nodes and times at which every node has room. [`super::waits`] makes that hold at any times.
#[derive(Debug, Clone, PartialEq)]
pub struct Schedule {
    pub node: PerTask<NodeId>,
    pub start: PerTask<f64>,
    /// Always after the start, so that a task without work still takes its turn.
    pub finish: PerTask<f64>,
    pub makespan: f64,
}

impl Schedule {
    pub fn blank(dag: &Dag) -> Self {
        Self {
            node: dag.per_task(NodeId::new(0)),
            start: dag.per_task(0.0),
            finish: dag.per_task(0.0),
            makespan: 0.0,
        }
    }

    pub fn set(&mut self, task: TaskId, node: NodeId, start: f64, finish: f64) {
        (self.node[task], self.start[task], self.finish[task]) = (node, start, finish);
        self.makespan = self.makespan.max(finish);
    }
}
