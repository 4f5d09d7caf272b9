//! What a plan asks of each node at its planned times.

use super::blocks;
use super::problem::Turnover;
use crate::model::{Cluster, Mapping, Model, NodeLoad, PerNode, Timing, Workflow};

/// What a node has in use from `seconds` on, until the next step.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct UsageStep {
    pub seconds: f64,
    pub running: usize,
    pub memory: u64,
    pub nanocores: u64,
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
        peak_memory: steps.iter().map(|step| step.memory).max().unwrap_or(0),
        busy_seconds: steps
            .windows(2)
            .filter(|pair| pair[0].running > 0)
            .fold(0.0, |busy, pair| busy + pair[1].seconds - pair[0].seconds),
    };
    usage_over_time(workflow, cluster, model, mapping, timing).iter().map(load).collect()
}

/// Each node's usage, with one step for every start and every end of a task.
pub fn usage_over_time(
    workflow: &Workflow,
    cluster: &Cluster,
    model: Model,
    mapping: &Mapping,
    timing: &Timing,
) -> PerNode<Vec<UsageStep>> {
    let mut changes = cluster.per_node(Vec::new());
    let mut record = |task, taken: u64, freed: u64| {
        let cores = workflow.task(task).cores.nanos() as i64;
        changes[mapping.node[task]].extend([
            (timing.start[task], 1, taken as i64, cores),
            (timing.finish[task], -1, -(freed as i64), -cores),
        ]);
    };
    match model {
        Model::Task => mapping.order.iter().for_each(|&task| {
            let memory = Turnover::of_memory(workflow, task, workflow.need(task), &mapping.node);
            record(task, memory.taken, memory.freed);
        }),
        Model::Block => blocks::memory_in_use(workflow, cluster, &mapping.order, &mapping.node)
            .for_each(|(task, memory)| record(task, memory, memory)),
    }
    changes.into_iter().map(accumulate).collect()
}

fn accumulate(mut changes: Vec<(f64, isize, i64, i64)>) -> Vec<UsageStep> {
    // Stable, so that events of one instant stay in an order that the waits allow.
    changes.sort_by(|a, b| a.0.total_cmp(&b.0));
    let step = |usage: &mut UsageStep, (seconds, tasks, bytes, nanocores)| {
        *usage = UsageStep {
            seconds,
            running: usage.running.saturating_add_signed(tasks),
            memory: usage.memory.saturating_add_signed(bytes),
            nanocores: usage.nanocores.saturating_add_signed(nanocores),
        };
        Some(*usage)
    };
    changes.into_iter().scan(UsageStep::default(), step).collect()
}
