//! What all passes over one problem know of its tasks' sizes.

use super::headroom::Headroom;
use crate::planner::Problem;

/// Tasks that look for the same gaps: those that the headroom protects, and all others. A gap that
/// the others have given up may still suit a protected task, so each class keeps its own account.
pub struct SizeClasses {
    /// By class, the least that any of its tasks takes of each resource.
    pub least_demands: Vec<Vec<i64>>,
    pub headroom: Option<Headroom>,
}

impl SizeClasses {
    pub fn new(problem: &Problem) -> Self {
        let mut is_pending = problem.dag().per_task(true);
        problem.present.started.iter().for_each(|&(task, _)| is_pending[task] = false);
        let pending: Vec<_> = problem.dag().tasks().filter(|&task| is_pending[task]).collect();
        let headroom = Headroom::of(problem, &pending);
        let count = 1 + usize::from(headroom.is_some());
        let least_demands = vec![vec![i64::MAX; problem.projection.width()]; count];
        let mut classes = Self { least_demands, headroom };
        for task in pending {
            let demand = problem.projection.demand(task);
            let class = classes.of(demand);
            let columns = classes.least_demands[class].iter_mut().zip(demand);
            columns.for_each(|(least, &demand)| *least = demand.min(*least));
        }
        classes
    }

    #[inline]
    pub fn of(&self, demand: &[i64]) -> usize {
        usize::from(self.headroom.as_ref().is_some_and(|headroom| headroom.protects(demand)))
    }
}
