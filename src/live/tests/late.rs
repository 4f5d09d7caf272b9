//! Tasks that get their node at release: choosing, learning and sizing.

use super::*;

const GIB: u64 = 1 << 30;

fn of_kind(kind: &str, index: usize, memory: u64) -> Task {
    Task {
        kind: Some(kind.into()),
        work_is_assumed: true,
        ..Task::new(format!("{kind}{index}"), 60.0, memory)
    }
}

impl Rig {
    /// Lets a task succeed with these measurements.
    fn measure(&mut self, name: &str, task: &str, seconds: f64, peak_bytes: u64) {
        let report = Report {
            seconds: Some(seconds),
            peak_bytes: Some(peak_bytes),
            ..Report::new(task, Outcome::Succeeded)
        };
        self.act(|engine, now| engine.report(name, &[report], now)).unwrap();
    }

    /// Runs 12 tasks of a kind, each of which takes 100 s and 1 GiB.
    fn teach(&mut self, kind: &str) {
        self.submit(pipeline("lesson", (0..12).map(|index| of_kind(kind, index, 4 * GIB)), &[]));
        while let Some(task) = self.released("lesson").pop() {
            self.measure("lesson", &task, 100.0, GIB);
        }
        self.act(|engine, _| engine.delete("lesson"));
    }
}

#[test]
fn a_task_goes_wherever_room_comes_free_and_nothing_is_planned_again() {
    let mut rig = Rig::new([node("n0", 100), node("n1", 100)]);
    rig.submit(submission("w", &bag(8, 10), Model::Task, Pace::Released));
    let stuck = rig.released("w").remove(0);
    rig.report("w", &stuck, Outcome::Running);
    for _ in 0..7 {
        rig.wait(250.0);
        let task = rig.released("w").remove(0);
        rig.report("w", &task, Outcome::Failed);
        let task = rig.released("w").remove(0);
        rig.report("w", &task, Outcome::Succeeded);
    }
    assert_eq!((rig.plan("w").summary.counts, rig.jobs_done()), ([0, 0, 1, 7, 0, 0, 0], 1));
}

#[test]
fn an_urgent_task_waits_for_a_much_faster_node() {
    let mut rig = Rig::new([Node::new("fast", 10.0, 100), node("slow", 100)]);
    rig.submit(submission("w", &bag(2, 10), Model::Task, Pace::Released));
    assert_eq!((rig.finish_round(), rig.finish_round(), rig.nodes_of("w").len()), (1, 1, 1));
}

#[test]
fn a_gpu_task_gets_the_gpu_and_no_other_task_takes_its_memory() {
    let mut rig = Rig::new([
        with_cores(8.0, Node { named: gpus(1), ..node("gpu", 100) }),
        node("plain", 100),
    ]);
    let train = Task { named: gpus(1), ..Task::new("train", 100.0, 60) };
    let others = (0..3).map(|index| Task::new(format!("cpu{index}"), 1000.0, 60));
    rig.submit(pipeline(
        "w",
        others.chain([Task::new("prepare", 1.0, 10), train]),
        &[("prepare", "train")],
    ));
    rig.report("w", "prepare", Outcome::Succeeded);
    assert_eq!(
        (rig.task("w", "train").state, &*rig.node_of("w", "train")),
        (TaskState::Released, "gpu")
    );
    rig.report("w", "train", Outcome::Succeeded);
    assert_eq!(rig.released("w").len(), 2, "once no task wants the GPU, its node is for all");
}

#[test]
fn pod_slots_are_counted() {
    let mut rig = Rig::new([with_cores(8.0, Node { pods: Some(3), ..node("n", 100) })]);
    rig.submit(submission("w", &bag(7, 1), Model::Task, Pace::Released));
    assert_eq!([(); 4].map(|()| rig.finish_round()), [3, 3, 1, 0]);
}

#[test]
fn small_tasks_with_wrong_estimates_do_not_starve_a_wide_one() {
    let mut rig = Rig::new([with_cores(4.0, node("n", 100))]);
    let small = (0..200).map(|index| Task::new(format!("s{index}"), 1.0, 1));
    rig.submit(pipeline("small", small, &[]));
    rig.submit(pipeline("wide", [Task { cores: cores(4.0), ..Task::new("wide", 1000.0, 1) }], &[]));
    let mut running = std::collections::VecDeque::new();
    while rig.released("wide").is_empty() {
        running.extend(rig.released("small"));
        rig.released("small")
            .iter()
            .for_each(|task| _ = rig.report("small", task, Outcome::Running));
        rig.now += 50.0;
        rig.act(|engine, now| engine.tick(now));
        rig.report("small", &running.pop_front().unwrap(), Outcome::Succeeded);
    }
    assert!(rig.tasks_in("small", TaskState::Succeeded).len() < 25);
}

#[test]
fn the_second_run_starts_with_the_kind_that_proved_long() {
    let mut rig = Rig::new([node("n", 100)]);
    let tasks = || {
        ["brief", "long"]
            .into_iter()
            .flat_map(|kind| (0..2).map(move |index| of_kind(kind, index, 1)))
    };
    rig.submit(pipeline("first", tasks(), &[]));
    while let Some(task) = rig.released("first").pop() {
        rig.measure("first", &task, if task.starts_with("long") { 900.0 } else { 10.0 }, 1);
    }
    rig.restart(10.0);
    rig.submit(pipeline("second", tasks(), &[]));
    assert_eq!(rig.released("second"), ["long0"]);
    assert!((1500.0..2500.0).contains(&rig.plan("second").summary.makespan));
    rig.submit(Submission { tenant: "stranger".into(), ..pipeline("third", tasks(), &[]) });
    assert_eq!(
        rig.plan("third").summary.makespan.round(),
        240.0,
        "another tenant learns nothing from it"
    );
}

#[test]
fn a_kind_that_was_never_seen_is_tried_early() {
    let mut rig = Rig::new([node("n", 100)]);
    let known = (0..5).map(|index| Task::new(format!("t{index}"), 1000.0, 1));
    rig.submit(pipeline("w", known.chain([of_kind("new", 0, 1)]), &[]));
    assert_eq!(rig.released("w"), ["new0"]);
}

#[test]
fn memory_is_sized_on_request_where_it_is_short_and_a_killed_task_gets_its_request() {
    let sized = |sizes_memory, memory| {
        let mut rig = Rig::new([with_cores(16.0, node("n", memory))]);
        rig.teach("k");
        rig.submit(Submission {
            sizes_memory,
            ..pipeline("w", (0..100).map(|index| of_kind("k", index, 4 * GIB)), &[])
        });
        let task = rig.released("w").remove(0);
        (rig.task("w", &task).memory, task, rig)
    };
    assert_eq!([sized(false, 8 * GIB).0, sized(true, 999 * GIB).0], [4 * GIB; 2]);
    let (memory, task, mut rig) = sized(true, 8 * GIB);
    assert!((GIB..GIB * 3 / 2).contains(&memory) && rig.released("w").len() > 4, "{memory}");
    rig.report("w", &task, Outcome::OutOfMemory);
    while rig.task("w", &task).state == TaskState::Pending {
        rig.finish_round();
    }
    assert_eq!((rig.task("w", &task).memory, rig.engine.counters().sized_kills), (4 * GIB, 1));
}

#[test]
fn a_kill_counts_against_the_memory_that_the_front_end_gave() {
    let after_kills = |given: &[Option<u64>]| {
        let mut rig = Rig::new([node("n", 99 * GIB)]);
        rig.submit(pipeline("w", [of_kind("k", 0, 8 * GIB)], &[]));
        for (&given_bytes, attempt) in given.iter().zip(1..) {
            let kill = Report::new("k0", Outcome::OutOfMemory);
            let report = Report { given_bytes, attempt: Some(attempt), ..kill };
            rig.act(|engine, now| engine.report("w", &[report], now)).unwrap();
        }
        let peak = rig.engine.state().kinds(|_| true)[0].peak_bytes.unwrap();
        (rig.task("w", "k0").memory / GIB, peak / GIB)
    };
    assert_eq!(after_kills(&[Some(4 * GIB)]), (8, 5));
    assert_eq!(after_kills(&[Some(4 * GIB); 2]), (12, 5));
    assert_eq!([after_kills(&[Some(9 * GIB)]), after_kills(&[None])], [(12, 10); 2]);
}

#[test]
fn a_long_critical_task_keeps_its_request_until_its_kind_is_well_known() {
    let mut rig = Rig::new([with_cores(16.0, node("n", 5 * GIB))]);
    rig.teach("k");
    rig.submit(Submission { sizes_memory: true, ..pipeline("w", [of_kind("k", 0, 4 * GIB)], &[]) });
    assert_eq!(rig.task("w", "k0").memory, 4 * GIB);
}

#[test]
fn an_amended_task_is_released_with_what_it_really_asks_for() {
    let mut rig = Rig::new([Node::new("small", 2.0, 100), node("large", 500)]);
    rig.submit(submission("w", &bag(1, 10), Model::Task, Pace::Released));
    let amendment = Amendment { task: Task::new("t0", 100.0, 300), may_be_sized: false };
    rig.act(|engine, now| engine.amend("w", vec![amendment], now)).unwrap();
    let task = rig.task("w", "t0");
    assert_eq!(
        (task.state, task.node.as_deref(), task.memory),
        (TaskState::Released, Some("large"), 300)
    );
    rig.submit(submission("w", &bag(1, 10), Model::Task, Pace::Released));
}

#[test]
fn an_addition_that_closes_a_cycle_is_refused_by_name() {
    let mut rig = Rig::new([node("n", 100)]);
    rig.submit(submission("w", &chain(Storage::Disk, 3, 0), Model::Task, Pace::Requested));
    let edges =
        [("t2", "x"), ("x", "t1")].map(|(from, to)| (from.to_owned(), to.to_owned(), 0)).into();
    let addition = Addition { tasks: vec![Task::new("x", 1.0, 1)], commands: Vec::new(), edges };
    let refusal = rig.act(|engine, now| engine.add_tasks("w", addition, now)).unwrap_err();
    assert_eq!(refusal.to_string(), r#"the workflow has a cycle: "t1" -> "t2" -> "x" -> "t1""#);
}

#[test]
fn estimates_that_are_far_too_low_do_not_starve_a_wide_task() {
    let mut rig = Rig::new([with_cores(2.0, node("n", 100))]);
    rig.submit(pipeline("small", (0..20).map(|index| Task::new(format!("t{index}"), 1.0, 1)), &[]));
    let wide = Task { cores: cores(2.0), ..Task::new("wide", 1.0, 1) };
    rig.submit(Submission { tenant: "other".into(), ..pipeline("wide", [wide], &[]) });
    let first = rig.released("small");
    first.iter().for_each(|task| _ = rig.report("small", task, Outcome::Running));
    for task in first {
        rig.wait(100.0);
        rig.report("small", &task, Outcome::Succeeded);
    }
    assert_eq!(rig.released("wide"), ["wide"]);
}

#[test]
fn a_sick_node_is_avoided_whichever_of_its_type_it_is() {
    for sick in ["n0", "n2"] {
        let labels = [(Node::INSTANCE_TYPE.to_owned(), "m".to_owned())];
        let of_type = |name| Node { labels: labels.clone().into(), ..node(name, 100) };
        let mut rig = Rig::new(["n0", "n1", "n2"].map(of_type));
        rig.submit(pipeline("lesson", (0..60).map(|index| of_kind("k", index, 1)), &[]));
        for round in 0.. {
            let released = rig.released("lesson");
            let Some(last) = released.last() else { break };
            for task in &released {
                let is_sick = rig.node_of("lesson", task) == sick;
                if !is_sick || round % 4 == 3 || (task == last && released.len() == 1) {
                    rig.measure("lesson", task, if is_sick { 1000.0 } else { 100.0 }, 1);
                }
            }
        }
        rig.submit(pipeline("w", [of_kind("k", 0, 1)], &[]));
        assert_ne!(rig.node_of("w", "k0"), sick);
    }
}

#[test]
fn no_gpu_node_is_kept_for_a_task_that_cannot_come() {
    let gpu = with_cores(8.0, Node { named: gpus(1), ..node("gpu", 100) });
    let mut rig = Rig::new([gpu, node("plain", 100)]);
    let train = Task { named: gpus(1), ..Task::new("train", 100.0, 60) };
    let others = (0..2).map(|index| Task::new(format!("cpu{index}"), 1000.0, 60));
    let tasks = others.chain([Task::new("huge", 1.0, 500), train]);
    rig.submit(pipeline("w", tasks, &[("huge", "train")]));
    assert_eq!(rig.released("w").len(), 2);
}
