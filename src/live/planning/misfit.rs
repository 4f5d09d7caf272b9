//! Says why a task fits no node.

use crate::live::state::{Inventory, Run};
use crate::model::{Constraints, Node, TaskId};

pub fn explain(run: &Run, task: TaskId, inventory: &Inventory) -> String {
    let (spec, demand) = (run.task(task), run.demand(task));
    let constraints = spec.constraints.as_deref().unwrap_or(Constraints::NONE);
    let nodes = || inventory.nodes.values().map(|node| &**node);
    let overshoot = |node: &Node| demand.dominant_share(&node.capacity());
    let admitting = nodes().filter(|node| run.admits(task, node));
    let closest = admitting.min_by(|a, b| overshoot(a).total_cmp(&overshoot(b)));
    let obstacle = match (closest, nodes().find(|node| constraints.select(node))) {
        _ if inventory.nodes.is_empty() => return "the cluster has no nodes".to_owned(),
        (Some(node), _) => match node.capacity().lacks(&demand) {
            Some(resource) => format!(
                "needs {}, but the node that comes closest, {:?}, has {}",
                resource.show(demand.get(&resource)),
                node.name,
                resource.show(node.capacity().get(&resource)),
            ),
            None => format!("is about to be placed, since node {:?} now suits it", node.name),
        },
        (None, None) => "has a node selector or affinity that matches no node".to_owned(),
        (None, Some(node)) => match constraints.untolerated(node) {
            Some(taint) => format!(
                "may use no node: {:?} has the untolerated taint {:?}",
                node.name, taint.key
            ),
            None => format!("may use no node: {:?} is cordoned", node.name),
        },
    };
    format!("task {:?} {obstacle}", spec.id)
}
