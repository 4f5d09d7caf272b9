//! The chain of tasks that hold each other up from the start to the makespan.

use std::cell::LazyCell;
use std::collections::BTreeMap;

use crate::model::{Cluster, Mapping, NodeId, PerNode, PerTask, TaskId, Timing, Workflow};

/// Walks back from the task that ends last, each time to the task that it waited for longest.
///
/// No task is visited twice, so this ends even if the waits form a cycle or the times, which may be
/// observed ones, contradict them.
pub fn critical_path(
    workflow: &Workflow,
    cluster: &Cluster,
    mapping: &Mapping,
    timing: &Timing,
) -> Vec<TaskId> {
    let dag = workflow.dag();
    let blocks = LazyCell::new(|| BlockOrder::new(workflow, cluster, mapping));
    let (mut path, mut is_on_path) = (Vec::new(), dag.per_task(false));
    let mut next = last(mapping.order.iter().map(|&task| (timing.finish[task], task)));
    while let Some((_, task)) = next {
        path.push(task);
        is_on_path[task] = true;
        let (node, start) = (mapping.node[task], timing.start[task]);
        let arrival = |(from, bytes): (TaskId, u64)| {
            let at =
                timing.finish[from] + cluster.transfer_seconds(mapping.node[from], node, bytes);
            (!is_on_path[from] && timing.start[from] <= start).then_some((at, from))
        };
        let inputs = dag.parents(task).iter().map(|parent| (parent.task, parent.bytes));
        let waits = mapping.waits[task].iter().map(|&other| (other, 0));
        next = last(inputs.chain(waits).filter_map(arrival));

        let explains_start = |&(at, _): &(f64, TaskId)| (at - start).abs() <= start * 1e-12;
        if start > 0.0 && !next.as_ref().is_some_and(explains_start) {
            let in_block_model = blocks.predecessors(task).into_iter().filter_map(arrival);
            next = last(in_block_model.filter(explains_start)).or(next);
        }
    }
    path.reverse();
    path
}

fn last(events: impl Iterator<Item = (f64, TaskId)>) -> Option<(f64, TaskId)> {
    events.max_by(|a, b| a.0.total_cmp(&b.0))
}

/// What a task waits for in the block model, beyond its parents and waits.
struct BlockOrder<'a> {
    workflow: &'a Workflow,
    mapping: &'a Mapping,
    members: PerNode<Vec<TaskId>>,
    previous: PerTask<Option<TaskId>>,
}

impl<'a> BlockOrder<'a> {
    fn new(workflow: &'a Workflow, cluster: &Cluster, mapping: &'a Mapping) -> Self {
        let mut members = cluster.per_node(Vec::new());
        let mut previous = workflow.dag().per_task(None);
        for &task in &mapping.order {
            previous[task] = members[mapping.node[task]].last().copied();
            members[mapping.node[task]].push(task);
        }
        Self { workflow, mapping, members, previous }
    }

    /// The task before this one in its block, or else the last of each parent block, with the
    /// bytes that travel.
    fn predecessors(&self, task: TaskId) -> Vec<(TaskId, u64)> {
        if let Some(previous) = self.previous[task] {
            return vec![(previous, 0)];
        }
        let node = &self.mapping.node;
        let inputs =
            self.members[node[task]].iter().flat_map(|&member| self.workflow.dag().parents(member));
        let mut bytes_from = BTreeMap::new();
        for input in inputs.filter(|input| node[input.task] != node[task]) {
            *bytes_from.entry(node[input.task]).or_insert(0) += input.bytes;
        }
        let sender = |(block, bytes): (NodeId, u64)| Some((*self.members[block].last()?, bytes));
        bytes_from.into_iter().filter_map(sender).collect()
    }
}

#[cfg(test)]
mod tests {
    use rand::RngExt;

    use super::*;
    use crate::model::Model;
    use crate::planner::testing::{ids, random_instance, rng};
    use crate::planner::{Control, Effort, Options, plan};

    #[test]
    fn it_ends_whatever_the_waits_and_times() {
        for seed in 0..200 {
            let rng = &mut rng(seed);
            let (workflow, cluster) = random_instance(rng, 12, 3);
            let mut times = || -> PerTask<f64> {
                (0..12).map(|_| [0.0, 1.0, 1.0, 2.0, f64::NAN][rng.random_range(0..5)]).collect()
            };
            let timing = Timing { start: times(), finish: times(), makespan: 2.0 };
            let mapping = Mapping {
                order: ids(0..12),
                node: (0..12).map(|task| NodeId::new(task % 3)).collect(),
                waits: (0..12).map(|task| ids([task, rng.random_range(0..12)])).collect(),
            };
            let mut path = critical_path(&workflow, &cluster, &mapping, &timing);
            path.sort_unstable();
            assert!(!path.is_empty() && path.windows(2).all(|pair| pair[0] != pair[1]));
        }
    }

    #[test]
    fn it_leads_from_the_start_to_the_makespan_in_both_models() {
        for (seed, model) in (0..60).zip([Model::Task, Model::Block].into_iter().cycle()) {
            let (workflow, cluster) = random_instance(&mut rng(seed), 15, 5);
            let options = Options { model, effort: Effort::Fast, ..Options::default() };
            let Ok(plan) = plan(&workflow, &cluster, &options, &Control::default()) else {
                continue;
            };
            let (path, Timing { start, finish, makespan }) = (plan.critical_path, plan.timing);
            assert_eq!(
                (start[path[0]], finish[path[path.len() - 1]]),
                (0.0, makespan),
                "seed {seed}"
            );
            assert!(path.windows(2).all(|pair| finish[pair[0]] <= start[pair[1]]), "seed {seed}");
        }
    }
}
