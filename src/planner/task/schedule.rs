use crate::model::{Dag, NodeId, PerTask, TaskId};

/// Nodes and times at which every node has room. Waits make that hold at any times.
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

    /// The `started` tasks, and then the others by their start.
    pub fn order(&self, started: &[(TaskId, NodeId)]) -> Vec<TaskId> {
        let key = |(task, start): (TaskId, &f64)| (start.to_bits() + 1, task);
        let mut keys: PerTask<_> = self.start.iter_enumerated().map(key).collect();
        started.iter().for_each(|&(task, _)| keys[task].0 = 0);
        keys.raw.sort_unstable();
        keys.into_iter().map(|(_, task)| task).collect()
    }

    pub fn set(&mut self, task: TaskId, node: NodeId, start: f64, finish: f64) {
        (self.node[task], self.start[task], self.finish[task]) = (node, start, finish);
        self.makespan = self.makespan.max(finish);
    }
}
