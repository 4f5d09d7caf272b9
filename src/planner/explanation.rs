//! Why a task is on its node: what each other node would mean, with the rest of the plan unchanged.

use crate::model::{
    Cluster, Constraints, Node, NodeId, PerNode, Plan, Resource, Resources, TaskId, UsageStep,
    Workflow, usage_over_time,
};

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
        need: i128,
        capacity: i128,
    },
    /// It could run from `start` to `finish`.
    Possible {
        /// What keeps it from starting as soon as its inputs are there.
        short_of: Option<Resource>,
        start: f64,
        finish: f64,
        delayed_child: Option<TaskId>,
    },
}

impl Explanation {
    pub fn of(workflow: &Workflow, cluster: &Cluster, plan: &Plan, task: TaskId) -> Self {
        let Plan { mapping, timing, .. } = plan;
        let (dag, spec, demand) = (workflow.dag(), workflow.task(task), workflow.demand(task));
        let inputs = |node: NodeId| {
            dag.parents(task).iter().map(move |parent| {
                let delay = cluster.transfer_seconds(mapping.node[parent.task], node, parent.bytes);
                (timing.finish[parent.task] + delay, parent.task, true)
            })
        };
        let usage_of = |(resource, _)| {
            (usage_over_time(workflow, cluster, plan.model, mapping, timing, &resource), resource)
        };
        let usage: Vec<_> = demand.iter().map(usage_of).collect();
        let alternative = |(node, host): (NodeId, &Node)| {
            if node == mapping.node[task] {
                return Alternative::Chosen;
            }
            if let Some(obstacle) = obstacle(spec.constraints.as_deref(), &demand, host) {
                return obstacle;
            }
            let ready = inputs(node).map(|(at, ..)| at).fold(0.0, f64::max);
            let seconds = host.runtime(spec.work);
            let usage: Vec<_> =
                usage.iter().map(|(all, resource)| (resource, &all[node][..])).collect();
            let (start, short_of) =
                first_slot(&usage, &(&host.capacity() - &demand), ready, seconds);
            let is_delayed = |child: &&crate::model::Link| {
                let delay = cluster.transfer_seconds(node, mapping.node[child.task], child.bytes);
                start + seconds + delay > timing.start[child.task]
            };
            let delayed_child = dag.children(task).iter().find(is_delayed).map(|child| child.task);
            Alternative::Possible { short_of, start, finish: start + seconds, delayed_child }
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
    demand: &Resources,
    host: &Node,
) -> Option<Alternative> {
    let constraints = constraints.unwrap_or(Constraints::NONE);
    if !constraints.select(host) {
        return Some(Alternative::Unselected);
    }
    if let Some(taint) = constraints.untolerated(host) {
        return Some(Alternative::Tainted { key: taint.key.clone() });
    }
    let capacity = host.capacity();
    let short = capacity.lacks(demand);
    let too_small = |resource| Alternative::TooSmall {
        need: demand.get(&resource),
        capacity: capacity.get(&resource),
        resource,
    };
    short.map(too_small).or(host.cordoned.then_some(Alternative::Cordoned))
}

/// The first time from `ready` on at which other tasks use no more than `limit` for `seconds`, and
/// the last resource that was in the way. The steps of all resources are at the same times.
fn first_slot(
    usage: &[(&Resource, &[UsageStep])],
    limit: &Resources,
    ready: f64,
    seconds: f64,
) -> (f64, Option<Resource>) {
    let (mut start, mut short_of) = (ready, None);
    for (step, pair) in usage[0].1.windows(2).enumerate() {
        let overlaps = pair[0].seconds < start + seconds && pair[1].seconds > start;
        let is_full = |(resource, steps): &&(&Resource, &[UsageStep])| {
            overlaps && i128::from(steps[step].amount) > limit.get(resource)
        };
        if let Some(&(resource, _)) = usage.iter().find(is_full) {
            (start, short_of) = (pair[1].seconds, Some(resource.clone()));
        }
    }
    (start, short_of)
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
            Alternative::Possible {
                short_of: Some(Resource::Memory),
                start: 50.0,
                finish: 65.0,
                delayed_child: None,
            },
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
