//! What a plan asks of each node: the rules of both models, and their result at the planned times.

use super::{
    Cluster, Link, Mapping, Model, NodeId, NodeLoad, PerNode, PerTask, Resource, TaskId, Timing,
    Workflow,
};

/// What one task takes of a resource at its start, and gives back at its end, in the task model.
#[derive(Debug, Clone, Copy, Default)]
pub struct Turnover {
    pub taken: u64,
    pub freed: u64,
}

impl Turnover {
    pub fn of(
        workflow: &Workflow,
        task: TaskId,
        node: &PerTask<NodeId>,
        resource: &Resource,
    ) -> Self {
        if *resource != Resource::Memory {
            let amount = workflow.task(task).request().get(resource) as u64;
            return Self { taken: amount, freed: amount };
        }
        // An edge inside one node is taken by its producer and freed by its consumer.
        let bytes = |links: &[Link]| {
            links.iter().fold((0, 0), |(all, remote), link| {
                let is_remote = node[link.task] != node[task];
                (all + link.bytes, remote + if is_remote { link.bytes } else { 0 })
            })
        };
        let (inputs, remote_inputs) = bytes(workflow.dag().parents(task));
        let (outputs, remote_outputs) = bytes(workflow.dag().children(task));
        let own = workflow.task(task).memory;
        Self {
            taken: own + workflow.footprint(remote_inputs + outputs),
            freed: own + workflow.footprint(inputs + remote_outputs),
        }
    }
}

/// Each task of `order`, with the memory in use on its node while it runs in the block model.
///
/// An edge is held from its producer's start until its consumer ends or, if it leaves the block,
/// until the block ends. An edge that enters the block counts only while its consumer runs.
pub fn memory_in_blocks<'a>(
    workflow: &'a Workflow,
    cluster: &Cluster,
    order: &'a [TaskId],
    node: &'a PerTask<NodeId>,
) -> impl Iterator<Item = (TaskId, u64)> + use<'a> {
    let mut held = cluster.per_node(0_u64);
    order.iter().map(move |&task| {
        let (dag, held) = (workflow.dag(), &mut held[node[task]]);
        let consumed = dag.parents(task).iter().filter(|parent| node[parent.task] == node[task]);
        // In a live plan, a producer that runs again can come after its consumer.
        *held = held.saturating_sub(workflow.footprint(consumed.map(|parent| parent.bytes).sum()));
        let in_use = *held + workflow.need(task);
        *held += workflow.footprint(dag.children(task).iter().map(|child| child.bytes).sum());
        (task, in_use)
    })
}

/// How much of one resource a node has in use from `seconds` on, until the next step.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct UsageStep {
    pub seconds: f64,
    pub running: usize,
    pub amount: u64,
}

pub fn node_loads(
    workflow: &Workflow,
    cluster: &Cluster,
    model: Model,
    mapping: &Mapping,
    timing: &Timing,
) -> PerNode<NodeLoad> {
    let load = |steps: &Vec<UsageStep>| NodeLoad {
        tasks: steps.len() / 2,
        peak_memory: steps.iter().map(|step| step.amount).max().unwrap_or(0),
        busy_seconds: steps
            .windows(2)
            .filter(|pair| pair[0].running > 0)
            .fold(0.0, |busy, pair| busy + pair[1].seconds - pair[0].seconds),
    };
    let usage = usage_over_time(workflow, cluster, model, mapping, timing, &Resource::Memory);
    usage.iter().map(load).collect()
}

/// Each node's usage of `resource`, with one step for every start and every end of a task.
pub fn usage_over_time(
    workflow: &Workflow,
    cluster: &Cluster,
    model: Model,
    mapping: &Mapping,
    timing: &Timing,
    resource: &Resource,
) -> PerNode<Vec<UsageStep>> {
    let mut changes = cluster.per_node(Vec::new());
    let mut record = |task: TaskId, Turnover { taken, freed }| {
        changes[mapping.node[task]].extend([
            (timing.start[task], 1, taken as i64),
            (timing.finish[task], -1, -(freed as i64)),
        ]);
    };
    if (model, resource) == (Model::Block, &Resource::Memory) {
        memory_in_blocks(workflow, cluster, &mapping.order, &mapping.node)
            .for_each(|(task, bytes)| record(task, Turnover { taken: bytes, freed: bytes }));
    } else {
        let turnover = |task| Turnover::of(workflow, task, &mapping.node, resource);
        mapping.order.iter().for_each(|&task| record(task, turnover(task)));
    }
    changes.into_iter().map(accumulate).collect()
}

fn accumulate(mut changes: Vec<(f64, isize, i64)>) -> Vec<UsageStep> {
    // Stable, so that events of one instant stay in an order that the waits allow.
    changes.sort_by(|a, b| a.0.total_cmp(&b.0));
    let step = |usage: &mut UsageStep, (seconds, tasks, amount)| {
        *usage = UsageStep {
            seconds,
            running: usage.running.saturating_add_signed(tasks),
            amount: usage.amount.saturating_add_signed(amount),
        };
        Some(*usage)
    };
    changes.into_iter().scan(UsageStep::default(), step).collect()
}
