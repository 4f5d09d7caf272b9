//! Says why a task fits no node.

use crate::live::state::{Inventory, Run};
use crate::model::{Constraints, Node, Resource, TaskId};

pub fn explain(run: &Run, task: TaskId, inventory: &Inventory) -> String {
    let (spec, demand) = (run.task(task), run.demand(task));
    let constraints = spec.constraints.as_deref().unwrap_or(Constraints::NONE);
    let nodes = || inventory.nodes.values().map(|node| &**node);
    let overshoot = |node: &Node| demand.dominant_share(&node.capacity());
    let admitting = || nodes().filter(|node| run.admits(task, node));
    let closest = admitting().min_by(|a, b| overshoot(a).total_cmp(&overshoot(b)));
    // The reader may know of a node that has enough of what the closest lacks.
    let runner_up = |wanted: &Resource| {
        let node = admitting().find(|node| node.capacity().get(wanted) >= demand.get(wanted))?;
        let lacking = node.capacity().lacks(&demand)?;
        let needs = lacking.show(demand.get(&lacking));
        Some(format!("; {:?} has enough of that, but not {needs}", node.name))
    };
    let obstacle = match (closest, nodes().find(|node| constraints.select(node))) {
        _ if inventory.nodes.is_empty() => return "the cluster has no nodes".to_owned(),
        (Some(node), _) => match node.capacity().lacks(&demand) {
            Some(resource) => format!(
                "needs {}, but the node that comes closest, {:?}, has {}{}",
                resource.show(demand.get(&resource)),
                node.name,
                resource.show(node.capacity().get(&resource)),
                runner_up(&resource).unwrap_or_default(),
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
