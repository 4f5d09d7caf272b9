use rand::RngExt;

use super::*;
use crate::model::{Cluster, Resources, Storage, Workflow};
use crate::planner::testing::{cluster, ids, random_instance_with_resources, rng, workflow};

fn mapping(nodes: &[usize], waits: &[(usize, usize)]) -> Mapping {
    let mut mapping = Mapping {
        order: ids(0..nodes.len()),
        node: ids(nodes.iter().copied()),
        waits: nodes.iter().map(|_| Vec::new()).collect(),
    };
    waits
        .iter()
        .for_each(|&(task, other)| mapping.waits[TaskId::new(task)].push(TaskId::new(other)));
    mapping
}

fn outcome(workflow: &Workflow, cluster: &Cluster, mapping: &Mapping) -> Result<(), String> {
    verify(&Problem::new(workflow, cluster).unwrap(), Model::Task, mapping)
        .map_err(|violation| violation.to_string())
}

#[test]
fn a_plan_that_is_safe_only_at_its_planned_times_is_refused() {
    // Task 2 starts at 10 s, long after task 0 should have ended.
    let late = workflow(Storage::Disk, &[(1.0, 6), (10.0, 1), (1.0, 6)], &[(1, 2, 0)]);
    let nodes = cluster(&[(1.0, 10, 4), (1.0, 10, 4)], 1.0);
    assert_eq!(
        outcome(&late, &nodes, &mapping(&[0, 1, 0], &[])).unwrap_err(),
        r#"task "t2" can overflow node "n0" by 2 B if it runs beside "t0": 12 B in use, 10 B available"#
    );
    assert_eq!(outcome(&late, &nodes, &mapping(&[0, 1, 0], &[(2, 0)])), Ok(()));
}

#[test]
fn order_through_other_nodes_counts_at_any_size() {
    for length in [10, 5000] {
        let edges: Vec<_> = (1..length).map(|task| (task - 1, task, 0)).collect();
        let chain = workflow(Storage::Disk, &vec![(1.0, 10); length], &edges);
        let nodes = cluster(&[(1.0, 10, 1); 2], 1.0);
        let alternating = mapping(&(0..length).map(|task| task % 2).collect::<Vec<_>>(), &[]);
        assert_eq!(outcome(&chain, &nodes, &alternating), Ok(()));

        let broken = workflow(Storage::Disk, &vec![(1.0, 10); length], &edges[1..]);
        assert!(
            outcome(&broken, &nodes, &alternating)
                .unwrap_err()
                .starts_with(r#"task "t2" can overflow"#)
        );
    }
}

#[test]
fn every_task_is_listed_once_after_its_predecessors() {
    let pair = workflow(Storage::Disk, &[(1.0, 1); 2], &[(0, 1, 0)]);
    let nodes = cluster(&[(1.0, 10, 4)], 1.0);
    let listed = |order: &[usize]| {
        outcome(
            &pair,
            &nodes,
            &Mapping { order: ids(order.iter().copied()), ..mapping(&[0, 0], &[]) },
        )
        .unwrap_err()
    };
    assert_eq!(listed(&[0]), r#"task "t1" has no placement"#);
    assert_eq!(listed(&[0, 0, 1]), r#"task "t0" is placed twice"#);
    assert!(listed(&[1, 0]).starts_with(r#"task "t1" is not listed after "t0""#));
    assert!(
        outcome(&pair, &nodes, &mapping(&[0, 0], &[(1, 1)]))
            .unwrap_err()
            .contains("is not listed after")
    );
}

/// Tries every combination of waiting, running and ended tasks, straight from the model's words.
fn some_execution_overflows(problem: &Problem, mapping: &Mapping) -> bool {
    let (dag, workflow) = (problem.dag(), problem.workflow);
    (0..3_usize.pow(dag.task_count() as u32)).any(|combination| {
        let phase = |task: TaskId| combination / 3_usize.pow(task.raw()) % 3;
        if dag.tasks().any(|task| {
            phase(task) > 0 && mapping.predecessors(dag, task).any(|other| phase(other) < 2)
        }) {
            return false;
        }
        problem.cluster.nodes().iter_enumerated().any(|(id, node)| {
            let runs = |task| mapping.node[task] == id && phase(task) == 1;
            let running = || dag.tasks().filter(|&task| runs(task)).map(|task| workflow.task(task));
            let held = dag.edges().filter(|edge| {
                let local = mapping.node[edge.from] == id && mapping.node[edge.to] == id;
                runs(edge.from)
                    || runs(edge.to)
                    || (local && phase(edge.from) == 2 && phase(edge.to) == 0)
            });
            let memory = running()
                .map(|task| task.memory)
                .chain(held.map(|edge| workflow.footprint(edge.bytes)));
            let requests = running().map(|task| task.request()).sum();
            !node.capacity().holds(&Resources { memory: memory.sum::<u64>().into(), ..requests })
        })
    })
}

#[test]
fn the_verifier_agrees_with_trying_every_execution() {
    let mut verdicts = [0, 0];
    for seed in 0..400 {
        let rng = &mut rng(seed);
        let (workflow, cluster) = random_instance_with_resources(rng, 7, 2);
        let problem = Problem::new(&workflow, &cluster).unwrap();
        let order = workflow.dag().topological().to_vec();
        let mut waits = workflow.dag().per_task(Vec::new());
        for (index, &task) in order.iter().enumerate() {
            waits[task].extend(order[..index].iter().filter(|_| rng.random_bool(0.4)));
        }
        let mut fitting = |task| loop {
            let node = NodeId::new(rng.random_range(0..2));
            if problem.fits(task, node) {
                break node;
            }
        };
        let mapping =
            Mapping { order, node: workflow.dag().tasks().map(&mut fitting).collect(), waits };
        let refused = verify(&problem, Model::Task, &mapping).is_err();
        assert_eq!(refused, some_execution_overflows(&problem, &mapping), "seed {seed}");
        verdicts[usize::from(refused)] += 1;
    }
    assert!(verdicts.iter().all(|&count| count > 50), "{verdicts:?}");
}
