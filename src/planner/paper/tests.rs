use std::sync::{Arc, Mutex};
use std::time::Instant;

use rand::RngExt;

use super::block::Block;
use super::block_graph::{BlockGraph, BlockId};
use super::nodes::nodes_by_memory;
use super::*;
use crate::model::{Cluster, Model, Network, Node, NodeId, Storage, TaskId, Workflow};
use crate::planner::quotient::Blocks;
use crate::planner::testing::{cluster, ids, random_instance, rng, workflow};
use crate::planner::{Control, PlanError, Problem, evaluate};

type Planner = fn(&Problem, &Control) -> Result<Blocks, PlanError>;
const PLANNERS: [Planner; 2] = [daghetmem, |problem, control| daghetpart(problem, 7, control)];

/// The makespan, once the verifier has accepted the plan.
fn verified(problem: &Problem, blocks: Blocks) -> f64 {
    evaluate(problem, Model::Block, blocks.into_mapping(problem)).unwrap().timing.makespan
}

fn independent(works: &[f64]) -> Workflow {
    workflow(Storage::Memory, &works.iter().map(|&work| (work, 1)).collect::<Vec<_>>(), &[])
}

/// Each task as a block, on the given node if any.
fn singletons<'a>(problem: &'a Problem, nodes: &[Option<usize>]) -> BlockGraph<'a> {
    let block = |(task, node): (TaskId, &Option<usize>)| {
        (Block::new(problem, &[task]), node.map(NodeId::new))
    };
    BlockGraph::new(problem, problem.dag().tasks().zip(nodes).map(block).collect())
}

/// The node of each task after step 3.
fn merged(
    workflow: &Workflow,
    cluster: &Cluster,
    nodes: &[Option<usize>],
) -> Result<Vec<usize>, PlanError> {
    let problem = Problem::new(workflow, cluster).unwrap();
    let mut graph = singletons(&problem, nodes);
    merging::merge_unassigned(&mut graph, &nodes_by_memory(&problem), &Control::default())?;
    let (makespan, blocks) = (graph.makespan(), graph.into_blocks());
    assert_eq!(verified(&problem, blocks.clone()), makespan);
    Ok(blocks.node.iter().map(|node| node.index()).collect())
}

#[test]
fn awkward_instances_get_valid_plans_or_none() {
    let mut found = [0; 2];
    for seed in 0..300 {
        let rng = &mut rng(seed);
        let (tasks, nodes) = (rng.random_range(1..60), rng.random_range(1..10));
        let (workflow, cluster) = random_instance(rng, tasks, nodes);
        let problem = Problem::new(&workflow, &cluster).unwrap();
        for (planner, found) in PLANNERS.iter().zip(&mut found) {
            match planner(&problem, &Control::default()) {
                Ok(blocks) => {
                    assert!(verified(&problem, blocks).is_finite());
                    *found += 1;
                }
                Err(error) => assert!(matches!(error, PlanError::NotFound(_)), "{error}"),
            }
        }
    }
    assert!(found.iter().all(|&count| count >= 240), "{found:?}");
}

#[test]
fn the_baseline_fills_nodes_in_order_of_memory_and_skips_cordoned_ones() {
    // Both of the first two tasks hold 10 bytes for the last, which a block of 25 cannot afford.
    let edges = [(0, 1, 0), (1, 2, 0), (2, 3, 0), (0, 3, 10), (1, 3, 10)];
    let chain = workflow(Storage::Memory, &[(1.0, 1), (1.0, 1), (1.0, 6), (1.0, 1)], &edges);
    let closed = Node { cordoned: true, ..Node::new("closed", 1.0, 99) };
    let nodes =
        vec![Node::new("fast", 9.0, 6), Node::new("b", 1.0, 24), Node::new("a", 1.0, 25), closed];
    let nodes = Cluster::new(nodes, Network::uniform(1.0)).unwrap();
    let blocks = daghetmem(&Problem::new(&chain, &nodes).unwrap(), &Control::default()).unwrap();
    assert_eq!(blocks.node.raw, [2, 2, 1, 1]);

    let one_node = cluster(&[(1.0, 25, 1)], 1.0);
    for planner in PLANNERS {
        let error =
            planner(&Problem::new(&chain, &one_node).unwrap(), &Control::default()).unwrap_err();
        assert!(matches!(&error, PlanError::NotFound(why) if why.contains("task \"t")), "{error}");
    }
}

#[test]
fn a_block_too_large_is_split_and_the_hungriest_gets_the_largest_node() {
    let join =
        workflow(Storage::Memory, &[(1.0, 30), (1.0, 40), (0.0, 0)], &[(0, 2, 20), (1, 2, 20)]);
    let nodes = cluster(&[(1.0, 50, 1), (1.0, 60, 1)], 1.0);
    let problem = Problem::new(&join, &nodes).unwrap();
    let (whole, order) = ([ids(0..3)], nodes_by_memory(&problem));
    let blocks =
        assignment::biggest_assign(&problem, &whole, &order, 0, &Control::default()).unwrap();
    let outcome: Vec<_> =
        blocks.iter().map(|(block, node)| (block.peak, node.map(NodeId::index))).collect();
    assert_eq!(outcome, [(60, Some(1)), (50, Some(0))]);
}

#[test]
fn a_merge_avoids_the_critical_path_unless_memory_forbids() {
    let fork = workflow(Storage::Disk, &[(1.0, 5), (500.0, 1), (1.0, 1)], &[(0, 1, 0), (0, 2, 0)]);
    let start = [None, Some(0), Some(1)];
    assert_eq!(
        merged(&fork, &cluster(&[(10.0, 9, 1), (1.0, 9, 1)], 1.0), &start).unwrap(),
        [1, 0, 1]
    );
    assert_eq!(
        merged(&fork, &cluster(&[(10.0, 9, 1), (1.0, 4, 1)], 1.0), &start).unwrap(),
        [0, 0, 1]
    );
}

#[test]
fn a_cycle_of_two_takes_the_third_block_along_and_a_longer_one_is_refused() {
    let nodes = cluster(&[(1.0, 1, 1), (1.0, 9, 1), (1.0, 1, 1)], 1.0);
    let tasks = [(1.0, 5), (1.0, 1), (1.0, 1), (1.0, 1)];
    let triangle = [(0, 1, 0), (1, 2, 0), (0, 2, 0), (2, 3, 0)];
    let triangle = workflow(Storage::Disk, &tasks, &triangle);
    assert_eq!(
        merged(&triangle, &nodes, &[None, Some(0), Some(1), Some(2)]).unwrap(),
        [1, 1, 1, 2]
    );
    let square = workflow(Storage::Disk, &tasks, &[(0, 1, 0), (1, 2, 0), (2, 3, 0), (0, 3, 0)]);
    assert!(merged(&square, &nodes, &[None, Some(0), Some(2), Some(1)]).is_err());
}

#[test]
fn a_block_waits_for_its_neighbours_twice_before_it_takes_an_idle_node() {
    let nodes = cluster(&[(1.0, 9, 1); 2], 1.0);
    let last_assigned = |count: usize| {
        let edges: Vec<_> = (1..count).map(|to| (to - 1, to, 1)).collect();
        let start: Vec<_> = (1..=count).map(|position| (position == count).then_some(0)).collect();
        merged(&workflow(Storage::Disk, &vec![(1.0, 1); count], &edges), &nodes, &start).unwrap()
    };
    assert_eq!(last_assigned(4), [0, 0, 0, 0]);
    assert_eq!(last_assigned(5)[0], 1);
}

#[test]
fn a_block_without_neighbours_joins_the_block_that_ends_first() {
    let nodes = cluster(&[(1.0, 9, 1); 3], 1.0);
    let start = [Some(0), Some(1), Some(2), None];
    assert_eq!(merged(&independent(&[9.0, 2.0, 5.0, 1.0]), &nodes, &start).unwrap(), [0, 1, 2, 1]);
}

#[test]
fn blocks_swap_and_then_move_to_idle_nodes_that_hold_them() {
    let tasks = independent(&[80.0, 10.0]);
    let nodes = cluster(&[(1.0, 9, 1), (2.0, 9, 1), (20.0, 9, 1), (99.0, 0, 1)], 1.0);
    let problem = Problem::new(&tasks, &nodes).unwrap();
    let mut graph = singletons(&problem, &[Some(0), Some(1)]);
    swapping::swap_until_best(&mut graph, &Control::default());
    assert_eq!(graph.makespan(), 40.0);
    swapping::move_to_idle(&mut graph, &nodes_by_memory(&problem), &Control::default());
    assert_eq!((graph.node[BlockId::new(0)], graph.makespan()), (Some(NodeId::new(2)), 5.0));
}

#[test]
fn a_faster_node_behind_a_slow_link_is_left_idle() {
    let pair = workflow(Storage::Disk, &[(10.0, 1); 2], &[(0, 1, 100)]);
    let remote = Node { bandwidth: Some(1.0), ..Node::new("remote", 10.0, 9) };
    let nodes = vec![Node::new("a", 1.0, 9), Node::new("b", 1.0, 9), remote];
    let nodes = Cluster::new(nodes, Network::uniform(100.0)).unwrap();
    let problem = Problem::new(&pair, &nodes).unwrap();
    let mut graph = singletons(&problem, &[Some(0), Some(1)]);
    swapping::move_to_idle(&mut graph, &nodes_by_memory(&problem), &Control::default());
    assert_eq!(graph.makespan(), 21.0);
}

#[test]
fn the_sweep_keeps_the_best_number_of_parts() {
    let nodes = cluster(&[(1.0, 999, 1); 4], 1.0);
    let chain = workflow(Storage::Memory, &[(1.0, 1); 4], &[(0, 1, 9), (1, 2, 9), (2, 3, 9)]);
    for (workflow, makespan) in [(independent(&[1.0; 8]), 2.0), (chain, 4.0)] {
        let problem = Problem::new(&workflow, &nodes).unwrap();
        assert_eq!(
            verified(&problem, daghetpart(&problem, 0, &Control::default()).unwrap()),
            makespan
        );
    }
}

#[test]
fn the_sweep_is_whole_if_it_can_be_and_keeps_both_ends_if_not() {
    for (most, trials) in [(1, 6), (36, 64), (64, 64), (65, 64), (1024, 64), (36, 6)] {
        let counts = sweep::part_counts(most, trials);
        assert_eq!((counts[0], counts.last(), counts.len()), (1, Some(&most), most.min(trials)));
        assert!(counts.is_sorted_by(|a, b| a < b));
    }
}

#[test]
fn the_plan_does_not_depend_on_the_threads() {
    let (workflow, cluster) = random_instance(&mut rng(3), 300, 24);
    let problem = Problem::new(&workflow, &cluster).unwrap();
    let plan = |threads| {
        let pool = rayon::ThreadPoolBuilder::new().num_threads(threads).build().unwrap();
        pool.install(|| daghetpart(&problem, 5, &Control::default()).unwrap())
    };
    assert_eq!(plan(1), plan(5));
}

#[test]
fn control_cancels_cuts_short_and_hears_progress() {
    let (tasks, nodes) = (independent(&[1.0; 40]), cluster(&[(1.0, 9, 1); 8], 1.0));
    let problem = Problem::new(&tasks, &nodes).unwrap();
    for planner in PLANNERS {
        let most_done = Arc::new(Mutex::new(0.0_f64));
        let heard = most_done.clone();
        let control = Control::default().with_progress(move |_, done| {
            let mut most = heard.lock().unwrap();
            *most = most.max(done);
        });
        planner(&problem, &control).unwrap();
        assert_eq!(*most_done.lock().unwrap(), 1.0);
        control.cancel();
        assert_eq!(planner(&problem, &control), Err(PlanError::Cancelled));
    }
    let late = Control::default().with_deadline(Some(Instant::now()));
    assert!(verified(&problem, daghetpart(&problem, 0, &late).unwrap()) <= 40.0);
    assert!(late.was_cut_short());
}
