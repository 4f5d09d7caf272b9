//! Cheap traversals, which guide memDag on general graphs and sometimes beat it there.

use crate::model::{Dag, PerTask, TaskId};

/// Runs the task that became ready last, so data is consumed soon after it is made.
pub fn eager(dag: &Dag) -> Vec<TaskId> {
    let mut missing: PerTask<usize> = dag.tasks().map(|task| dag.parents(task).len()).collect();
    let mut ready: Vec<_> = dag.tasks().rev().filter(|&task| missing[task] == 0).collect();
    let mut order = Vec::with_capacity(dag.task_count());
    while let Some(task) = ready.pop() {
        order.push(task);
        for child in dag.children(task) {
            missing[child.task] -= 1;
            if missing[child.task] == 0 {
                ready.push(child.task);
            }
        }
    }
    order
}

/// Runs a task only once a final task needs it, so data is made shortly before it is consumed.
pub fn on_demand(dag: &Dag) -> Vec<TaskId> {
    let mut seen = dag.per_task(false);
    let mut order = Vec::with_capacity(dag.task_count());
    let mut path = Vec::new();
    for sink in dag.tasks().filter(|&task| dag.children(task).is_empty()) {
        path.push((sink, dag.parents(sink).iter()));
        while let Some((task, parents)) = path.last_mut() {
            if let Some(parent) = parents.find(|parent| !seen[parent.task]) {
                seen[parent.task] = true;
                path.push((parent.task, dag.parents(parent.task).iter()));
            } else {
                order.push(*task);
                path.pop();
            }
        }
    }
    order
}
