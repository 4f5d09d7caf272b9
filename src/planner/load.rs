//! What a plan asks of each node at its planned times.

use super::{Problem, blocks};
use crate::model::{Mapping, Model, NodeLoad, PerNode, Resource, Timing};

/// From `seconds` on, until the next step, a node runs `running` tasks and holds `memory` bytes.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct UsageStep {
    pub seconds: f64,
    pub running: usize,
    pub memory: u64,
}

pub fn node_loads(
    problem: &Problem,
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
    usage_over_time(problem, model, mapping, timing).iter().map(load).collect()
}

/// Each node's usage, with one step for every start and every end of a task.
pub fn usage_over_time(
    problem: &Problem,
    model: Model,
    mapping: &Mapping,
    timing: &Timing,
) -> PerNode<Vec<UsageStep>> {
    match model {
        Model::Task => of_tasks(problem, mapping, timing),
        Model::Block => of_blocks(problem, mapping, timing),
    }
}

fn of_tasks(problem: &Problem, mapping: &Mapping, timing: &Timing) -> PerNode<Vec<UsageStep>> {
    let mut changes = problem.cluster.per_node(Vec::new());
    for &task in &mapping.order {
        let memory = problem.turnover(task, &mapping.node, Resource::Memory);
        changes[mapping.node[task]].extend([
            (timing.start[task], 1, memory.taken as i64),
            (timing.finish[task], -1, -(memory.freed as i64)),
        ]);
    }
    let accumulate = |mut changes: Vec<(f64, isize, i64)>| {
        // Stable, so that events of one instant stay in an order that the waits allow.
        changes.sort_by(|a, b| a.0.total_cmp(&b.0));
        let (mut running, mut memory) = (0_usize, 0_u64);
        let step = |(seconds, tasks, bytes)| {
            running = running.saturating_add_signed(tasks);
            memory = memory.saturating_add_signed(bytes);
            UsageStep { seconds, running, memory }
        };
        changes.into_iter().map(step).collect()
    };
    changes.into_iter().map(accumulate).collect()
}

fn of_blocks(problem: &Problem, mapping: &Mapping, timing: &Timing) -> PerNode<Vec<UsageStep>> {
    let mut steps = problem.cluster.per_node(Vec::new());
    for (task, memory) in blocks::memory_in_use(problem, &mapping.order, &mapping.node) {
        steps[mapping.node[task]].extend([
            UsageStep { seconds: timing.start[task], running: 1, memory },
            UsageStep { seconds: timing.finish[task], running: 0, memory: 0 },
        ]);
    }
    steps
}
