//! Stages made by growing pieces until they are as large as a node should take.
//!
//! A task joins the pieces that its inputs lie in, unless the result would be too large; then it
//! waits for the next stage. That finds subtrees in a tree, trapezoids in a stencil and whole
//! samples in a pipeline, and lets each branch of a workflow have stages of its own.

use std::collections::BTreeSet;

use petgraph::unionfind::UnionFind;

use super::pieces::Stages;
use crate::model::{Dag, PerTask, TaskId};
use crate::planner::Problem;
use crate::planner::direction::Direction;

#[derive(Debug, Clone, Copy)]
pub struct Limits {
    /// The largest piece of the first stage, as a multiple of a node's fair share of all work.
    pub size: f64,
    /// Whether that share is of each node in turn, rather than of the average node.
    pub by_speed: bool,
    /// What later stages get of that size.
    pub later: f64,
    /// Outputs with more work than this many pieces all wait, lest one piece hoard them.
    pub fan_out: f64,
    /// Smaller pieces join their consumers, since each piece's output is held until its block ends.
    pub least: f64,
}

pub struct Growth<'a> {
    problem: &'a Problem<'a>,
    direction: Direction,
    /// Inputs first, and neighbours close together.
    order: Vec<TaskId>,
    /// The work of each task's outputs, if it has several.
    fan_out: PerTask<f64>,
    /// The work that each node would do if all could share it, largest first.
    shares: Vec<f64>,
}

impl<'a> Growth<'a> {
    pub fn new(problem: &'a Problem<'a>, direction: Direction) -> Self {
        let (dag, tasks, nodes) =
            (problem.dag(), problem.workflow.tasks(), problem.cluster.nodes());
        let fan_out = |task| match direction.outputs(dag, task) {
            [_] => 0.0,
            outputs => outputs.iter().map(|output| tasks[output.task].work).sum(),
        };
        let per_speed = tasks.iter().map(|task| task.work).sum::<f64>()
            / nodes.iter().map(|node| node.speed).sum::<f64>();
        let mut shares: Vec<_> = nodes.iter().map(|node| node.speed * per_speed).collect();
        shares.sort_by(|a, b| b.total_cmp(a));
        Self {
            problem,
            direction,
            order: local_order(dag, direction),
            fan_out: dag.tasks().map(fan_out).collect(),
            shares,
        }
    }

    pub fn stages(&self, limits: Limits) -> Stages {
        let dag = self.problem.dag();
        let mut stage = dag.per_task(0_u32);
        let mut pieces = UnionFind::<u32>::new(dag.task_count());
        let mut work: Vec<_> = self.problem.workflow.tasks().iter().map(|task| task.work).collect();
        let average = self.shares.iter().sum::<f64>() / self.shares.len() as f64;
        let (mut node, mut filled) = (0, 0.0);
        let mut joined = Vec::new();
        for &task in &self.order {
            filled += work[task.index()];
            if filled > self.shares[node] && node + 1 < self.shares.len() {
                (node, filled) = (node + 1, filled - self.shares[node]);
            }
            let inputs = self.direction.inputs(dag, task);
            let latest = inputs.iter().map(|input| stage[input.task]).max().unwrap_or(0);
            let share = if limits.by_speed { self.shares[node] } else { average };
            let largest = share * limits.size * if latest == 0 { 1.0 } else { limits.later };

            let mut total = work[task.index()];
            joined.clear();
            let can_join = inputs.iter().filter(|input| stage[input.task] == latest).all(|input| {
                let piece = pieces.find_mut(input.task.raw());
                // Looking back only a little keeps huge joins linear; counting a piece twice is harmless.
                if !joined.iter().rev().take(32).any(|&other| other == piece) {
                    joined.push(piece);
                    total += work[piece as usize];
                }
                total <= largest && self.fan_out[input.task] <= largest * limits.fan_out
            });
            stage[task] = latest + u32::from(!can_join);
            if can_join {
                joined.iter().for_each(|&piece| _ = pieces.union(piece, task.raw()));
                work[pieces.find_mut(task.raw()) as usize] = total;
            }
        }
        if limits.least > 0.0 {
            let least = average * limits.size * limits.least;
            self.put_off(&mut stage, |task| work[pieces.find_mut(task.raw()) as usize] < least);
        }
        self.direction.rising(stage)
    }

    /// Moves some tasks to the latest stage that they can have, and closes the gaps.
    fn put_off(&self, stage: &mut Stages, mut is_chosen: impl FnMut(TaskId) -> bool) {
        for &task in self.order.iter().rev().filter(|&&task| is_chosen(task)) {
            let outputs = self.direction.outputs(self.problem.dag(), task);
            stage[task] =
                outputs.iter().map(|output| stage[output.task]).min().unwrap_or(stage[task]);
        }
        let used: Vec<_> = BTreeSet::from_iter(stage.iter().copied()).into_iter().collect();
        stage.iter_mut().for_each(|own| *own = used.partition_point(|other| other < own) as u32);
    }
}

/// Depth first from each last task, taking those in the order that a wave from one end of the graph meets them.
fn local_order(dag: &Dag, direction: Direction) -> Vec<TaskId> {
    let far_ends = wave(dag, dag.tasks());
    let mut seen = dag.per_task(false);
    let (mut order, mut stack) = (Vec::with_capacity(dag.task_count()), Vec::new());
    for last in wave(dag, far_ends.into_iter().rev())
        .into_iter()
        .filter(|&task| direction.outputs(dag, task).is_empty())
    {
        stack.push((last, direction.inputs(dag, last).iter()));
        while let Some((task, inputs)) = stack.last_mut() {
            match inputs.find(|input| !seen[input.task]) {
                Some(input) => {
                    seen[input.task] = true;
                    stack.push((input.task, direction.inputs(dag, input.task).iter()));
                }
                None => {
                    order.push(*task);
                    stack.pop();
                }
            }
        }
    }
    order
}

/// Breadth first along edges either way, from the first of `origins` in each component.
fn wave(dag: &Dag, origins: impl Iterator<Item = TaskId>) -> Vec<TaskId> {
    let mut seen = dag.per_task(false);
    let (mut order, mut next) = (Vec::with_capacity(dag.task_count()), 0);
    for origin in origins {
        if !std::mem::replace(&mut seen[origin], true) {
            order.push(origin);
        }
        while let Some(&task) = order.get(next) {
            next += 1;
            let neighbours =
                dag.parents(task).iter().chain(dag.children(task)).map(|link| link.task);
            order.extend(
                neighbours.filter(|&neighbour| !std::mem::replace(&mut seen[neighbour], true)),
            );
        }
    }
    order
}
