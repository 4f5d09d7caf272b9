use crate::model::{Cluster, Network, Node, Plan, Storage, Task, TaskId, Workflow};
use crate::planner::testing::{cluster, cores, named, random_instance, rng, workflow};
use crate::planner::{Control, Effort, Options, PlanError, plan};

fn planned(workflow: &Workflow, cluster: &Cluster) -> Result<Plan, PlanError> {
    plan(
        workflow,
        cluster,
        &Options { effort: Effort::Fast, ..Options::default() },
        &Control::default(),
    )
}

#[test]
fn awkward_instances_get_verified_plans() {
    let mut found = 0;
    for seed in 0..300 {
        let (workflow, cluster) =
            random_instance(&mut rng(seed), 1 + seed as usize % 60, 1 + seed as usize % 5);
        match planned(&workflow, &cluster) {
            Ok(_) => found += 1,
            Err(PlanError::NotFound(_)) => {
                assert_eq!(workflow.storage(), Storage::Memory, "seed {seed}")
            }
            Err(error) => panic!("seed {seed}: {error}"),
        }
    }
    assert!(found > 270, "{found}");
}

#[test]
fn tasks_wait_only_where_a_node_would_overflow() {
    let diamond =
        workflow(Storage::Disk, &[(1.0, 6); 4], &[(0, 1, 0), (0, 2, 0), (1, 3, 0), (2, 3, 0)]);
    let waits = |memory| {
        let plan = planned(&diamond, &cluster(&[(1.0, memory, 4)], 1.0)).unwrap();
        (plan.mapping.waits.iter().flatten().count(), plan.timing.makespan)
    };
    assert_eq!([waits(12), waits(11)], [(0, 3.0), (1, 4.0)]);
}

#[test]
fn a_task_without_work_still_takes_its_turn() {
    let instant = workflow(Storage::Disk, &[(0.0, 6), (0.0, 6)], &[]);
    let plan = planned(&instant, &cluster(&[(1.0, 10, 4)], 1.0)).unwrap();
    assert_eq!(plan.mapping.waits[TaskId::new(1)], [TaskId::new(0)]);
    assert_eq!(plan.timing.makespan, 0.0);
}

fn gpu_node(name: &str, gpus: u32) -> Node {
    Node { cores: cores(8.0), named: named(&[("gpu", gpus)]), ..Node::new(name, 1.0, 100) }
}

#[test]
fn of_two_equal_nodes_a_cpu_task_takes_the_one_without_a_gpu() {
    let nodes = Cluster::new(vec![gpu_node("gpu", 1), gpu_node("cpu", 0)], Network::uniform(1.0));
    let plan = planned(&workflow(Storage::Disk, &[(1.0, 1); 3], &[]), &nodes.unwrap()).unwrap();
    assert_eq!(plan.mapping.node.raw, [1, 1, 1]);
}

#[test]
fn cpu_tasks_do_not_take_the_memory_that_would_leave_a_gpu_idle() {
    // The longer CPU tasks go first by rank, and each would fill the GPU node. Two GPU tasks at a
    // time fit beside the small ones only. There are too many tasks for a search to mend that.
    let task = |index: usize| match index % 4 {
        0 => Task::new(format!("large{index}"), 15.0, 90),
        1 => Task::new(format!("small{index}"), 10.0, 10),
        _ => Task { named: named(&[("gpu", 1)]), ..Task::new(format!("gpu{index}"), 14.0, 45) },
    };
    let bag = Workflow::new::<&str>("w", Storage::Disk, (0..2000).map(task).collect(), []).unwrap();
    let nodes = Cluster::new(vec![gpu_node("gpu", 2), gpu_node("cpu", 0)], Network::uniform(1.0));
    let plan = planned(&bag, &nodes.unwrap()).unwrap();
    assert!(plan.timing.makespan <= 500.0 * 15.0, "{}", plan.timing.makespan);
}

#[test]
fn narrow_tasks_go_into_the_gaps_that_wide_ones_leave() {
    // The narrow tasks are longer, so rank alone would spread them over both nodes first.
    let tasks: Vec<_> =
        (0..3000).map(|index| if index % 3 == 0 { (12.0, 28) } else { (10.0, 72) }).collect();
    let (bag, nodes) = (workflow(Storage::Disk, &tasks, &[]), cluster(&[(1.0, 100, 8); 2], 1.0));
    assert_eq!(planned(&bag, &nodes).unwrap().timing.makespan, 10_000.0);
}
