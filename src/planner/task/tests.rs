use crate::model::{Cluster, Plan, Storage, TaskId, Workflow};
use crate::planner::testing::{cluster, random_instance, rng, workflow};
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
