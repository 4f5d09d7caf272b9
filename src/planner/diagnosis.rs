//! Where the time on a plan's critical path goes.

use crate::model::{Cluster, Model, NodeId, Plan, Resource, Workflow};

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
        let scarce = |node: NodeId| {
            let (host, mut lead) = (cluster.node(node), 0.0);
            for task in workflow.dag().tasks().filter(|&task| mapping.node[task] == node) {
                let memory = workflow.need(task) as f64 / host.memory.max(1) as f64;
                lead +=
                    duration(task) * (memory - workflow.task(task).cores.get() / host.cores.get());
            }
            (
                node,
                if lead > 0.0 && plan.model == Model::Task {
                    Resource::Memory
                } else {
                    Resource::Cores
                },
            )
        };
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
                .map(|(node, _)| scarce(node)),
        }
    }

    /// What limits the plan and what would help, in words.
    pub fn verdict(&self, cluster: &Cluster) -> String {
        let Self { dependencies, queueing, transfers, ref bottleneck } = *self;
        let percent = |share: f64| (share * 100.0).round();
        match bottleneck.clone() {
            Some((node, resource)) if queueing >= dependencies.max(transfers) => format!(
                "{}: tasks queue for {}% of the critical path, longest on node {:?}. More nodes, or larger ones, would help.",
                if resource == Resource::Memory { "Memory" } else { "Processors" },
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::{Cores, Network, Node, Storage, Task};
    use crate::planner::{Control, Options, plan};

    fn verdict(edges: &[(&str, &str, u64)], cores: f64, memory: u64) -> String {
        let tasks = ["a", "b", "c"].map(|id| Task::new(id, 10.0, 100)).into();
        let workflow = Workflow::new("w", Storage::Disk, tasks, edges.iter().copied()).unwrap();
        let node =
            Node { cores: Cores::new(cores, String::new).unwrap(), ..Node::new("n", 1.0, memory) };
        let cluster = Cluster::new(vec![node], Network::uniform(1.0)).unwrap();
        let plan = plan(&workflow, &cluster, &Options::default(), &Control::default()).unwrap();
        Diagnosis::of(&workflow, &cluster, &plan).verdict(&cluster)
    }

    #[test]
    fn the_verdict_names_what_is_scarce() {
        assert!(verdict(&[], 8.0, 150).starts_with("Memory: tasks queue for 67%"));
        assert!(verdict(&[], 1.0, 999).starts_with("Processors"));
        assert!(verdict(&[("a", "b", 0), ("b", "c", 0)], 8.0, 999).starts_with("Dependencies"));
    }
}
