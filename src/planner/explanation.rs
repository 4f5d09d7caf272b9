//! Why a task is on its node: what each other node would mean, with the rest of the plan unchanged.

use super::{UsageStep, usage_over_time};
use crate::model::{Cluster, Constraints, Node, NodeId, PerNode, Plan, Resource, TaskId, Workflow};

#[derive(Debug, Clone, PartialEq)]
pub struct Explanation {
    /// The predecessor that the task waits for longest, and whether it needs its output.
    pub held_up_by: Option<(TaskId, bool)>,
    pub is_critical: bool,
    pub alternatives: PerNode<Alternative>,
}

#[derive(Debug, Clone, PartialEq)]
pub enum Alternative {
    Chosen,
    Cordoned,
    Unselected,
    Tainted {
        key: String,
    },
    TooSmall {
        resource: Resource,
        need: u64,
        capacity: u64,
    },
    /// The inputs would be there at `ready`, and room from `start` to `finish`.
    Possible {
        ready: f64,
        start: f64,
        finish: f64,
        delayed_child: Option<TaskId>,
    },
}

impl Explanation {
    pub fn of(workflow: &Workflow, cluster: &Cluster, plan: &Plan, task: TaskId) -> Self {
        let Plan { mapping, timing, .. } = plan;
        let (dag, spec, need) = (workflow.dag(), workflow.task(task), workflow.need(task));
        let inputs = |node: NodeId| {
            dag.parents(task).iter().map(move |parent| {
                let delay = cluster.transfer_seconds(mapping.node[parent.task], node, parent.bytes);
                (timing.finish[parent.task] + delay, parent.task, true)
            })
        };
        let usage = usage_over_time(workflow, cluster, plan.model, mapping, timing);
        let alternative = |(node, host): (NodeId, &Node)| {
            if node == mapping.node[task] {
                return Alternative::Chosen;
            }
            let demand = [need, spec.cores.nanos()];
            if let Some(obstacle) = obstacle(spec.constraints.as_deref(), demand, host) {
                return obstacle;
            }
            let ready = inputs(node).map(|(at, ..)| at).fold(0.0, f64::max);
            let seconds = spec.work / host.speed;
            let start = first_room(&usage[node], host, demand, ready, seconds);
            let is_delayed = |child: &&crate::model::Link| {
                let delay = cluster.transfer_seconds(node, mapping.node[child.task], child.bytes);
                start + seconds + delay > timing.start[child.task]
            };
            let delayed_child = dag.children(task).iter().find(is_delayed).map(|child| child.task);
            Alternative::Possible { ready, start, finish: start + seconds, delayed_child }
        };
        let waits = mapping.waits[task].iter().map(|&other| (timing.finish[other], other, false));
        let last = waits.chain(inputs(mapping.node[task])).max_by(|a, b| a.0.total_cmp(&b.0));
        Self {
            held_up_by: last.map(|(_, other, is_parent)| (other, is_parent)),
            is_critical: plan.critical_path.contains(&task),
            alternatives: cluster.nodes().iter_enumerated().map(alternative).collect(),
        }
    }
}

fn obstacle(
    constraints: Option<&Constraints>,
    demand: [u64; 2],
    host: &Node,
) -> Option<Alternative> {
    let constraints = constraints.unwrap_or(Constraints::NONE);
    if !constraints.select(host) {
        return Some(Alternative::Unselected);
    }
    if let Some(taint) = constraints.untolerated(host) {
        return Some(Alternative::Tainted { key: taint.key.clone() });
    }
    let short = Resource::ALL
        .into_iter()
        .zip(demand)
        .find(|(kind, need)| *need > host.capacity().get(kind) as u64);
    let too_small = |(resource, need)| Alternative::TooSmall {
        capacity: host.capacity().get(&resource) as u64,
        resource,
        need,
    };
    short.map(too_small).or(host.cordoned.then_some(Alternative::Cordoned))
}

/// The first time from `ready` on at which `demand` fits for `seconds`.
fn first_room(usage: &[UsageStep], host: &Node, demand: [u64; 2], ready: f64, seconds: f64) -> f64 {
    usage.windows(2).fold(ready, |start, pair| {
        let is_full = pair[0].memory + demand[0] > host.memory
            || pair[0].nanocores + demand[1] > host.cores.nanos();
        let overlaps = pair[0].seconds < start + seconds && pair[1].seconds > start;
        if is_full && overlaps { pair[1].seconds } else { start }
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::{Network, Storage, Task};
    use crate::planner::{Control, Options, plan};

    #[test]
    fn each_other_node_has_its_reason() {
        let tasks = vec![Task::new("long", 100.0, 10), Task::new("short", 30.0, 10)];
        let workflow = Workflow::new::<&str>("w", Storage::Disk, tasks, []).unwrap();
        let closed = Node { cordoned: true, ..Node::new("closed", 9.0, 10) };
        let nodes = vec![
            Node::new("fast", 2.0, 10),
            Node::new("slow", 1.0, 10),
            Node::new("tiny", 9.0, 9),
            closed,
        ];
        let cluster = Cluster::new(nodes, Network::uniform(1.0)).unwrap();
        let plan = plan(&workflow, &cluster, &Options::default(), &Control::default()).unwrap();
        let expected = [
            Alternative::Possible { ready: 0.0, start: 50.0, finish: 65.0, delayed_child: None },
            Alternative::Chosen,
            Alternative::TooSmall { resource: Resource::Memory, need: 10, capacity: 9 },
            Alternative::Cordoned,
        ];
        assert_eq!(
            Explanation::of(&workflow, &cluster, &plan, TaskId::new(1)).alternatives.raw,
            expected
        );
    }
}
