//! When each task of a mapping runs, if every estimate is right.

use super::quotient::Quotient;
use super::{Problem, Violation};
use crate::model::{Mapping, NodeId, TaskId, Timing};

/// In the task model, a task starts once its inputs and waits allow.
pub fn of_tasks(problem: &Problem, mapping: &Mapping) -> Timing {
    let mut timing = blank(problem);
    for &task in &mapping.order {
        let ready = problem.inputs_ready(task, &mapping.node, &timing.finish);
        let waits = mapping.waits[task].iter().map(|&other| timing.finish[other]);
        let start = waits.fold(ready, f64::max);
        run(problem, task, mapping.node[task], start, &mut timing);
    }
    timing
}

/// In the block model, a block starts once the data of its parent blocks is in.
pub fn of_blocks(problem: &Problem, mapping: &Mapping) -> Result<Timing, Violation> {
    let quotient = Quotient::new(problem, &mapping.node).map_err(|node| {
        Violation::CyclicBlocks { node: problem.cluster.node(node).name.clone() }
    })?;
    let mut members = problem.cluster.per_node(Vec::new());
    mapping.order.iter().for_each(|&task| members[mapping.node[task]].push(task));

    let mut timing = blank(problem);
    let mut arrival = problem.cluster.per_node(0.0_f64);
    for &block in &quotient.order {
        let run = |start, &task| run(problem, task, block, start, &mut timing);
        let end = members[block].iter().fold(arrival[block], run);
        for (child, delay) in quotient.children(problem, block) {
            arrival[child] = arrival[child].max(end + delay);
        }
    }
    Ok(timing)
}

fn blank(problem: &Problem) -> Timing {
    let zeros = problem.dag().per_task(0.0);
    Timing { start: zeros.clone(), finish: zeros, makespan: 0.0 }
}

/// Records a task's times, and returns its finish.
fn run(problem: &Problem, task: TaskId, node: NodeId, start: f64, timing: &mut Timing) -> f64 {
    let finish = start + problem.duration(task, node);
    (timing.start[task], timing.finish[task]) = (start, finish);
    timing.makespan = timing.makespan.max(finish);
    finish
}
