//! Plans count what Slurm allocates.

use serde_json::{Value, json};

use crate::formats::slurm::allocation::adapt;
use crate::formats::testing::{cluster, workflow};
use crate::planner::{self, Control, Options};

const NODE: &str = "NodeName=n CPUTot=4 RealMemory=4000 State=IDLE Partitions=p";

/// The makespan of four such tasks of one second, and the warnings.
fn plan(task: Value, nodes: &str) -> (Option<f64>, String) {
    let tasks = ["a", "b", "c", "d"].map(|id| {
        let mut task = task.clone();
        (task["id"], task["work"]) = (id.into(), 1.into());
        task
    });
    let mut input = workflow(&json!({"tasks": tasks}).to_string()).unwrap();
    let cluster = adapt(&mut input, cluster(nodes).unwrap().0).unwrap();
    let plan = planner::plan(&input.workflow, &cluster, &Options::default(), &Control::default());
    (plan.ok().map(|plan| plan.timing.makespan), input.warnings.join("\n"))
}

#[test]
fn a_task_takes_the_cpus_that_slurm_would_give_it() {
    let threads = format!("{NODE} Sockets=1 CoresPerSocket=2 ThreadsPerCore=2");
    let config = |setting| format!("Configuration data as of now\n{setting}\n\n{threads}");
    let cases = [
        (NODE.to_owned(), 1.0),
        (threads.clone(), 2.0),
        (threads.replace("Socket=2", "Socket=4"), 1.0),
        (format!("{threads}\n{}", NODE.replace("=n CPUTot=4", "=m CPUTot=2")), 1.0),
        (config("SelectTypeParameters = CR_CPU_MEMORY"), 1.0),
        (config("SelectTypeParameters = CR_SOCKET"), 4.0),
        (config("SelectType = select/linear"), 4.0),
        (config("MaxMemPerCPU = 300"), 4.0),
        (format!("PartitionName=p MaxMemPerCPU=500\n{NODE}"), 2.0),
        (format!("{NODE}\nPartitionName=p\n   OverSubscribe=EXCLUSIVE"), 4.0),
    ];
    for (nodes, seconds) in cases {
        assert_eq!(
            plan(json!({"memory": "900Mi", "cores": 0.1}), &nodes).0,
            Some(seconds),
            "{nodes}"
        );
    }
}

#[test]
fn a_type_of_gpu_is_also_a_gpu() {
    let task = json!({"resources": {"gpu:t4": 1}});
    assert_eq!(plan(task, &format!("{NODE} Gres=gpu:t4:2,gpu:a100:2")).0, Some(2.0));
}

#[test]
fn a_full_cluster_gets_a_plan_whose_jobs_queue() {
    let task = || json!({"memory": "1Gi", "resources": {"gpu": 1}});
    let full =
        format!("{NODE} Gres=gpu:2 GresUsed=gpu:2 CPUAlloc=4 AllocMem=4000 ThreadsPerCore=2");
    let (seconds, warnings) = plan(task(), &full);
    assert!(seconds == Some(2.0) && warnings.contains("its jobs will queue"), "{warnings}");
    let exclusive = format!("{full}\nPartitionName=p OverSubscribe=EXCLUSIVE");
    assert_eq!(plan(task(), &exclusive).0, Some(4.0));
    assert_eq!(plan(task(), &format!("{NODE} Gres=gpu:2 CPUAlloc=3")), (Some(4.0), String::new()));
    assert_eq!(plan(json!({"memory": "5Gi"}), &full).0, None);
}

#[test]
fn reserved_nodes_are_used_only_if_no_others_will_do() {
    let small = "NodeName=s CPUTot=1 RealMemory=300 State=IDLE Partitions=p";
    for state in ["IDLE+RESERVED", "IDLE+MAINTENANCE+RESERVED"] {
        let reserved = NODE.replace("IDLE", state);
        assert_eq!(plan(json!({}), &format!("{reserved}\n{small}")).0, Some(4.0));
        for nodes in [format!("{reserved}\n{small}"), reserved] {
            let (seconds, warnings) = plan(json!({"memory": "900Mi"}), &nodes);
            assert!(seconds == Some(1.0) && warnings.contains("--reservation"), "{warnings}");
        }
    }
    assert!(cluster(&NODE.replace("IDLE", "IDLE+DRAIN+RESERVED")).is_err());
}
