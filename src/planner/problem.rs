use std::collections::HashMap;
use std::sync::OnceLock;

use fixedbitset::FixedBitSet;

use super::{PlanError, bound};
use crate::model::{
    Cluster, Constraints, Cores, Dag, InputError, Link, NodeId, PerTask, Resource, TaskId, Workflow,
};

/// Bounds the table of which node admits which set of constraints.
const MAX_ADMISSION_CHECKS: usize = 200_000_000;

/// Capacity that other workflows are expected to use, in seconds from now.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Reservation {
    pub node: NodeId,
    pub start: f64,
    pub finish: f64,
    pub memory: u64,
    pub cores: Cores,
}

/// What is already happening when planning starts.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Present {
    /// Tasks that stay on their node, whatever its labels, and go first. They have no parents.
    pub started: Vec<(TaskId, NodeId)>,
    /// The task planner works around these. They shape times only, and are no part of the proof.
    pub reservations: Vec<Reservation>,
}

/// What one task takes from its node at its start, and gives back at its end.
#[derive(Debug, Clone, Copy, Default)]
pub struct Turnover {
    pub taken: u64,
    pub freed: u64,
}

impl Turnover {
    /// An edge inside one node is taken by its producer and freed by its consumer.
    pub fn of_memory(workflow: &Workflow, task: TaskId, need: u64, node: &PerTask<NodeId>) -> Self {
        let local = |links: &[Link]| {
            let inside = links.iter().filter(|link| node[link.task] == node[task]);
            workflow.footprint(inside.map(|link| link.bytes).sum())
        };
        let dag = workflow.dag();
        Self { taken: need - local(dag.parents(task)), freed: need - local(dag.children(task)) }
    }
}

/// A workflow and a cluster in which every task fits some node.
pub struct Problem<'a> {
    pub workflow: &'a Workflow,
    pub cluster: &'a Cluster,
    pub present: Present,
    need: PerTask<u64>,
    best_speed: PerTask<f64>,
    /// Tasks of one group are admitted by the same nodes.
    group: PerTask<u32>,
    admitted: Vec<FixedBitSet>,
    lower_bound: OnceLock<f64>,
}

impl<'a> Problem<'a> {
    pub fn new(workflow: &'a Workflow, cluster: &'a Cluster) -> Result<Self, PlanError> {
        Self::resume(workflow, cluster, Present::default())
    }

    pub fn resume(
        workflow: &'a Workflow,
        cluster: &'a Cluster,
        present: Present,
    ) -> Result<Self, PlanError> {
        let (group, admitted) = admission_groups(workflow, cluster, &present)?;
        let need = workflow.dag().tasks().map(|task| workflow.need(task)).collect();
        let (best_speed, lower_bound) = (PerTask::new(), OnceLock::new());
        let mut problem =
            Self { workflow, cluster, present, need, best_speed, group, admitted, lower_bound };
        problem.best_speed = problem.best_speeds()?;
        Ok(problem)
    }

    #[inline]
    pub fn dag(&self) -> &'a Dag {
        self.workflow.dag()
    }

    /// The memory that `task` takes up while it runs.
    #[inline]
    pub fn need(&self, task: TaskId) -> u64 {
        self.need[task]
    }

    #[inline]
    pub fn duration(&self, task: TaskId, node: NodeId) -> f64 {
        self.workflow.task(task).work / self.cluster.node(node).speed
    }

    /// The duration on the fastest node that the task fits.
    #[inline]
    pub fn shortest_duration(&self, task: TaskId) -> f64 {
        self.workflow.task(task).work / self.best_speed[task]
    }

    /// The nodes whose labels, taints and cordon let `task` in.
    #[inline]
    pub fn admitting(&self, task: TaskId) -> &FixedBitSet {
        &self.admitted[self.group[task] as usize]
    }

    /// Whether `task` has constraints of its own, or is pinned.
    pub fn is_restricted(&self, task: TaskId) -> bool {
        self.group[task] != 0
    }

    /// Whether `task` could run alone on `node`.
    #[inline]
    pub fn fits(&self, task: TaskId, node: NodeId) -> bool {
        let host = self.cluster.node(node);
        self.need[task] <= host.memory
            && self.workflow.task(task).cores <= host.cores
            && self.admitting(task).contains(node.index())
    }

    /// No plan of either model ends sooner.
    pub fn lower_bound(&self) -> f64 {
        *self.lower_bound.get_or_init(|| bound::lower_bound(self))
    }

    pub fn turnover(&self, task: TaskId, node: &PerTask<NodeId>, resource: &Resource) -> Turnover {
        match resource {
            Resource::Memory => Turnover::of_memory(self.workflow, task, self.need[task], node),
            _ => {
                let amount = self.workflow.task(task).request().get(resource) as u64;
                Turnover { taken: amount, freed: amount }
            }
        }
    }

    /// Whether any task is let onto `node`.
    pub fn admits_any(&self, node: NodeId) -> bool {
        self.admitted.iter().any(|nodes| nodes.contains(node.index()))
    }

    /// For each set of constraints, the admitting nodes that no other one matches in everything.
    pub fn unrivalled_nodes(&self) -> Vec<Vec<NodeId>> {
        self.admitted.iter().map(|nodes| pareto_front(self.cluster, nodes)).collect()
    }

    fn best_speeds(&self) -> Result<PerTask<f64>, PlanError> {
        let fronts = self.unrivalled_nodes();
        let best_speed = |task: TaskId| {
            let fastest =
                fronts[self.group[task] as usize].iter().find(|&&node| self.fits(task, node));
            fastest.map(|&node| self.cluster.node(node).speed).ok_or_else(|| {
                PlanError::Impossible {
                    task: self.workflow.task(task).id.clone(),
                    reason: self.why_nothing_fits(task),
                }
            })
        };
        self.dag().tasks().map(best_speed).collect()
    }

    fn why_nothing_fits(&self, task: TaskId) -> String {
        let spec = self.workflow.task(task);
        let admitting =
            || self.admitting(task).ones().map(|node| self.cluster.node(NodeId::new(node)));
        let Some(most_cores) = admitting().max_by_key(|node| node.cores) else {
            return why_nothing_admits(
                spec.constraints.as_deref().unwrap_or(Constraints::NONE),
                self.cluster,
            );
        };
        let which =
            if admitting().count() == self.cluster.nodes().len() { "" } else { " that it may use" };
        let cores = Resource::Cores.show(spec.cores.nanos());
        let Some(largest) = admitting()
            .rev()
            .filter(|node| node.cores >= spec.cores)
            .max_by_key(|node| node.memory)
        else {
            return format!(
                "needs {cores}, but the largest node{which}, {:?}, has {}",
                most_cores.name, most_cores.cores
            );
        };
        let enough = if admitting().any(|node| node.cores < spec.cores) {
            format!(" with {cores}")
        } else {
            String::new()
        };
        let edges = if self.need[task] > spec.memory { " with its edges" } else { "" };
        let show = |bytes| format!("{} ({bytes} bytes)", Resource::Memory.show(bytes));
        format!(
            "needs {}{edges}, but the largest node{which}{enough}, {:?}, has {}",
            show(self.need[task]),
            largest.name,
            show(largest.memory)
        )
    }
}

fn why_nothing_admits(constraints: &Constraints, cluster: &Cluster) -> String {
    let mut selected = cluster.nodes().iter().filter(|node| constraints.select(node));
    let Some(node) = selected.next() else {
        return "has a node selector or affinity that matches no node".to_owned();
    };
    let obstacle = match constraints.untolerated(node) {
        Some(taint) => format!("has the untolerated taint {:?}", taint.key),
        None => "is cordoned".to_owned(),
    };
    let others = match selected.count() {
        0 => String::new(),
        count => format!(", and the other {count} that it selects are tainted or cordoned too"),
    };
    format!("may use no node: {:?} {obstacle}{others}", node.name)
}

fn admission_groups(
    workflow: &Workflow,
    cluster: &Cluster,
    present: &Present,
) -> Result<(PerTask<u32>, Vec<FixedBitSet>), InputError> {
    let mut distinct = vec![Constraints::NONE];
    let mut known = HashMap::new();
    let mut group = PerTask::with_capacity(workflow.tasks().len());
    for task in workflow.tasks() {
        group.push(task.constraints.as_deref().map_or(0, |constraints| {
            *known.entry(constraints).or_insert_with(|| {
                distinct.push(constraints);
                distinct.len() as u32 - 1
            })
        }));
    }
    let limit = MAX_ADMISSION_CHECKS / cluster.nodes().len();
    if distinct.len() > limit {
        return Err(InputError::TooMany {
            what: "different node constraints on this cluster",
            count: distinct.len(),
            limit,
        });
    }
    let nodes_of = |constraints: &&Constraints| {
        let open = cluster
            .nodes()
            .iter()
            .enumerate()
            .filter(|(_, node)| !node.cordoned && constraints.admit(node));
        open.map(|(index, _)| index).collect()
    };
    let mut admitted: Vec<FixedBitSet> = distinct.iter().map(nodes_of).collect();
    let mut pinned = HashMap::new();
    for &(task, node) in &present.started {
        group[task] = *pinned.entry(node).or_insert_with(|| {
            admitted.push(FixedBitSet::from_iter([node.index()]));
            admitted.len() as u32 - 1
        });
    }
    Ok((group, admitted))
}

/// The nodes that no other matches in speed, memory and cores at once, fastest first.
fn pareto_front(cluster: &Cluster, among: &FixedBitSet) -> Vec<NodeId> {
    let mut nodes: Vec<_> = among.ones().map(NodeId::new).collect();
    nodes.sort_by(|&a, &b| cluster.node(b).speed.total_cmp(&cluster.node(a).speed));
    let mut front: Vec<NodeId> = Vec::new();
    for id in nodes {
        let node = cluster.node(id);
        if !front.iter().any(|&other| {
            cluster.node(other).memory >= node.memory && cluster.node(other).cores >= node.cores
        }) {
            front.push(id);
        }
    }
    front
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;
    use crate::model::{Network, Node, Storage, Taint, TaintEffect, Task};

    fn refusal(task: Task, nodes: Vec<Node>) -> String {
        let workflow = Workflow::new::<&str>("w", Storage::Disk, vec![task], []).unwrap();
        let cluster = Cluster::new(nodes, Network::uniform(1.0)).unwrap();
        Problem::new(&workflow, &cluster).err().unwrap().to_string()
    }

    #[test]
    fn a_task_too_large_is_told_its_need_and_the_largest_node() {
        let nodes = || vec![Node::new("small", 9.0, 1024), Node::new("big", 1.0, 2048)];
        assert_eq!(
            refusal(Task::new("t", 1.0, 4096), nodes()),
            r#"no plan can exist: task "t" needs 4 KiB (4096 bytes), but the largest node, "big", has 2 KiB (2048 bytes)"#
        );
        let wide = Task { cores: Cores::new(2.5, String::new).unwrap(), ..Task::new("t", 1.0, 0) };
        assert!(refusal(wide, nodes()).contains("needs 2.5 cores"));
    }

    #[test]
    fn a_task_that_no_node_admits_is_told_why() {
        let picky = Constraints {
            selector: [("gpu".into(), "yes".into())].into(),
            ..Constraints::default()
        };
        let picky = Task { constraints: Some(Arc::new(picky)), ..Task::new("t", 1.0, 0) };
        assert!(refusal(picky, vec![Node::new("n", 1.0, 1)]).ends_with("matches no node"));

        let taint =
            Taint { key: "gpu".into(), value: String::new(), effect: TaintEffect::NoSchedule };
        let tainted = Node { taints: vec![taint], ..Node::new("n", 1.0, 1) };
        assert!(
            refusal(Task::new("t", 1.0, 0), vec![tainted])
                .ends_with(r#""n" has the untolerated taint "gpu""#)
        );
        let cordoned = Node { cordoned: true, ..Node::new("n", 1.0, 1) };
        assert!(refusal(Task::new("t", 1.0, 0), vec![cordoned]).ends_with(r#""n" is cordoned"#));
    }
}
