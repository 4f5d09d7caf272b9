//! Derives the `waitsFor` that make a mapping safe under any runtimes.
//!
//! All that a task takes is handed to it by its node's unused capacity, or by a task that has
//! ended; where nothing orders the two yet, the taker waits for the supplier. This is a resource
//! flow (Artigues et al.). If the tasks come in the order of their starts in a schedule that fits,
//! no wait delays a task beyond that schedule.

mod pool;
mod precedence;
#[cfg(test)]
mod tests;

use self::pool::{Pool, Spare};
use self::precedence::Precedence;
use super::Problem;
use super::projection::MEMORY;
use crate::model::{Mapping, NodeId, PerNode, PerTask, Resource, TaskId, Turnover};

/// New waits for tasks whose nodes and order are settled. The started tasks come first in `order`.
///
/// Where those overfill a node, a task that needs the missing resource waits until enough of them
/// have ended. Fails if `order` does not list every task once and after its parents, or if a task
/// does not fit its node even after all tasks before it have ended.
pub fn derive_waits(
    problem: &Problem,
    order: &[TaskId],
    node: &PerTask<NodeId>,
) -> Option<Mapping> {
    let (dag, projection) = (problem.dag(), &problem.projection);
    let mut precedence = Precedence::new(dag, order)?;
    let mut pools: PerNode<_> = projection.capacities().map(Pool::new).collect();
    let mut spare = Spare::new(projection, dag.task_count());
    let (mut finish, mut waits) = (dag.per_task(0.0), dag.per_task(Vec::new()));
    let mut taken = vec![0; projection.width()];
    for (position, &task) in order.iter().enumerate() {
        let pool = &mut pools[node[task]];
        let memory = Turnover::of(problem.workflow, task, node, &Resource::Memory);
        taken.copy_from_slice(projection.demand(task));
        taken[MEMORY] = memory.taken as i64;
        precedence.begin(task);
        let mut start = 0.0;
        if position < problem.present.started.len() {
            pool.overdraw(&taken);
        } else {
            pool.settle_debts(&mut spare)?;
            pool.debtors(projection.demand(task)).for_each(|debtor| precedence.wait_for(debtor));
            let after_waits = |ready, precedence: &Precedence| {
                precedence.waits().iter().map(|&other| finish[other]).fold(ready, f64::max)
            };
            let ready = after_waits(problem.inputs_ready(task, node, &finish), &precedence);
            pool.advance(ready, &taken, &mut spare)?;
            let parents = dag.parents(task).iter().map(|parent| parent.task);
            let local = parents.filter(|&parent| node[parent] == node[task]);
            pool.draw(task, local, &mut taken, &mut spare, &mut precedence);
            start = after_waits(ready, &precedence);
        }
        waits[task] = precedence.end();
        finish[task] = start + problem.duration(task, node[task]);
        spare.of_mut(task).copy_from_slice(projection.demand(task));
        spare.of_mut(task)[MEMORY] = memory.freed as i64;
        pool.run_until(task, finish[task]);
    }
    Some(Mapping { order: order.to_vec(), node: node.clone(), waits })
}
