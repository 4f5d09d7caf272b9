//! Holds both planners against the true optimum of small instances, found by exhaustive search.

use rand::RngExt;

use super::quotient::Blocks;
use super::testing::{cluster, cores, named, random_instance, random_instance_with_resources, rng};
use super::{Control, Options, PlanError, Problem, solve};
use crate::model::{
    Cluster, Edge, Model, NodeId, PerTask, Resource, Storage, Task, TaskId, Turnover, Workflow,
};

/// Calls `visit` with every way to put each task on a node that it fits.
fn for_each_assignment(
    problem: &Problem,
    node: &mut PerTask<NodeId>,
    visit: &mut impl FnMut(&PerTask<NodeId>),
) {
    if node.len() == problem.dag().task_count() {
        return visit(node);
    }
    let task = node.next_idx();
    for choice in problem.cluster.nodes().indices().filter(|&choice| problem.fits(task, choice)) {
        node.push(choice);
        for_each_assignment(problem, node, visit);
        node.pop();
    }
}

/// Whether the tasks `left` can run on `block` in some order, on top of `held` bytes.
fn block_fits(
    problem: &Problem,
    node: &PerTask<NodeId>,
    block: NodeId,
    left: &[TaskId],
    held: u64,
) -> bool {
    let dag = problem.dag();
    let mut ready = left
        .iter()
        .filter(|&&task| dag.parents(task).iter().all(|parent| !left.contains(&parent.task)));
    left.is_empty()
        || ready.any(|&task| {
            let in_use = held + Turnover::of(problem.workflow, task, node, &Resource::Memory).taken;
            let produced = problem
                .workflow
                .footprint(dag.children(task).iter().map(|child| child.bytes).sum());
            let rest: Vec<_> = left.iter().copied().filter(|&other| other != task).collect();
            in_use <= problem.cluster.node(block).memory
                && block_fits(problem, node, block, &rest, in_use - problem.need(task) + produced)
        })
}

fn best_blocks(problem: &Problem, node: &PerTask<NodeId>, best: &mut f64) {
    let makespan = Blocks { node: node.clone(), order: Vec::new() }.makespan(problem);
    let members =
        |block| problem.dag().tasks().filter(|&task| node[task] == block).collect::<Vec<_>>();
    if makespan < *best
        && problem
            .cluster
            .nodes()
            .indices()
            .all(|block| block_fits(problem, node, block, &members(block), 0))
    {
        *best = makespan;
    }
}

/// With the nodes and the order of starts given, starting each task as soon as it fits is optimal.
struct StartOrders<'a> {
    problem: &'a Problem<'a>,
    node: &'a PerTask<NodeId>,
    /// The longest path from each task's start to the end.
    tail: PerTask<f64>,
    finish: PerTask<Option<f64>>,
}

impl<'a> StartOrders<'a> {
    fn new(problem: &'a Problem<'a>, node: &'a PerTask<NodeId>) -> Self {
        let dag = problem.dag();
        let mut tail = dag.per_task(0.0);
        for &task in dag.topological().iter().rev() {
            let below = dag.children(task).iter().map(|child| {
                problem.cluster.transfer_seconds(node[task], node[child.task], child.bytes)
                    + tail[child.task]
            });
            tail[task] = problem.duration(task, node[task]) + below.fold(0.0, f64::max);
        }
        Self { problem, node, tail, finish: dag.per_task(None) }
    }

    fn search(&mut self, now: f64, makespan: f64, best: &mut f64) {
        let left: Vec<_> =
            self.problem.dag().tasks().filter(|&task| self.finish[task].is_none()).collect();
        if left.iter().map(|&task| now + self.tail[task]).fold(makespan, f64::max) >= *best - 1e-9 {
            return;
        }
        if left.is_empty() {
            *best = makespan;
        }
        for task in left {
            if let Some(start) = self.earliest_start(task, now) {
                self.finish[task] = Some(start + self.problem.duration(task, self.node[task]));
                self.search(start, makespan.max(start + self.tail[task]), best);
                self.finish[task] = None;
            }
        }
    }

    fn earliest_start(&self, task: TaskId, now: f64) -> Option<f64> {
        let (problem, host) = (self.problem, self.node[task]);
        let ready = problem.dag().parents(task).iter().try_fold(now, |ready, parent| {
            Some(ready.max(
                self.finish[parent.task]?
                    + problem.cluster.transfer_seconds(self.node[parent.task], host, parent.bytes),
            ))
        })?;
        let started = || {
            self.finish.iter_enumerated().filter_map(|(other, finish)| {
                finish.filter(|_| self.node[other] == host).map(|at| (other, at))
            })
        };
        let fits_at = |&time: &f64| {
            problem.workflow.demand(task).iter().all(|(resource, _)| {
                let turnover = |task| Turnover::of(problem.workflow, task, self.node, &resource);
                let taken: u64 = started().map(|(other, _)| turnover(other).taken).sum();
                let freed: u64 = started()
                    .filter(|&(_, finish)| finish <= time)
                    .map(|(other, _)| turnover(other).freed)
                    .sum();
                taken - freed + turnover(task).taken
                    <= problem.cluster.node(host).capacity().get(&resource) as u64
            })
        };
        started()
            .map(|(_, finish)| finish.max(ready))
            .chain([ready])
            .filter(fits_at)
            .min_by(f64::total_cmp)
    }
}

/// The planner's mean makespan over the optimum, and the share of solvable instances that it missed.
fn gap(model: Model, instances: u64, most_tasks: usize, most_nodes: usize) -> (f64, f64) {
    let (mut ratios, mut missed) = (Vec::new(), 0);
    for seed in 0..instances {
        let rng = &mut rng(seed);
        let (tasks, nodes) =
            (rng.random_range(most_tasks - 3..=most_tasks), rng.random_range(2..=most_nodes));
        let instance = if seed % 2 == 0 { random_instance } else { random_instance_with_resources };
        let (workflow, cluster) = instance(rng, tasks, nodes);
        let problem = Problem::new(&workflow, &cluster).unwrap();
        let planned =
            match solve(&problem, &Options { model, ..Options::default() }, &Control::default()) {
                Err(PlanError::NotFound(_)) => f64::INFINITY,
                outcome => outcome.unwrap().timing.makespan,
            };
        let mut optimum = planned + 1e-6;
        for_each_assignment(&problem, &mut PerTask::new(), &mut |node| match model {
            Model::Task => StartOrders::new(&problem, node).search(0.0, 0.0, &mut optimum),
            Model::Block => best_blocks(&problem, node, &mut optimum),
        });
        assert!(
            problem.lower_bound() <= optimum + 1e-9,
            "seed {seed}: the bound is above the optimum"
        );
        if planned.is_finite() {
            assert!(
                optimum <= planned + 1e-9,
                "seed {seed}: the exhaustive search misses the planner's plan"
            );
            ratios.push(planned / optimum);
        } else if optimum.is_finite() {
            missed += 1;
        }
    }
    (ratios.iter().sum::<f64>() / ratios.len() as f64, f64::from(missed) / instances as f64)
}

fn assert_near_optimal(model: Model, instances: u64, most_tasks: usize, most_nodes: usize) {
    let (ratio, missed) = gap(model, instances, most_tasks, most_nodes);
    println!(
        "{model:?} model: {ratio:.4} of the optimum; {:.1}% had a plan that was not found",
        100.0 * missed
    );
    assert!(ratio <= 1.02 && missed <= 0.02);
}

#[test]
fn plans_of_six_tasks_are_near_optimal() {
    assert_near_optimal(Model::Task, 30, 6, 3);
    assert_near_optimal(Model::Block, 30, 6, 3);
}

/// Six tasks, most of which take a third of a node or more, so that packing decides the makespan.
fn wide_tasks(rng: &mut rand_pcg::Pcg64Mcg) -> (Workflow, Cluster) {
    let mut task = |index| Task {
        cores: cores(rng.random_range(1..=4).into()),
        named: named(&[("gpu", [0, 0, 1, 2][rng.random_range(0..4)])]),
        ..Task::new(format!("t{index}"), rng.random_range(2..=5).into(), rng.random_range(2..=7))
    };
    let tasks = (0..6).map(&mut task).collect();
    let pairs = (0..6).flat_map(|to| (0..to).map(move |from| (from, to)));
    let edges: Vec<_> = pairs
        .filter(|_| rng.random_bool(0.12))
        .map(|(from, to)| Edge { from: TaskId::new(from), to: TaskId::new(to), bytes: 0 })
        .collect();
    let small = (rng.random_range(1..=2).into(), rng.random_range(3..=10), rng.random_range(2..=7));
    let plain = cluster(&[(1.0, rng.random_range(7..=12), rng.random_range(4..=7)), small], 1.0);
    let mut nodes = plain.nodes().raw.clone();
    nodes[0].named = named(&[("gpu", 3)]);
    let workflow = Workflow::from_indexed("wide", Storage::Disk, tasks, &edges).unwrap();
    (workflow, Cluster::new(nodes, plain.network().clone()).unwrap())
}

#[test]
fn the_bound_is_never_above_the_optimum_and_seldom_far_below() {
    let ratio = |seed| {
        let (workflow, cluster) = wide_tasks(&mut rng(seed));
        let (problem, mut optimum) = (Problem::new(&workflow, &cluster).unwrap(), f64::INFINITY);
        for_each_assignment(&problem, &mut PerTask::new(), &mut |node| {
            StartOrders::new(&problem, node).search(0.0, 0.0, &mut optimum)
        });
        assert!(problem.lower_bound() <= optimum + 1e-9, "seed {seed}");
        problem.lower_bound() / optimum
    };
    let mean = (0..100).map(ratio).sum::<f64>() / 100.0;
    // It is 0.846: so few tasks never divide evenly.
    assert!(mean > 0.83, "{mean}");
}

#[test]
#[ignore = "a benchmark"]
fn task_plans_of_ten_tasks_are_near_optimal() {
    assert_near_optimal(Model::Task, 200, 10, 4);
}

#[test]
#[ignore = "a benchmark"]
fn block_plans_of_ten_tasks_are_near_optimal() {
    assert_near_optimal(Model::Block, 200, 10, 4);
}
