use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::{env, fs};

use serde_json::Value;

use super::*;
use crate::model::{Storage, Task};
use crate::planner::testing::{random_instance, rng, workflow};

struct Quality {
    parts: usize,
    cut: u64,
    /// The heaviest part's work over the average of the parts asked for.
    imbalance: f64,
}

/// Partitions the whole workflow, and checks what every partition promises.
fn quality(workflow: &Workflow, count: usize) -> Quality {
    let dag = workflow.dag();
    let tasks: Vec<_> = dag.tasks().collect();
    let parts = partition(workflow, &tasks, count, 1, &Control::default()).unwrap();
    let mut part_of = dag.per_task(None);
    for (index, part) in parts.iter().enumerate() {
        assert!(!part.is_empty());
        part.iter().for_each(|&task| assert_eq!(part_of[task].replace(index), None));
    }
    assert!(part_of.iter().all(Option::is_some));
    assert!(dag.edges().all(|edge| part_of[edge.from] <= part_of[edge.to]));
    let cut = dag.edges().filter(|edge| part_of[edge.from] != part_of[edge.to]);
    let work = |part: &Vec<TaskId>| part.iter().map(|&task| workflow.task(task).work).sum::<f64>();
    Quality {
        parts: parts.len(),
        cut: cut.map(|edge| edge.bytes).sum(),
        imbalance: parts.iter().map(work).fold(0.0, f64::max) * count as f64 / work(&tasks),
    }
}

#[test]
fn any_graph_is_split_acyclically() {
    for seed in 0..200 {
        let (size, count) = (1 + seed % 40, 1 + seed % 9);
        let (workflow, _) = random_instance(&mut rng(seed as u64), size, 1);
        let parts = quality(&workflow, count).parts;
        assert!((size.min(count).min(2)..=count).contains(&parts), "seed {seed}");
    }
}

#[test]
fn large_graphs_are_balanced() {
    for count in 2..14 {
        let (workflow, _) = random_instance(&mut rng(count as u64), 2000, 1);
        let Quality { parts, imbalance, .. } = quality(&workflow, count);
        assert_eq!(parts, count);
        assert!(imbalance <= 1.0301, "{imbalance} at {count} parts");
    }
}

#[test]
fn independent_pipelines_stay_whole_even_without_work() {
    let edges: Vec<_> = (8..800).map(|task| (task - 8, task, 5)).collect();
    for work in [1.0, 0.0] {
        let Quality { parts, cut, .. } =
            quality(&workflow(Storage::Memory, &[(work, 1); 800], &edges), 8);
        assert_eq!((parts, cut), (8, 0));
    }
}

#[test]
fn a_chain_is_cut_at_its_light_edge() {
    let edges: Vec<_> = (1..1000).map(|to| (to - 1, to, if to == 509 { 1 } else { 50 })).collect();
    assert_eq!(quality(&workflow(Storage::Memory, &[(1.0, 1); 1000], &edges), 2).cut, 1);
}

fn read_workflow(path: &Path) -> Workflow {
    let text = fs::read(path).unwrap_or_else(|error| panic!("{}: {error}", path.display()));
    let json: Value = serde_json::from_slice(&text).unwrap();
    let list = |key: &str| json[key].as_array().unwrap().iter();
    let task =
        |task: &Value| Task::new(task["id"].as_str().unwrap(), task["work"].as_f64().unwrap(), 0);
    let edges = list("edges").map(|edge| {
        (
            edge["from"].as_str().unwrap(),
            edge["to"].as_str().unwrap(),
            edge["bytes"].as_u64().unwrap(),
        )
    });
    Workflow::new("cut", Storage::Memory, list("tasks").map(task).collect(), edges).unwrap()
}

#[test]
#[ignore = "needs the benchmark's instances; see docs/paper.md"]
fn cut_is_close_to_dagp() {
    let path =
        |name| PathBuf::from(env::var_os(name).unwrap_or_else(|| panic!("{name} is not set")));
    let (folder, table) = (path("DAGSTOW_CUT_INSTANCES"), path("DAGSTOW_CUT_REFERENCE"));
    let mut table = csv::Reader::from_path(&table)
        .unwrap_or_else(|error| panic!("{}: {error}", table.display()));
    let mut ratios = Vec::new();
    for row in table.deserialize() {
        let row: HashMap<String, String> = row.unwrap();
        let (name, reference) = (&row["instance"], &row["dagp_cut_gib"]);
        if reference.is_empty() {
            continue;
        }
        let workflow = read_workflow(&folder.join(format!("{name}.workflow.json")));
        let Quality { parts, cut, imbalance } = quality(&workflow, 36);
        let ratio = cut as f64 / f64::from(1 << 30) / reference.parse::<f64>().unwrap();
        println!("{name:20} cut {ratio:.3} of dagP's, imbalance {imbalance:.4}");
        assert!(parts == 36 && imbalance <= 1.0301, "{name} is out of balance");
        ratios.push(ratio);
    }
    assert!(!ratios.is_empty(), "the table has no dagp_cut_gib");
    let mean = (ratios.iter().map(|ratio| ratio.ln()).sum::<f64>() / ratios.len() as f64).exp();
    println!("geometric mean of {}: {mean:.3}", ratios.len());
    assert!(mean <= 1.10);
}
