use crate::model::{Edge, Node, Task, Workflow};
use crate::planner::Options;

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Scenario {
    pub options: Options,
    /// Each runtime is its estimate times `exp(sigma * z)`, where `z` is standard normal.
    pub sigma: f64,
    /// How often in each run a node fails. It loses its tasks and its memory, and returns later.
    pub failures: usize,
    pub runs: usize,
    pub seed: u64,
    pub hidden: Hidden,
}

impl Default for Scenario {
    fn default() -> Self {
        Self {
            options: Options::default(),
            sigma: 0.5,
            failures: 0,
            runs: 5,
            seed: 0,
            hidden: Hidden::NOTHING,
        }
    }
}

/// What dagstow is not told, and must learn as the workflow runs.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Hidden {
    pub runtimes: bool,
    pub speeds: bool,
}

impl Hidden {
    pub const NOTHING: Self = Self { runtimes: false, speeds: false };
    /// What every task is then said to take.
    const GUESS_SECONDS: f64 = 60.0;

    pub(super) fn node(self, node: &Node) -> Node {
        Node { speed: if self.speeds { 1.0 } else { node.speed }, ..node.clone() }
    }

    pub(super) fn workflow(self, workflow: &Workflow) -> Workflow {
        let guessed =
            |task: &Task| Task { work: Self::GUESS_SECONDS, work_is_assumed: true, ..task.clone() };
        let without_runtimes = || {
            let edges: Vec<Edge> = workflow.dag().edges().collect();
            let tasks = workflow.tasks().iter().map(guessed).collect();
            Workflow::from_indexed(workflow.name(), workflow.storage(), tasks, &edges).ok()
        };
        self.runtimes.then(without_runtimes).flatten().unwrap_or_else(|| workflow.clone())
    }
}
