//! Numbers the tasks of a large workflow in about the order that planning visits them.
//!
//! A file's order is arbitrary, so nearly every step of every pass would miss the cache.

use crate::model::{Edge, Mapping, PerTask, Plan, TaskId, Timing, Workflow};

/// Smaller workflows fit the cache.
const LEAST_TASKS: usize = 12_000;

pub struct Renumbered {
    pub workflow: Workflow,
    /// Each task's id in the given workflow, and the other way round.
    given: PerTask<TaskId>,
    renumbered: PerTask<TaskId>,
}

impl Renumbered {
    /// Longest remaining path first, as a list scheduler takes them.
    pub fn of(workflow: &Workflow) -> Option<Self> {
        let dag = workflow.dag();
        if dag.task_count() < LEAST_TASKS {
            return None;
        }
        let mut path: PerTask<f32> = workflow.tasks().iter().map(|task| task.work as f32).collect();
        for &task in dag.topological().iter().rev() {
            path[task] +=
                dag.children(task).iter().map(|child| path[child.task]).fold(0.0, f32::max);
        }
        let mut keys: Vec<_> =
            path.iter_enumerated().map(|(task, path)| (!path.to_bits(), task)).collect();
        keys.sort_unstable();
        let given: PerTask<_> = keys.into_iter().map(|(_, task)| task).collect();
        let mut renumbered = given.clone();
        given.iter_enumerated().for_each(|(new, &old)| renumbered[old] = new);

        let mut edges = Vec::with_capacity(dag.edge_count());
        for (from, &old) in given.iter_enumerated() {
            let outputs = dag.children(old).iter();
            edges.extend(outputs.map(|link| Edge {
                from,
                to: renumbered[link.task],
                bytes: link.bytes,
            }));
        }
        let tasks = given.iter().map(|&old| workflow.task(old).clone()).collect();
        let workflow =
            Workflow::from_indexed(workflow.name(), workflow.storage(), tasks, &edges).ok()?;
        Some(Self { workflow, given, renumbered })
    }

    /// The same plan for the given workflow.
    pub fn restore(&self, plan: Plan) -> Plan {
        let Plan { mapping: Mapping { order, node, mut waits }, timing, critical_path, .. } = plan;
        let ids = |tasks: Vec<TaskId>| tasks.into_iter().map(|task| self.given[task]).collect();
        Plan {
            mapping: Mapping {
                order: ids(order),
                node: self.by_given(|task| node[task]),
                waits: self.by_given(|task| ids(std::mem::take(&mut waits[task]))),
            },
            timing: Timing {
                start: self.by_given(|task| timing.start[task]),
                finish: self.by_given(|task| timing.finish[task]),
                makespan: timing.makespan,
            },
            critical_path: ids(critical_path),
            ..plan
        }
    }

    fn by_given<T>(&self, value: impl FnMut(TaskId) -> T) -> PerTask<T> {
        self.renumbered.iter().copied().map(value).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::generate::{self, ClusterSpec, Shape, WorkflowSpec};
    use crate::planner::{Control, Effort, Options, Problem, evaluate, plan};

    #[test]
    fn a_restored_plan_is_what_the_verifier_makes_of_it() {
        let workflow =
            generate::workflow(&WorkflowSpec::new(Shape::Layered, LEAST_TASKS, 1)).unwrap();
        let cluster = generate::cluster(&ClusterSpec::default(), Some(&workflow)).unwrap();
        let options = Options { effort: Effort::Fast, ..Options::default() };
        let plan = plan(&workflow, &cluster, &options, &Control::default()).unwrap();
        let problem = Problem::new(&workflow, &cluster).unwrap();
        let again = evaluate(&problem, plan.model, plan.mapping.clone()).unwrap();
        assert_eq!((again.timing, again.loads), (plan.timing, plan.loads));
    }
}
