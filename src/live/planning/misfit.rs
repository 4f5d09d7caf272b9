//! Puts the planner's account of a task that fits no node into a workflow's status.

use crate::live::state::{Inventory, Run};
use crate::model::{Task, TaskId};
use crate::planner::why_no_node_fits;

pub fn explain(run: &Run, task: TaskId, inventory: &Inventory) -> String {
    if inventory.nodes.is_empty() {
        return "the cluster has no nodes".to_owned();
    }
    let nodes = Vec::from_iter(inventory.nodes.values().map(|node| &**node));
    let granted = Task { memory: run.memory(task), ..run.task(task).clone() };
    let reason = why_no_node_fits(&granted, &run.demand(task), &nodes);
    let reason = reason.as_deref().unwrap_or("is about to be placed, since a node now suits it");
    format!("task {:?} {reason}", granted.id)
}
