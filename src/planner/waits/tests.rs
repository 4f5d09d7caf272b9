use rand::RngExt;
use rand::seq::IndexedRandom;

use super::*;
use crate::model::{Cluster, Model, Network, Node, Storage, Task, Workflow};
use crate::planner::testing::{
    cluster, cores, ids, named, random_instance_with_resources, rng, workflow,
};
use crate::planner::{Present, evaluate};

#[test]
fn any_order_of_tasks_that_fit_gets_safe_waits() {
    let mut derived = 0;
    for seed in 0..300 {
        let rng = &mut rng(seed);
        let (workflow, cluster) = random_instance_with_resources(rng, 40, 3);
        let problem = Problem::new(&workflow, &cluster).unwrap();
        let mut somewhere = |task| {
            let nodes = cluster.nodes().indices().filter(|&node| problem.fits(task, node));
            *nodes.collect::<Vec<_>>().choose(rng).unwrap()
        };
        let node = workflow.dag().tasks().map(&mut somewhere).collect();
        match derive_waits(&problem, workflow.dag().topological(), &node) {
            Some(mapping) => {
                assert_eq!(mapping.node, node);
                assert_eq!(evaluate(&problem, Model::Task, mapping).err(), None, "seed {seed}");
                derived += 1;
            }
            None => assert_eq!(workflow.storage(), Storage::Memory, "seed {seed}"),
        }
    }
    assert!(derived > 120, "{derived}");
}

#[test]
fn suppliers_beyond_the_recent_ones_are_still_drawn_on() {
    // Hundreds of small tasks run at once, and now and then one needs most of the node.
    let rng = &mut rng(1);
    let mut task = |index| {
        (
            rng.random_range(1.0..9.0),
            if index % 700 == 699 { 9000 } else { rng.random_range(0..30) },
        )
    };
    let tasks: Vec<_> = (0..5000).map(&mut task).collect();
    let edges: Vec<_> = (400..5000).step_by(3).map(|task| (task - 400, task, 1)).collect();
    let (bag, nodes) =
        (workflow(Storage::Memory, &tasks, &edges), cluster(&[(1.0, 10_000, 500)], 1.0));
    let problem = Problem::new(&bag, &nodes).unwrap();
    let mapping = derive_waits(&problem, &ids::<_, Vec<_>>(0..5000), &ids([0; 5000])).unwrap();
    assert!(mapping.waits.iter().flatten().count() < 4 * 5000);
    assert_eq!(evaluate(&problem, Model::Task, mapping).err(), None);
}

#[test]
fn on_an_overfull_node_only_takers_of_the_missing_resource_wait() {
    let task = |id, work, gpus| Task { named: named(&[("gpu", gpus)]), ..Task::new(id, work, 1) };
    let tasks = vec![task("a", 5.0, 1), task("b", 2.0, 3), task("cpu", 1.0, 0), task("c", 1.0, 1)];
    let workflow = Workflow::new::<&str>("w", Storage::Disk, tasks, []).unwrap();
    let shrunk = Node { cores: cores(8.0), named: named(&[("gpu", 2)]), ..Node::new("n", 1.0, 9) };
    let cluster = Cluster::new(vec![shrunk], Network::uniform(1.0)).unwrap();
    let started = [0, 1].map(|task| (TaskId::new(task), NodeId::new(0))).into();
    let problem =
        Problem::resume(&workflow, &cluster, Present { started, ..Present::default() }).unwrap();
    let mapping = derive_waits(&problem, &ids::<_, Vec<_>>(0..4), &ids([0; 4])).unwrap();
    assert_eq!(mapping.waits.raw, [vec![], vec![], vec![], vec![TaskId::new(1)]]);
}

#[test]
fn a_wrong_order_or_node_has_no_waits() {
    let pair = workflow(Storage::Disk, &[(1.0, 5); 2], &[(0, 1, 0)]);
    let nodes = cluster(&[(1.0, 5, 1), (1.0, 4, 1)], 1.0);
    let problem = Problem::new(&pair, &nodes).unwrap();
    let works = |order: &[usize], node| {
        derive_waits(&problem, &ids::<_, Vec<_>>(order.iter().copied()), &ids([node; 2])).is_some()
    };
    assert!(works(&[0, 1], 0));
    assert!(!works(&[1, 0], 0) && !works(&[0], 0) && !works(&[0, 0], 0) && !works(&[0, 1], 1));
}
