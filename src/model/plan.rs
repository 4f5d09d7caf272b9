use super::{Dag, NodeId, PerNode, PerTask, TaskId};

/// How a cluster runs a plan.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Model {
    /// A node runs as many tasks at once as fit; a task starts when its inputs have arrived.
    #[default]
    Task,
    /// The tasks of a node run one at a time, as a block that starts after its parent blocks.
    Block,
}

/// The decisions in a plan. Everything else follows from them.
#[derive(Debug, Clone, PartialEq)]
pub struct Mapping {
    /// Every task once, after its parents and after the tasks it waits for.
    pub order: Vec<TaskId>,
    pub node: PerTask<NodeId>,
    /// Tasks that must have ended before this one starts, beyond its parents.
    pub waits: PerTask<Vec<TaskId>>,
}

impl Mapping {
    /// The parents of `task` and the tasks it waits for.
    pub fn predecessors<'a>(
        &'a self,
        dag: &'a Dag,
        task: TaskId,
    ) -> impl Iterator<Item = TaskId> + 'a {
        dag.parents(task).iter().map(|parent| parent.task).chain(self.waits[task].iter().copied())
    }
}

/// When tasks run if every estimate is right, in seconds from the start.
#[derive(Debug, Clone, PartialEq)]
pub struct Timing {
    pub start: PerTask<f64>,
    pub finish: PerTask<f64>,
    pub makespan: f64,
}

/// What a plan asks of one node, at the planned times.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct NodeLoad {
    pub tasks: usize,
    pub peak_memory: u64,
    /// Seconds in which at least one task runs.
    pub busy_seconds: f64,
}

/// A mapping that passed the verifier, and what follows from it.
#[derive(Debug, Clone, PartialEq)]
pub struct Plan {
    pub model: Model,
    pub mapping: Mapping,
    pub timing: Timing,
    /// No plan of either model ends sooner.
    pub lower_bound: f64,
    /// The tasks that hold each other up from the start to the makespan.
    pub critical_path: Vec<TaskId>,
    pub loads: PerNode<NodeLoad>,
    pub warnings: Vec<String>,
}
