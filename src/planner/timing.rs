//! When each task of a mapping runs, if every estimate is right.

use super::blocks::Quotient;
use super::{Problem, Violation};
use crate::model::{Mapping, PerTask, TaskId, Timing};

/// Times and critical path in the task model: a task starts once its inputs and waits allow.
pub fn of_tasks(problem: &Problem, mapping: &Mapping) -> (Timing, Vec<TaskId>) {
    let mut replay = Replay::new(problem);
    for &task in &mapping.order {
        let node = mapping.node[task];
        let inputs = problem.dag().parents(task).iter().map(|parent| {
            let delay =
                problem.cluster.transfer_seconds(mapping.node[parent.task], node, parent.bytes);
            (replay.finish[parent.task] + delay, parent.task)
        });
        let waits = mapping.waits[task].iter().map(|&other| (replay.finish[other], other));
        let last = inputs.chain(waits).max_by(|a, b| a.0.total_cmp(&b.0));
        replay.run(task, last, problem.duration(task, node));
    }
    replay.conclude(&mapping.order)
}

/// Times and critical path in the block model: a block starts once its parent blocks' data is in.
pub fn of_blocks(problem: &Problem, mapping: &Mapping) -> Result<(Timing, Vec<TaskId>), Violation> {
    let quotient = Quotient::new(problem, &mapping.node).map_err(|node| {
        Violation::CyclicBlocks { node: problem.cluster.node(node).name.clone() }
    })?;
    let mut members = problem.cluster.per_node(Vec::new());
    mapping.order.iter().for_each(|&task| members[mapping.node[task]].push(task));

    let mut replay = Replay::new(problem);
    let mut arrival = problem.cluster.per_node(None);
    for &block in &quotient.order {
        let mut last = arrival[block];
        for &task in &members[block] {
            replay.run(task, last, problem.duration(task, block));
            last = Some((replay.finish[task], task));
        }
        let Some((end, task)) = last else { continue };
        for (child, delay) in quotient.children(problem, block) {
            if arrival[child].is_none_or(|(at, _)| end + delay > at) {
                arrival[child] = Some((end + delay, task));
            }
        }
    }
    Ok(replay.conclude(&mapping.order))
}

struct Replay {
    start: PerTask<f64>,
    finish: PerTask<f64>,
    /// The task that this one had to wait for longest.
    cause: PerTask<Option<TaskId>>,
}

impl Replay {
    fn new(problem: &Problem) -> Self {
        let dag = problem.dag();
        Self { start: dag.per_task(0.0), finish: dag.per_task(0.0), cause: dag.per_task(None) }
    }

    fn run(&mut self, task: TaskId, after: Option<(f64, TaskId)>, duration: f64) {
        self.start[task] = after.map_or(0.0, |(at, _)| at);
        self.finish[task] = self.start[task] + duration;
        self.cause[task] = after.map(|(_, cause)| cause);
    }

    fn conclude(self, order: &[TaskId]) -> (Timing, Vec<TaskId>) {
        let last = order.iter().copied().max_by(|&a, &b| self.finish[a].total_cmp(&self.finish[b]));
        let mut path: Vec<_> = std::iter::successors(last, |&task| self.cause[task]).collect();
        path.reverse();
        let makespan = last.map_or(0.0, |task| self.finish[task]);
        (Timing { start: self.start, finish: self.finish, makespan }, path)
    }
}
