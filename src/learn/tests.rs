use rand::RngExt;

use super::*;
use crate::model::{Node, Task};
use crate::planner::testing::rng;

fn node(name: &str, hardware: &str) -> Node {
    let labels = [(Node::INSTANCE_TYPE.to_owned(), hardware.to_owned())].into();
    Node { labels, ..Node::new(name, 1.0, 1 << 40) }
}

fn task(kind: &str, input_bytes: Option<u64>) -> Task {
    Task { kind: Some(kind.into()), work_is_assumed: true, input_bytes, ..Task::new("t", 60.0, 1) }
}

fn attempt<'a>(task: &'a Task, node: &'a Node) -> Observation<'a> {
    let (seconds, peak_bytes, killed_at_bytes) = (None, None, None);
    Observation { task, parents_size: 0.0, node, seconds, peak_bytes, killed_at_bytes }
}

fn ran(known: &mut Knowledge, task: &Task, node: &Node, seconds: f64) {
    known.observe(Observation { seconds: Some(seconds), ..attempt(task, node) }, 0.0);
}

fn seconds(known: &Knowledge, task: &Task, node: &Node) -> f64 {
    let fit = known.runtime(task.kind.as_ref().unwrap(), Clue::of(task), 0.0, &[]).unwrap();
    let work = fit.mean_work(fit.log_work(&Clues::of(task, 0.0)));
    work / known.speed(node) / fit.affinity(hardware_of(node)).exp()
}

#[track_caller]
fn assert_near(value: f64, expected: f64, tolerance: f64) {
    assert!((value / expected - 1.0).abs() <= tolerance, "{value} is not near {expected}");
}

#[test]
fn speeds_and_affinities_are_told_apart() {
    let (mut known, rng) = (Knowledge::default(), &mut rng(1));
    let (slow, fast) = (node("a", "slow"), node("b", "fast"));
    let speed_ups = [("k0", 2.0), ("k1", 2.0), ("k2", 2.0), ("k3", 2.0), ("odd", 1.2)];
    for _ in 0..30 {
        for (kind, speed_up) in speed_ups {
            ran(&mut known, &task(kind, None), &slow, 600.0 * rng.random_range(0.9..1.1));
            ran(
                &mut known,
                &task(kind, None),
                &fast,
                600.0 / speed_up * rng.random_range(0.9..1.1),
            );
        }
    }
    assert_near(known.speed(&node("new", "fast")) / known.speed(&node("new", "slow")), 1.8, 0.1);
    for (kind, speed_up) in speed_ups {
        assert_near(seconds(&known, &task(kind, None), &slow), 600.0, 0.1);
        assert_near(seconds(&known, &task(kind, None), &fast), 600.0 / speed_up, 0.1);
    }
}

#[test]
fn nodes_without_a_type_each_get_a_speed() {
    let mut known = Knowledge::default();
    let nodes = [1.0, 2.0, 4.0].map(|speed| (Node::new(format!("n{speed}"), 1.0, 1), speed));
    for _ in 0..10 {
        for (node, speed) in &nodes {
            ran(&mut known, &task("k", None), node, 400.0 / speed);
        }
    }
    for (node, speed) in &nodes {
        assert_near(seconds(&known, &task("k", None), node), 400.0 / speed, 0.1);
    }
    assert!(known.speed(&nodes[2].0) > 2.0 * known.speed(&nodes[0].0));
}

#[test]
fn a_runtime_follows_the_input_and_corrects_what_was_stated() {
    let (mut known, host) = (Knowledge::default(), node("n", "t"));
    let stated = |work| Task { kind: Some("stated".into()), ..Task::new("t", work, 1) };
    for size in (0..40).map(|index| 1 + index % 8) {
        ran(&mut known, &task("k", Some(size << 30)), &host, 100.0 * size as f64);
        ran(&mut known, &stated(size as f64 * 10.0), &host, 30.0 * size as f64);
    }
    assert_near(seconds(&known, &task("k", Some(16 << 30)), &host), 1600.0, 0.1);
    assert_near(seconds(&known, &stated(100.0), &host), 300.0, 0.15);
}

#[test]
fn one_outlier_spoils_nothing_wherever_it_comes() {
    for at in 0..12 {
        let (mut known, host, task) = (Knowledge::default(), node("n", "t"), task("k", None));
        (0..12)
            .for_each(|index| ran(&mut known, &task, &host, if index == at { 1e5 } else { 100.0 }));
        assert_near(seconds(&known, &task, &host), 100.0, 0.2);
    }
}

#[test]
fn a_sick_node_is_found_out_and_spoils_neither_its_type_nor_the_kind() {
    let (mut known, task) = (Knowledge::default(), task("k", None));
    let nodes = ["a", "b", "c", "sick"].map(|name| node(name, "t"));
    for host in nodes.iter().cycle().take(80) {
        ran(&mut known, &task, host, if host.name == "sick" { 1000.0 } else { 100.0 });
    }
    assert_near(seconds(&known, &task, &nodes[0]), 100.0, 0.2);
    assert!(seconds(&known, &task, &nodes[3]) > 500.0);
    (1..12).for_each(|day| known.fade(f64::from(day) * 90_000.0));
    assert_near(known.speed(&nodes[3]), known.speed(&nodes[0]), 0.05);
}

#[test]
fn old_data_fades_and_what_is_kept_is_bounded() {
    let (mut known, host) = (Knowledge::default(), Node::new("n", 1.0, 1));
    for seconds in [100.0, 300.0] {
        (0..130).for_each(|_| ran(&mut known, &task("k", None), &host, seconds));
    }
    assert_near(seconds(&known, &task("k", None), &host), 300.0, 0.05);
    assert_eq!((known.kinds()["k"].samples.len(), known.kinds()["k"].runs), (128, 260));
    (0..2500).for_each(|index| ran(&mut known, &task(&format!("k{index}"), None), &host, 1.0));
    assert!(known.kinds().len() <= 2000);
    known.fade(1e8);
    assert_eq!(known, Knowledge::default());
}

#[test]
fn a_task_that_still_runs_says_at_least_this_long() {
    let (known, host) = (Knowledge::default(), node("n", "t"));
    let overdue = [known.sample(Clues::default(), &host, Some(5000.0))];
    assert_near(
        known.runtime("k", Clue::Parents, 0.0, &overdue).unwrap().level.exp(),
        5000.0,
        0.01,
    );
}

#[test]
fn a_suggestion_covers_the_peaks_and_grows_with_the_stake_and_after_a_kill() {
    let (mut known, host, task) = (Knowledge::default(), node("n", "t"), task("k", None));
    let suggest = |known: &Knowledge, stake| {
        known.peak("k", Clue::Parents).and_then(|fit| fit.suggest(&Clues::default(), stake))
    };
    for (index, gib) in [100, 104, 97, 101].into_iter().cycle().take(40).enumerate() {
        assert_eq!(suggest(&known, 0.0).is_some(), index >= 4);
        known.observe(Observation { peak_bytes: Some(gib << 30), ..attempt(&task, &host) }, 0.0);
    }
    let (bold, careful) = (suggest(&known, 0.0).unwrap(), suggest(&known, 1.0).unwrap());
    assert!((104 << 30..115 << 30).contains(&bold) && careful > bold + (10 << 30));
    known.observe(Observation { killed_at_bytes: Some(bold), ..attempt(&task, &host) }, 0.0);
    assert!(suggest(&known, 0.0).unwrap() > bold * 5 / 4);
}
