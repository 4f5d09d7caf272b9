use crate::model::TaskId;
use crate::planner::Problem;
use crate::planner::quotient::Blocks;

/// Valid blocks.
#[derive(Clone)]
pub struct Candidate {
    pub blocks: Blocks,
    pub makespan: f64,
}

/// A task that is already running cannot wait for another.
pub fn started_first(problem: &Problem, mut order: Vec<TaskId>) -> Vec<TaskId> {
    if !problem.present.started.is_empty() {
        let mut is_pending = problem.dag().per_task(true);
        problem.present.started.iter().for_each(|&(task, _)| is_pending[task] = false);
        order.sort_by_key(|&task| is_pending[task]);
    }
    order
}
