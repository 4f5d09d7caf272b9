//! Keeps room for the tasks that are hardest to place.
//!
//! A CPU task that takes the last memory of a GPU node leaves the GPU idle, and a narrow task on an
//! empty node can shut out a wide one. With [`Headroom`], other tasks may only use the gaps that
//! would be left if the protected tasks filled the node first.

use crate::model::TaskId;
use crate::planner::Problem;
use crate::planner::projection::{CORES, FURTHER, MEMORY, covers};

/// How many further resources are considered.
const MAX_COLUMNS: usize = 16;
/// Wide tasks are protected only if they alone take this share of the lower bound.
const LEAST_SHARE: f64 = 0.3;

pub struct Headroom {
    /// Tasks that take at least `least` in this column are protected.
    column: usize,
    least: i64,
    pub protected_count: usize,
    /// What a protected task takes on average.
    typical: Vec<i64>,
    /// How long the protected tasks alone would keep their nodes busy.
    seconds: f64,
}

impl Headroom {
    /// Of the users of each further resource, and the tasks so wide that no two fit one node, picks
    /// the group that takes longest. It must be some of `tasks`, and not all.
    pub fn of(problem: &Problem, tasks: &[TaskId]) -> Option<Self> {
        let columns = FURTHER..problem.projection.width();
        let users = columns.filter_map(|column| Self::new(problem, tasks, column, 1));
        let wide = [MEMORY, CORES].into_iter().filter_map(|column| {
            let largest = problem.projection.capacities().map(|capacity| capacity[column]).max()?;
            let wide = Self::new(problem, tasks, column, largest / 2 + 1)?;
            (wide.seconds >= LEAST_SHARE * problem.lower_bound()).then_some(wide)
        });
        users.take(MAX_COLUMNS).chain(wide).max_by(|a, b| a.seconds.total_cmp(&b.seconds))
    }

    fn new(problem: &Problem, tasks: &[TaskId], column: usize, least: i64) -> Option<Self> {
        let (projection, work) = (&problem.projection, |task| problem.workflow.task(task).work);
        let users: Vec<_> = tasks
            .iter()
            .copied()
            .filter(|&task| projection.demand(task)[column] >= least)
            .collect();
        let total: f64 = users.iter().map(|&task| work(task)).sum();
        if total == 0.0 || users.len() == tasks.len() {
            return None;
        }
        let mean = |column: usize| {
            let area = |&task: &TaskId| work(task) * projection.demand(task)[column] as f64;
            (users.iter().map(area).sum::<f64>() / total).round() as i64
        };
        let typical: Vec<_> = (0..projection.width()).map(mean).collect();
        let nodes = problem.cluster.nodes().iter().zip(projection.capacities());
        let rate: f64 = nodes
            .map(|(node, capacity)| copies(capacity, &typical) as f64 / node.runtime(1.0))
            .sum();
        (rate > 0.0).then(|| Self {
            column,
            least,
            protected_count: users.len(),
            typical,
            seconds: total / rate,
        })
    }

    #[inline]
    pub fn protects(&self, demand: &[i64]) -> bool {
        demand[self.column] >= self.least
    }

    /// Whether as many protected tasks fit into `free` once `demand` is taken from it.
    pub fn allows(&self, free: &[i64], demand: &[i64]) -> bool {
        if !covers(free, &self.typical) {
            return true;
        }
        let count = copies(free, &self.typical);
        let mut columns = free.iter().zip(demand).zip(&self.typical);
        columns.all(|((free, demand), &typical)| free - demand >= count * typical)
    }
}

/// How many times `demand` fits into `supply`.
fn copies(supply: &[i64], demand: &[i64]) -> i64 {
    let counts =
        supply.iter().zip(demand).filter_map(|(supply, &demand)| supply.checked_div(demand));
    counts.min().unwrap_or(0)
}
