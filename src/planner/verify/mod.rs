//! Proves that a mapping keeps the promise under any runtimes, or shows how it can be broken.
//!
//! The verifier shares no state with the planners: it reads the mapping alone.

mod capacity;
mod flow;
#[cfg(test)]
mod tests;

use super::{Problem, Violation};
use crate::model::{Mapping, Model, NodeId, PerTask, Resource, TaskId, memory_in_blocks};

/// Checks order, constraints and capacity. Timing a block plan checks its quotient graph.
pub fn verify(problem: &Problem, model: Model, mapping: &Mapping) -> Result<(), Violation> {
    let position = check_order(problem, mapping)?;
    for (task, &node) in mapping.node.iter_enumerated() {
        if !problem.eligible(task).contains(node.index()) {
            return Err(why_not_eligible(problem, task, node));
        }
    }
    if model == Model::Block {
        for (task, in_use) in
            memory_in_blocks(problem.workflow, problem.cluster, &mapping.order, &mapping.node)
        {
            let host = problem.cluster.node(mapping.node[task]);
            if in_use > host.memory {
                let memory = Resource::Memory;
                return Err(Violation::overflow(problem.workflow, task, host, memory, in_use, &[]));
            }
        }
    }
    capacity::check(problem, mapping, &position)
}

fn why_not_eligible(problem: &Problem, task: TaskId, node: NodeId) -> Violation {
    let (demand, host) = (problem.workflow.demand(task), problem.cluster.node(node));
    if let Some(resource) = host.capacity().lacks(&demand) {
        let in_use = demand.get(&resource) as u64;
        return Violation::overflow(problem.workflow, task, host, resource, in_use, &[]);
    }
    Violation::NotAdmitted { task: problem.workflow.task(task).id.clone(), node: host.name.clone() }
}

/// Returns each task's position in the order.
fn check_order(problem: &Problem, mapping: &Mapping) -> Result<PerTask<u32>, Violation> {
    const UNLISTED: u32 = u32::MAX;
    let id = |task| problem.workflow.task(task).id.clone();
    let mut position = problem.dag().per_task(UNLISTED);
    for (index, &task) in mapping.order.iter().enumerate() {
        if std::mem::replace(&mut position[task], index as u32) != UNLISTED {
            return Err(Violation::PlacedTwice { task: id(task) });
        }
    }
    if let Some(task) = position.position(|&index| index == UNLISTED) {
        return Err(Violation::Unplaced { task: id(task) });
    }
    for &task in &mapping.order {
        if let Some(other) = mapping
            .predecessors(problem.dag(), task)
            .find(|&other| position[other] >= position[task])
        {
            return Err(Violation::ListedTooEarly { task: id(task), other: id(other) });
        }
    }
    Ok(position)
}
