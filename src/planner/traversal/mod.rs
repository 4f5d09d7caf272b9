//! Orders of tasks that keep peak memory low: memDag (Kayaaslan, Lambert, Marchal and Uçar).
//!
//! What a task does to memory, its [`Step`], is the same in every order. So [`reduction`] may add
//! precedences until the graph is series-parallel, and [`profile`] then composes the best order.

mod depth_first;
mod profile;
mod reduction;
mod step;
#[cfg(test)]
mod tests;

use reduction::Reduction;
use step::Step;

use super::Problem;
use super::partition::induced;
use crate::model::{Dag, PerTask, TaskId};

/// An order for the tasks of one block, and the most memory in use along it.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Traversal {
    pub order: Vec<TaskId>,
    pub peak: u64,
}

/// All tasks, parents first. No order has a lower peak if the workflow is series-parallel.
pub fn low_memory_order(problem: &Problem) -> Vec<TaskId> {
    let dag = problem.dag();
    let steps = dag.tasks().map(|task| Step::new(problem, task, dag.parents(task))).collect();
    traverse(dag, &steps).order
}

/// Like [`low_memory_order`], for `tasks` as one block: edges that leave it are held to its end.
pub fn of_block(problem: &Problem, tasks: &[TaskId]) -> Traversal {
    let dag = induced(problem.dag(), tasks);
    let step = |local: TaskId| Step::new(problem, tasks[local.index()], dag.parents(local));
    let mut traversal = traverse(&dag, &dag.tasks().map(step).collect());
    traversal.order.iter_mut().for_each(|task| *task = tasks[task.index()]);
    traversal
}

fn traverse(dag: &Dag, steps: &PerTask<Step>) -> Traversal {
    let measure = |order: Vec<TaskId>| {
        let whole = order.iter().fold(Step::default(), |run, &task| run.then(steps[task]));
        Traversal { order, peak: whole.spike as u64 }
    };
    let better = |a: Traversal, b: Traversal| if b.peak < a.peak { b } else { a };

    let eager = measure(depth_first::eager(dag));
    if steps.iter().all(|step| step.growth == 0) {
        return eager;
    }
    let reduction = Reduction::new(dag, steps);
    if reduction.is_complete() {
        return measure(reduction.order(&eager.order));
    }
    // Neither guide is always the better, and their own peaks do not tell which is.
    let guided_by = |guide: Traversal| better(measure(reduction.order(&guide.order)), guide);
    better(guided_by(eager), guided_by(measure(depth_first::on_demand(dag))))
}
