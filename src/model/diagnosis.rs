//! Where the time on a plan's critical path goes.

use std::collections::BTreeMap;

use super::{Cluster, Model, NodeId, Plan, Resource, Workflow};

/// Shares of the makespan, which add up to 1.
#[derive(Debug, Clone, PartialEq)]
pub struct Diagnosis {
    /// Tasks whose output the next one needs.
    pub dependencies: f64,
    /// Tasks that the next one only queues behind.
    pub queueing: f64,
    /// Data on its way between nodes.
    pub transfers: f64,
    /// The node with the longest queue, and what it is short of.
    pub bottleneck: Option<(NodeId, Resource)>,
}

impl Diagnosis {
    pub fn of(workflow: &Workflow, cluster: &Cluster, plan: &Plan) -> Self {
        let Plan { mapping, timing, critical_path, .. } = plan;
        let duration = |task| timing.finish[task] - timing.start[task];
        let mut queues = cluster.per_node(0.0);
        for pair in critical_path.windows(2) {
            if !workflow.dag().parents(pair[1]).iter().any(|parent| parent.task == pair[0]) {
                queues[mapping.node[pair[0]]] += duration(pair[0]);
            }
        }
        let longest = queues.iter_enumerated().max_by(|a, b| a.1.total_cmp(b.1));
        let share =
            |seconds: f64| if timing.makespan > 0.0 { seconds / timing.makespan } else { 0.0 };
        let running = share(critical_path.iter().map(|&task| duration(task)).sum());
        let queueing = share(queues.iter().sum());
        Self {
            dependencies: running - queueing,
            queueing,
            transfers: (share(timing.makespan) - running).max(0.0),
            bottleneck: longest
                .filter(|(_, seconds)| **seconds > 0.0)
                .map(|(node, _)| (node, busiest_resource(workflow, cluster, plan, node))),
        }
    }

    /// What limits the plan and what would help, in words.
    pub fn verdict(&self, cluster: &Cluster) -> String {
        let Self { dependencies, queueing, transfers, ref bottleneck } = *self;
        let percent = |share: f64| (share * 100.0).round();
        match bottleneck.clone() {
            Some((node, resource)) if queueing >= dependencies.max(transfers) => format!(
                "{}: tasks queue for {}% of the critical path, longest on node {:?}. More nodes, or larger ones, would help.",
                match resource {
                    Resource::Memory => "Memory".to_owned(),
                    Resource::Cores => "Processors".to_owned(),
                    Resource::Pods => "Pod slots".to_owned(),
                    Resource::Named(_) => resource.to_string(),
                },
                percent(queueing),
                cluster.node(node).name
            ),
            _ if transfers > dependencies => format!(
                "The network: data travels for {}% of the critical path. More bandwidth would help.",
                percent(transfers)
            ),
            _ => format!(
                "Dependencies: tasks that need each other's output fill {}% of the critical path. Faster nodes would help, more nodes hardly.",
                percent(dependencies)
            ),
        }
    }
}

/// The resource of which the node's tasks take the largest share over time.
fn busiest_resource(workflow: &Workflow, cluster: &Cluster, plan: &Plan, node: NodeId) -> Resource {
    if plan.model == Model::Block {
        return Resource::Cores;
    }
    let (capacity, mut shares) = (cluster.node(node).capacity(), BTreeMap::new());
    for task in workflow.dag().tasks().filter(|&task| plan.mapping.node[task] == node) {
        let seconds = plan.timing.finish[task] - plan.timing.start[task];
        for (resource, amount) in workflow.demand(task).iter() {
            let share = amount as f64 / capacity.get(&resource).max(1) as f64;
            *shares.entry(resource).or_insert(0.0) += seconds * share;
        }
    }
    let busiest = shares.into_iter().max_by(|a, b| f64::total_cmp(&a.1, &b.1));
    busiest.map_or(Resource::Cores, |(resource, _)| resource)
}
