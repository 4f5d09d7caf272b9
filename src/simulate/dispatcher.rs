//! The yardsticks: two greedy dispatchers that start whatever fits.
//!
//! They are given every benefit of the doubt: a task that fits nowhere does not hold up those behind
//! it, and data between tasks takes up no memory and survives the loss of a node.

use super::world::{Event, Key, Tally, World};
use crate::model::{Constraints, NodeId, PerTask, Workflow};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Dispatcher {
    /// Like kube-scheduler, it knows neither the DAG nor the speeds: first come, first served, onto
    /// the least allocated node.
    Blind,
    /// It is told the DAG, the estimates and the speeds, even where dagstow is not: the longest path
    /// first, onto the fastest node with room.
    Informed,
}

impl Dispatcher {
    /// Replays the world's only workflow.
    pub fn replay(self, mut world: World) -> Tally {
        let (dag, path) = (world.workflows[0].dag(), longest_paths(&world.workflows[0]));
        let mut missing: PerTask<_> = dag.tasks().map(|task| dag.parents(task).len()).collect();
        let mut arrivals: Vec<_> = dag.tasks().filter(|&task| missing[task] == 0).collect();
        let all: Vec<_> = world.cluster.nodes().indices().collect();
        let (mut queue, mut roomier) = (Vec::new(), None);
        loop {
            queue.extend(arrivals.drain(..).map(|task| (task, true)));
            if self == Self::Informed {
                queue.sort_by(|a, b| path[b.0].total_cmp(&path[a.0]));
            }
            // Those that waited fit no node before, so only one that has gained room can take them.
            queue.retain_mut(|(task, is_new)| {
                let nodes = if std::mem::take(is_new) { &all } else { roomier.as_slice() };
                !self.place(&mut world, (0, *task), nodes)
            });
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

    /// Starts the task on the best of `nodes`, and returns whether any could take it.
    fn place(self, world: &mut World, key @ (index, task): Key, nodes: &[NodeId]) -> bool {
        let constraints = world.workflows[index].task(task).constraints.as_deref();
        let cost = |&node: &NodeId| {
            let (allocation, host) = (world.allocation_with(key, node)?, world.cluster.node(node));
            let admits = !host.cordoned && constraints.unwrap_or(Constraints::NONE).admit(host);
            let cost = if self == Self::Blind { allocation } else { -host.speed };
            (admits && world.is_up(node)).then_some((cost, node))
        };
        let best = nodes.iter().filter_map(cost).min_by(|a, b| a.0.total_cmp(&b.0));
        best.inspect(|&(_, node)| world.start(key, node, 0)).is_some()
    }
}

/// The work from each task's start to the workflow's end.
fn longest_paths(workflow: &Workflow) -> PerTask<f64> {
    let (dag, mut path) = (workflow.dag(), workflow.dag().per_task(0.0));
    for &task in dag.topological().iter().rev() {
        let rest = dag.children(task).iter().map(|child| path[child.task]).fold(0.0, f64::max);
        path[task] = workflow.task(task).work + rest;
    }
    path
}
