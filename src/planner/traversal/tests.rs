use rand::RngExt;
use rand::seq::SliceRandom;
use rand_pcg::Pcg64Mcg;

use super::*;
use crate::model::{NodeId, Storage, Workflow, memory_in_blocks};
use crate::planner::testing::{cluster, random_instance, rng, workflow};

type Pairs = Vec<(usize, usize)>;

/// The peak of `order` as one block, by the model's own rule. Panics if a child precedes a parent.
fn peak_of(problem: &Problem, order: &[TaskId]) -> u64 {
    let mut node = problem.dag().per_task(NodeId::new(1));
    for &task in order {
        assert_eq!(node[task], 1, "listed twice");
        assert!(problem.dag().children(task).iter().all(|child| node[child.task] == 1));
        node[task] = NodeId::new(0);
    }
    memory_in_blocks(problem.workflow, problem.cluster, order, &node)
        .map(|(_, bytes)| bytes)
        .max()
        .unwrap()
}

/// The least peak of any order of the tasks in the bit set `block`.
fn exhaustive(problem: &Problem, block: usize) -> u64 {
    let dag = problem.dag();
    let has = |set: usize, task: TaskId| set >> task.index() & 1 == 1;
    let mut least = vec![u64::MAX; block + 1];
    least[0] = 0;
    for done in 0..block {
        if least[done] == u64::MAX {
            continue;
        }
        let left = block & !done;
        for task in dag.tasks().filter(|&task| has(left, task)) {
            if dag.parents(task).iter().all(|parent| !has(left, parent.task)) {
                let held =
                    dag.edges().filter(|e| has(done, e.from) && !has(done, e.to) && e.to != task);
                let held = problem.workflow.footprint(held.map(|edge| edge.bytes).sum());
                let next = done | 1 << task.index();
                least[next] = least[next].min(least[done].max(held + problem.need(task)));
            }
        }
    }
    least[block]
}

/// Grown from one edge by subdividing edges and doubling them.
fn two_terminal(rng: &mut Pcg64Mcg, count: usize) -> Pairs {
    let mut edges = vec![(0, 1)];
    for task in 2..count {
        let at = rng.random_range(0..edges.len());
        let (from, to) = if rng.random_bool(0.5) { edges[at] } else { edges.swap_remove(at) };
        edges.extend([(from, task), (task, to)]);
        if rng.random_bool(0.1) {
            edges.push((from, task));
        }
    }
    edges
}

/// Grown from one task by splitting tasks into two in a row or side by side.
fn stages(rng: &mut Pcg64Mcg, count: usize) -> Pairs {
    let mut edges = Pairs::new();
    for task in 1..count {
        let old = rng.random_range(0..task);
        let copy = |end| if end == old { task } else { end };
        if rng.random_bool(0.5) {
            edges.iter_mut().for_each(|edge| edge.0 = copy(edge.0));
            edges.push((old, task));
        } else {
            let touching = edges.iter().filter(|edge| edge.0 == old || edge.1 == old);
            edges.extend(touching.map(|edge| (copy(edge.0), copy(edge.1))).collect::<Pairs>());
        }
    }
    edges
}

fn weighted(rng: &mut Pcg64Mcg, count: usize, pairs: &Pairs) -> Workflow {
    let most = [3, 20, 100][rng.random_range(0..3)];
    let tasks: Vec<_> = (0..count).map(|_| (1.0, rng.random_range(0..most))).collect();
    let mut name: Vec<_> = (0..count).collect();
    name.shuffle(rng);
    let edge = |&(from, to): &(usize, usize)| (name[from], name[to], rng.random_range(0..12));
    workflow(Storage::Memory, &tasks, &pairs.iter().map(edge).collect::<Vec<_>>())
}

fn with_problem<T>(workflow: &Workflow, run: impl FnOnce(&Problem) -> T) -> T {
    run(&Problem::new(workflow, &cluster(&[(1.0, 1 << 50, 4); 2], 1.0)).unwrap())
}

#[test]
fn series_parallel_graphs_get_the_least_peak() {
    for seed in 0..1500 {
        let rng = &mut rng(seed);
        let count = rng.random_range(2..=12);
        let pairs = if seed % 2 == 0 { two_terminal(rng, count) } else { stages(rng, count) };
        with_problem(&weighted(rng, count, &pairs), |problem| {
            let order = low_memory_order(problem);
            assert_eq!(order.len(), count);
            assert_eq!(
                peak_of(problem, &order),
                exhaustive(problem, (1 << count) - 1),
                "seed {seed}"
            );
        });
    }
}

#[test]
fn a_series_parallel_block_gets_the_least_peak_with_its_border() {
    for seed in 0..500 {
        let rng = &mut rng(seed);
        let mut pairs = two_terminal(rng, 9);
        for _ in 0..4 {
            pairs.extend([(9, rng.random_range(0..9)), (rng.random_range(0..9), 10)]);
        }
        let tasks: Vec<_> = (0..11).map(|_| (1.0, rng.random_range(0..20))).collect();
        let edges: Vec<_> = pairs.iter().map(|&(a, b)| (a, b, rng.random_range(0..12))).collect();
        with_problem(&workflow(Storage::Memory, &tasks, &edges), |problem| {
            let Traversal { order, peak } =
                of_block(problem, &problem.dag().tasks().take(9).collect::<Vec<_>>());
            assert_eq!(peak, peak_of(problem, &order));
            assert_eq!(peak, exhaustive(problem, (1 << 9) - 1), "seed {seed}");
        });
    }
}

#[test]
fn general_graphs_come_close_and_never_lose_to_a_cheap_traversal() {
    let (mut found, mut least) = (0, 0);
    for seed in 0..300 {
        let (workflow, cluster) = random_instance(&mut rng(seed), 11, 2);
        let problem = Problem::new(&workflow, &cluster).unwrap();
        let order = low_memory_order(&problem);
        assert_eq!(order.len(), 11);
        let peak = peak_of(&problem, &order);
        for cheap in [depth_first::eager, depth_first::on_demand] {
            assert!(peak <= peak_of(&problem, &cheap(problem.dag())), "seed {seed}");
        }
        found += peak;
        least += exhaustive(&problem, (1 << 11) - 1);
    }
    assert!(found >= least && found * 100 <= least * 103, "{found} against {least}");
}

#[test]
fn long_chains_and_deep_nesting_need_no_stack() {
    const COUNT: usize = 50_000;
    let chain: Pairs = (1..COUNT).map(|task| (task - 1, task)).collect();
    let bypasses = (0..COUNT / 2 - 1).map(|task| (task, COUNT - 1 - task));
    let nested = chain.iter().copied().chain(bypasses).collect();
    for pairs in [chain, nested] {
        let workflow = weighted(&mut rng(1), COUNT, &pairs);
        let small_stack = std::thread::Builder::new().stack_size(128 << 10);
        let check = move || {
            assert_eq!(with_problem(&workflow, low_memory_order), workflow.dag().topological())
        };
        small_stack.spawn(check).unwrap().join().unwrap();
    }
}
