use super::*;
use crate::generate::{self, ClusterSpec, Shape, WorkflowSpec};
use crate::model::{Edge, Model, Storage, Task};
use crate::planner::testing::{cluster, ids, random_instance, rng, workflow};
use crate::planner::{Effort, Options};

const EXACT: Scenario =
    Scenario { sigma: 0.0, failures: 0, runs: 1, seed: 0, options: FAST, hidden: Hidden::NOTHING };
const FAST: Options = Options {
    model: Model::Task,
    algorithm: planner::Algorithm::Auto,
    effort: Effort::Fast,
    seed: 0,
};

#[test]
fn without_noise_a_chain_takes_what_can_be_worked_out_by_hand() {
    let chain = workflow(Storage::Disk, &[(8.0, 1), (8.0, 90)], &[(0, 1, 3)]);
    let nodes = cluster(&[(1.0, 1000, 4), (4.0, 100, 1)], 1.0);
    let Comparison { dagstow, dispatcher, .. } = compare(&chain, &nodes, &EXACT).unwrap();
    assert_eq!((dagstow.makespans, dispatcher.makespans), (vec![4.0], vec![16.0]));
}

#[test]
fn hidden_speeds_are_learnt_and_the_informed_dispatcher_is_told_them() {
    let task =
        |index| Task { kind: Some("step".into()), ..Task::new(format!("t{index}"), 100.0, 1) };
    let inputs = |to: usize| {
        (1..4).map(move |back| Edge { from: (to / 3 * 3 - back).into(), to: to.into(), bytes: 0 })
    };
    let edges = (3..90).flat_map(inputs);
    let stages = Workflow::from_indexed(
        "w",
        Storage::Disk,
        (0..90).map(task).collect(),
        &edges.collect::<Vec<_>>(),
    );
    let nodes = cluster(&[(1.0, 100, 3), (1.0, 100, 3), (4.0, 100, 3)], 1.0);
    let scenario = Scenario { hidden: Hidden { runtimes: true, speeds: true }, ..EXACT };
    let Comparison { dagstow, dispatcher, informed } =
        compare(&stages.unwrap(), &nodes, &scenario).unwrap();
    assert_eq!(informed.makespans, [750.0]);
    assert!((751.0..1000.0).contains(&dagstow.makespans[0]), "{dagstow:?}");
    assert!(dispatcher.makespans[0] > 1500.0, "{dispatcher:?}");
}

#[test]
fn both_schedulers_meet_the_same_noise() {
    let (single, nodes) =
        (workflow(Storage::Disk, &[(10.0, 1)], &[]), cluster(&[(1.0, 1, 1)], 1.0));
    let scenario = Scenario { sigma: 0.5, runs: 400, ..EXACT };
    let Comparison { dagstow, dispatcher, .. } = compare(&single, &nodes, &scenario).unwrap();
    assert_eq!(dagstow.makespans, dispatcher.makespans);
    let squares = dagstow.makespans.iter().map(|seconds| (seconds / 10.0).ln().powi(2));
    assert!(((squares.sum::<f64>() / 400.0).sqrt() - 0.5).abs() < 0.05);
}

#[test]
fn the_world_notices_an_overflow() {
    let pair = [workflow(Storage::Disk, &[(1.0, 60); 2], &[])];
    let nodes = cluster(&[(1.0, 100, 2)], 1.0);
    let fate = Fate::draw(&pair, &nodes, &EXACT, 1.0, 0);
    let mut world = World::new(&pair, &nodes, &fate);
    ids::<_, Vec<_>>(0..2).into_iter().for_each(|task| world.start((0, task), 0_usize.into(), 0));
    assert_eq!(world.tally.overflows, 1);
}

#[test]
fn noise_and_failures_cause_reruns_but_no_overflow() {
    let mut reruns = 0;
    for (seed, model) in (0..24).zip([Model::Task, Model::Block].into_iter().cycle()) {
        let (workflow, nodes) = random_instance(&mut rng(seed), 20, 4);
        let options = Options { model, ..FAST };
        if planner::plan(&workflow, &nodes, &options, &Control::default()).is_ok() {
            let scenario = Scenario { options, sigma: 0.5, failures: 2, runs: 1, seed, ..EXACT };
            let comparison = compare(&workflow, &nodes, &scenario).unwrap();
            assert_eq!(comparison.dagstow.overflows + comparison.dispatcher.overflows, 0);
            assert_eq!(compare(&workflow, &nodes, &scenario).unwrap(), comparison);
            reruns += comparison.dagstow.reruns;
        }
    }
    assert!(reruns > 0);
}

#[test]
fn a_senseless_scenario_is_refused() {
    let (workflow, nodes) = random_instance(&mut rng(0), 2, 1);
    for scenario in [Scenario { sigma: f64::NAN, ..EXACT }, Scenario { runs: 0, ..EXACT }] {
        assert!(matches!(compare(&workflow, &nodes, &scenario), Err(PlanError::Input(_))));
    }
}

fn union(parts: &[Workflow]) -> Workflow {
    let (mut tasks, mut edges) = (Vec::new(), Vec::new());
    for part in parts {
        let shift =
            |edge: Edge| Edge { from: edge.from + tasks.len(), to: edge.to + tasks.len(), ..edge };
        edges.extend(part.dag().edges().map(shift));
        let qualified =
            |task: &Task| Task { id: format!("{}/{}", part.name(), task.id), ..task.clone() };
        tasks.extend(part.tasks().iter().map(qualified));
    }
    Workflow::from_indexed("union", parts[0].storage(), tasks, &edges).unwrap()
}

#[test]
#[ignore = "a benchmark"]
fn figures_for_ten_workflows_against_their_union() {
    let mut ratios = Vec::new();
    let mixes = Shape::ALL.map(|shape| vec![shape]).into_iter().chain([Shape::ALL.to_vec()]);
    for shapes in mixes {
        for (storage, cores) in [(Storage::Memory, 1.0), (Storage::Disk, 4.0)] {
            let part = |(index, &shape): (usize, &Shape)| {
                let spec = WorkflowSpec::new(shape, 200 + index, index as u64);
                generate::workflow(&WorkflowSpec { storage, ..spec }).unwrap()
            };
            let parts: Vec<_> = (0..10).zip(shapes.iter().cycle()).map(part).collect();
            let hungriest = |part: &&Workflow| part.dag().tasks().map(|task| part.need(task)).max();
            let (whole, options) = (union(&parts), Options::default());
            let spec =
                ClusterSpec { cores: planner::testing::cores(cores), ..ClusterSpec::default() };
            let nodes = generate::cluster(&spec, parts.iter().max_by_key(hungriest)).unwrap();
            let as_one = planner::plan(&whole, &nodes, &options, &Control::default()).unwrap();
            let fate = Fate::draw(&parts, &nodes, &EXACT, 0.0, 0);
            let tally =
                service::replay(World::new(&parts, &nodes, &fate), options, Hidden::NOTHING)
                    .unwrap();
            let ratio = tally.makespan / as_one.timing.makespan;
            let name = if shapes.len() > 1 { "mixed" } else { shapes[0].name() };
            println!("{name:12} {storage:?}, {cores} cores a node: {ratio:.3}");
            assert_eq!(tally.overflows, 0);
            ratios.push(ratio);
        }
    }
    let mean = (ratios.iter().map(|ratio| ratio.ln()).sum::<f64>() / ratios.len() as f64).exp();
    println!("geometric mean: {mean:.3}");
    assert!(mean <= 1.15);
}
