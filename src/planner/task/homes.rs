//! The way out when held data would leave a task without a node.
//!
//! An edge takes up memory between its two tasks only if they share a node, which is not known
//! until the consumer is placed. By then other tasks may have used that memory, and a task with a
//! parent on each of its nodes can find them all closed. Such a task is given a home in advance:
//! its inputs that are produced there stay reserved, so that this one node remains open to it.

use std::cmp::Reverse;
use std::collections::BTreeSet;

use super::recipe::{HomePolicy, Recipe};
use crate::model::{Link, NodeId, PerNode, PerTask, Storage, TaskId};
use crate::planner::Problem;

pub struct Homes<'a> {
    problem: &'a Problem<'a>,
    home: PerTask<Option<NodeId>>,
    /// What each unplaced task with a home needs there, beyond what is reserved for it.
    unreserved: PerTask<u64>,
    expected: PerNode<BTreeSet<(u64, TaskId)>>,
    reserved: PerNode<u64>,
}

impl<'a> Homes<'a> {
    /// Finds a home for every task that could have a parent on each of its fastest nodes.
    pub fn new(problem: &'a Problem<'a>, recipe: &Recipe) -> Option<Self> {
        if recipe.homes == HomePolicy::None || problem.workflow.storage() == Storage::Disk {
            return None;
        }
        let (dag, cluster) = (problem.dag(), problem.cluster);
        let mut homes = Self {
            problem,
            home: dag.per_task(None),
            unreserved: dag.tasks().map(|task| problem.need(task)).collect(),
            expected: cluster.per_node(BTreeSet::new()),
            reserved: cluster.per_node(0),
        };
        let mut booked = cluster.per_node(0.0_f64);
        let mut hosts_parent_of = cluster.per_node(None);
        for task in recipe.direction.in_order(dag) {
            let inputs = recipe.direction.inputs(dag, task);
            let is_fastest = |&node: &NodeId| {
                problem.fits(task, node)
                    && problem.duration(task, node) <= problem.shortest_duration(task)
            };
            let fastest = || cluster.nodes().indices().filter(is_fastest);
            if inputs.is_empty() || fastest().nth(inputs.len()).is_some() {
                continue;
            }
            let home = if recipe.homes == HomePolicy::Spread {
                let share = |node: NodeId| {
                    (booked[node] + problem.need(task) as f64)
                        / (cluster.node(node).memory + 1) as f64
                };
                let kept = recipe
                    .keep
                    .and_then(|keep| keep[task])
                    .filter(|&node| problem.fits(task, node));
                kept.or_else(|| fastest().min_by(|&a, &b| share(a).total_cmp(&share(b))))
            } else {
                inputs
                    .iter()
                    .filter_map(|input| homes.home[input.task])
                    .for_each(|node| hosts_parent_of[node] = Some(task));
                let fitting = cluster.nodes().indices().filter(|&node| problem.fits(task, node));
                fitting.min_by_key(|&node| {
                    (
                        hosts_parent_of[node] == Some(task),
                        !is_fastest(&node),
                        Reverse(cluster.node(node).memory),
                    )
                })
            }?;
            booked[home] += problem.need(task) as f64;
            homes.home[task] = Some(home);
            homes.expected[home].insert((problem.need(task), task));
        }
        Some(homes)
    }

    pub fn of(&self, task: TaskId) -> Option<NodeId> {
        self.home[task]
    }

    /// The bytes of `outputs` that would have to stay reserved if they were produced on `node`.
    pub fn bytes_to_reserve(&self, outputs: &[Link], node: NodeId) -> u64 {
        outputs
            .iter()
            .filter(|output| self.home[output.task] == Some(node))
            .map(|output| output.bytes)
            .sum()
    }

    /// Whether reserving them could keep another task from its home, and so cause a deadlock.
    pub fn would_crowd(
        &self,
        producer: TaskId,
        outputs: &[Link],
        node: NodeId,
        bytes: u64,
    ) -> bool {
        let room = self.problem.cluster.node(node).memory.saturating_sub(self.reserved[node]);
        let hungriest_first =
            self.expected[node].iter().rev().filter(|&&(_, task)| task != producer);
        hungriest_first.take_while(|&&(unreserved, _)| unreserved + bytes > room).any(
            |&(unreserved, task)| {
                let own: u64 = outputs
                    .iter()
                    .filter(|output| output.task == task)
                    .map(|output| output.bytes)
                    .sum();
                unreserved + bytes - own > room
            },
        )
    }

    /// Stops counting the inputs reserved for `task`, or with `again`, resumes that.
    pub fn set_reserved(&mut self, task: TaskId, again: bool) {
        if let Some(home) = self.home[task] {
            let bytes = self.problem.need(task) - self.unreserved[task];
            self.reserved[home] =
                if again { self.reserved[home] + bytes } else { self.reserved[home] - bytes };
        }
    }

    pub fn record_placement(&mut self, task: TaskId, outputs: &[Link], node: NodeId) {
        if let Some(home) = self.home[task] {
            self.expected[home].remove(&(self.unreserved[task], task));
        }
        for output in outputs.iter().filter(|output| self.home[output.task] == Some(node)) {
            self.expected[node].remove(&(self.unreserved[output.task], output.task));
            self.unreserved[output.task] -= output.bytes;
            self.expected[node].insert((self.unreserved[output.task], output.task));
            self.reserved[node] += output.bytes;
        }
    }
}
