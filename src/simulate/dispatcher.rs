//! The yardstick: a dispatcher that knows neither the DAG nor the speeds, like kube-scheduler.
//!
//! It is given every benefit of the doubt: a task that fits nowhere does not hold up those behind
//! it, and data between tasks takes up no memory and survives the loss of a node.

use std::collections::VecDeque;

use super::world::{Event, Key, Tally, World};
use crate::model::{Constraints, NodeId, PerTask};

/// Replays the world's only workflow.
pub fn replay(mut world: World) -> Tally {
    let dag = world.workflows[0].dag();
    let mut missing: PerTask<_> = dag.tasks().map(|task| dag.parents(task).len()).collect();
    let mut queue: VecDeque<Key> = VecDeque::new();
    let mut arrivals: Vec<_> = dag.tasks().filter(|&task| missing[task] == 0).collect();
    let all: Vec<_> = world.cluster.nodes().indices().collect();
    let mut roomier = None;
    loop {
        // Those that waited fit no node before, so only one that has gained room can take them.
        queue.retain(|&key| !place(&mut world, key, roomier.as_slice()));
        let newcomers = arrivals.drain(..).map(|task| (0, task));
        queue.extend(newcomers.filter(|&key| !place(&mut world, key, &all)));
        let Some((event, killed)) = world.advance() else { return world.tally };
        arrivals.extend(killed.iter().map(|&(_, task)| task));
        roomier = match event {
            Event::Ended(key @ (_, task)) => {
                for child in dag.children(task) {
                    missing[child.task] -= 1;
                    arrivals.extend((missing[child.task] == 0).then_some(child.task));
                }
                world.node_of(key)
            }
            Event::Returned(node) => Some(node),
            Event::Failed(_) => None,
        };
    }
}

/// Starts the task on the least allocated of `nodes`, and returns whether any could take it.
fn place(world: &mut World, key @ (index, task): Key, nodes: &[NodeId]) -> bool {
    let constraints = world.workflows[index].task(task).constraints.as_deref();
    let allocation = |&node: &NodeId| {
        let ([memory, cores], host) = (world.load_with(key, node)?, world.cluster.node(node));
        let admits = !host.cordoned && constraints.unwrap_or(Constraints::NONE).admit(host);
        (admits && world.is_up(node)).then_some((memory + cores, node))
    };
    let best = nodes.iter().filter_map(allocation).min_by(|a, b| a.0.total_cmp(&b.0));
    best.inspect(|&(_, node)| world.start(key, node, 0)).is_some()
}
