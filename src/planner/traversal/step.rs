use crate::model::{Link, TaskId};
use crate::planner::Problem;

/// What a task, or a run of tasks, does to the bytes held before it.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Step {
    /// The most that it adds while it runs.
    pub spike: i64,
    /// What it has added once it has ended.
    pub growth: i64,
}

impl Step {
    pub fn new(problem: &Problem, task: TaskId, parents_in_block: &[Link]) -> Self {
        let footprint = |links: &[Link]| {
            problem.workflow.footprint(links.iter().map(|link| link.bytes).sum()) as i64
        };
        let already_held = footprint(parents_in_block);
        Self {
            spike: problem.need(task) as i64 - already_held,
            growth: footprint(problem.dag().children(task)) - already_held,
        }
    }

    pub fn then(self, next: Self) -> Self {
        Self { spike: self.spike.max(self.growth + next.spike), growth: self.growth + next.growth }
    }
}
