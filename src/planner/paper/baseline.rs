//! DagHetMem: one low-memory traversal, cut into a new block whenever a node is full.

use std::collections::VecDeque;

use super::nodes::{ADVICE, nodes_by_memory};
use crate::model::{DisplayBytes, TaskId};
use crate::planner::quotient::Blocks;
use crate::planner::{Control, PlanError, Problem, traversal};

pub fn daghetmem(problem: &Problem, control: &Control) -> Result<Blocks, PlanError> {
    control.proceed()?;
    control.report("traversing", 0.0);
    let order = traversal::low_memory_order(problem);
    control.report("traversing", 1.0);

    let mut unused = VecDeque::from(nodes_by_memory(problem));
    let mut node_of = problem.dag().per_task(None);
    let mut rest = order.as_slice();
    while let Some(&first) = rest.first() {
        control.proceed()?;
        let next = unused.iter().position(|&node| problem.fits(first, node));
        let Some(node) = next.and_then(|position| unused.remove(position)) else {
            return Err(out_of_nodes(problem, first, rest.len()));
        };
        let mut held = 0;
        while let Some((&task, later)) = rest.split_first() {
            let (dag, footprint) = (problem.dag(), |bytes| problem.workflow.footprint(bytes));
            let local = dag.parents(task).iter().filter(|link| node_of[link.task] == Some(node));
            held -= footprint(local.map(|link| link.bytes).sum());
            if !problem.fits(task, node)
                || held + problem.need(task) > problem.cluster.node(node).memory
            {
                break;
            }
            held += footprint(dag.children(task).iter().map(|link| link.bytes).sum());
            node_of[task] = Some(node);
            rest = later;
        }
    }
    Ok(Blocks { node: node_of.into_iter().flatten().collect(), order })
}

fn out_of_nodes(problem: &Problem, task: TaskId, left: usize) -> PlanError {
    PlanError::NotFound(format!(
        "DagHetMem has no unused node for task {:?}, which needs {}, with {left} of {} tasks left; {ADVICE}",
        problem.workflow.task(task).id,
        DisplayBytes(problem.need(task)),
        problem.dag().task_count(),
    ))
}
