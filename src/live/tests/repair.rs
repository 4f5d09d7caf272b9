//! What happens to one workflow when nodes change and tasks fail, in both models.

use super::*;

fn equal_nodes(count: usize) -> impl Iterator<Item = Node> {
    (0..count).map(|index| node(&format!("n{index}"), 100))
}

/// Runs `test` in both models, on a workflow "w" that follows its plan.
fn with_plan(nodes: usize, workflow: &Workflow, test: impl Fn(Rig)) {
    for model in MODELS {
        println!("{model:?}");
        let mut rig = Rig::new(equal_nodes(nodes));
        rig.submit(submission("w", workflow, model, Pace::Plan));
        test(rig);
    }
}

fn first_on(rig: &Rig, node: &str) -> String {
    let mut placements = rig.plan("w").placements.into_iter();
    let is_next = |task: &Placement| !task.state.is_over() && task.node.as_deref() == Some(node);
    placements.find(is_next).unwrap().task
}

fn causes(revision: &Revision) -> Vec<(&str, Cause)> {
    revision.moves.iter().map(|moved| (moved.task.as_str(), moved.cause)).collect()
}

#[test]
fn a_lost_node_moves_its_unfinished_tasks_and_no_others() {
    with_plan(3, &bag(12, 10), |mut rig| {
        let done = first_on(&rig, "n0");
        rig.report("w", &done, Outcome::Succeeded);
        let (lost, running) = (first_on(&rig, "n0"), first_on(&rig, "n1"));
        rig.report("w", &lost, Outcome::Running);
        rig.report("w", &running, Outcome::Running);
        rig.remove("n0");

        assert_eq!([rig.node_of("w", &done), rig.node_of("w", &running)], ["n0", "n1"]);
        assert_eq!(rig.task("w", &running).state, TaskState::Running);
        let again = rig.task("w", &lost);
        assert_eq!((again.state, again.attempt), (TaskState::Pending, 2));
        let revision = rig.last_revision("w");
        assert_eq!(revision.reason, r#"node "n0" was removed"#);
        assert_eq!(revision.moves.len(), 3);
        for moved in revision.moves {
            assert_eq!((moved.from.as_deref(), moved.cause), (Some("n0"), Cause::NodeLost));
        }
    });
}

#[test]
fn producers_run_again_only_if_their_data_was_in_the_lost_memory() {
    let all = [("t0", Cause::DataLost), ("t1", Cause::DataLost), ("t2", Cause::NodeLost)];
    for (storage, expected) in [(Storage::Memory, &all[..]), (Storage::Disk, &all[2..])] {
        with_plan(2, &chain(storage, 3, 20), |mut rig| {
            rig.report("w", "t0", Outcome::Succeeded);
            rig.report("w", "t1", Outcome::Succeeded);
            rig.remove(&rig.node_of("w", "t2"));
            assert_eq!(causes(&rig.last_revision("w")), expected);
            assert_eq!(rig.tasks_in("w", TaskState::Pending).len(), expected.len());
        });
    }
}

#[test]
fn a_cordoned_node_keeps_what_runs_and_loses_what_waits() {
    with_plan(2, &bag(6, 10), |mut rig| {
        let running = first_on(&rig, "n0");
        rig.report("w", &running, Outcome::Running);
        rig.upsert(Node { cordoned: true, ..node("n0", 100) });
        for task in rig.plan("w").placements {
            assert_eq!(task.node.as_deref() == Some("n0"), task.task == running);
        }
        assert!(rig.last_revision("w").moves.iter().all(|moved| moved.cause == Cause::NodeChanged));
    });
}

#[test]
fn a_node_that_shrinks_or_slows_down_is_relieved() {
    for worse in [node("n0", 40), Node::new("n0", 0.01, 100)] {
        with_plan(2, &bag(6, 50), |mut rig| {
            rig.upsert(worse.clone());
            assert_eq!(rig.nodes_of("w"), ["n1".to_owned()].into());
        });
    }
}

#[test]
fn a_new_node_is_used_only_if_that_gains_enough() {
    for (model, (min_gain, nodes)) in
        MODELS.into_iter().flat_map(|m| [(m, (0.2, 4)), (m, (0.3, 3))])
    {
        let mut rig = Rig::with(Settings { min_gain, ..Settings::default() }, equal_nodes(3));
        rig.submit(submission("w", &bag(12, 10), model, Pace::Plan));
        rig.upsert(node("new", 100));
        assert_eq!(rig.nodes_of("w").len(), nodes, "a gain of a quarter in {model:?}");
    }
}

#[test]
fn a_change_that_touches_no_plan_costs_no_planning() {
    with_plan(3, &chain(Storage::Memory, 3, 20), |mut rig| {
        let used = rig.node_of("w", "t0");
        let mut idle = equal_nodes(3).filter(|node| node.name != used);
        let (before, jobs) = (rig.plan("w"), rig.jobs_done());
        rig.remove(&idle.next().unwrap().name);
        rig.upsert(Node { cordoned: true, ..idle.next().unwrap() });
        rig.upsert(node(&used, 100));
        rig.remove("never-seen");
        rig.wait(1000.0);
        assert_eq!((rig.plan("w"), rig.jobs_done()), (before, jobs));
    });
}

#[test]
fn a_burst_of_changes_costs_one_repair() {
    with_plan(6, &bag(12, 10), |mut rig| {
        for name in ["n0", "n1", "n2"] {
            rig.step(|engine, now| engine.update_nodes(removing(name), now)).unwrap();
        }
        rig.wait(1.0);
        assert_eq!((rig.jobs_done(), rig.last_revision("w").moves.len()), (2, 6));
    });
}

#[test]
fn a_flapping_node_is_left_alone_until_it_has_stayed() {
    with_plan(2, &bag(8, 10), |mut rig| {
        for _ in 0..10 {
            rig.remove("n0");
            rig.wait(10.0);
            rig.upsert(node("n0", 100));
            rig.wait(10.0);
        }
        assert_eq!((rig.jobs_done(), rig.nodes_of("w").len()), (2, 1));
        rig.wait(60.0);
        assert_eq!(rig.nodes_of("w").len(), 2);
    });
}

#[test]
fn without_a_valid_plan_a_workflow_waits_and_resumes_by_itself() {
    with_plan(1, &bag(2, 50), |mut rig| {
        let reason = |rig: &Rig| rig.plan("w").summary.reason.unwrap();
        rig.remove("n0");
        assert_eq!((rig.phase("w"), &*reason(&rig)), (Phase::Waiting, "the cluster has no nodes"));
        rig.upsert(node("small", 40));
        assert!(reason(&rig).contains("needs 50 B"), "{}", reason(&rig));
        rig.upsert(node("n0", 100));
        assert_eq!((rig.phase("w"), rig.nodes_of("w")), (Phase::Active, ["n0".to_owned()].into()));
    });
}

#[test]
fn a_failed_task_is_placed_again_and_a_repeated_report_is_ignored() {
    with_plan(2, &chain(Storage::Memory, 2, 5), |mut rig| {
        rig.report("w", "t0", Outcome::Running);
        assert_eq!(rig.report("w", "t0", Outcome::Failed).applied, 1);
        assert_eq!(rig.report("w", "t0", Outcome::Failed).applied, 0);
        let task = rig.task("w", "t0");
        assert_eq!((task.state, task.attempt, task.memory), (TaskState::Pending, 2, 10));
        assert_eq!(causes(&rig.last_revision("w")), [("t0", Cause::Failed)]);
    });
}

#[test]
fn a_task_killed_for_memory_gets_more_and_a_node_that_has_it() {
    for model in MODELS {
        let settings = Settings { memory_factor: 3.0, ..Settings::default() };
        let mut rig = Rig::with(settings, [Node::new("fast", 9.0, 100), node("large", 200)]);
        rig.submit(submission("w", &bag(1, 50), model, Pace::Released));
        assert_eq!(rig.node_of("w", "t0"), "fast");
        rig.report("w", "t0", Outcome::OutOfMemory);
        assert_eq!((rig.task("w", "t0").memory, &*rig.node_of("w", "t0")), (150, "large"));
        assert_eq!(causes(&rig.last_revision("w")), [("t0", Cause::OutOfMemory)]);
    }
}

#[test]
fn work_moves_away_from_behind_a_late_task() {
    for model in MODELS {
        let mut rig = Rig::new(equal_nodes(2));
        rig.submit(submission("w", &bag(6, 10), model, Pace::Released));
        let late = first_on(&rig, "n0");
        rig.report("w", &late, Outcome::Running);
        for _ in 0..5 {
            let next = first_on(&rig, "n1");
            rig.report("w", &next, Outcome::Running);
            rig.wait(100.0);
            rig.report("w", &next, Outcome::Succeeded);
            rig.wait(10.0);
        }
        assert_eq!(rig.plan("w").summary.counts, [0, 0, 1, 5, 0, 0, 0], "{model:?}");
    }
}

#[test]
fn a_plan_stays_as_it_is_for_a_client_that_reports_only_successes() {
    with_plan(3, &bag(9, 10), |mut rig| {
        for (task, seconds) in rig.plan("w").placements.iter().zip([1.0, 500.0].iter().cycle()) {
            rig.wait(*seconds);
            rig.report("w", &task.task, Outcome::Succeeded);
        }
        assert_eq!((rig.phase("w"), rig.plan("w").summary.revision), (Phase::Succeeded, 1));
    });
}

#[test]
fn an_idle_node_takes_over_an_overdue_task_without_any_planning() {
    let mut rig = Rig::new(equal_nodes(2));
    // One edge with data ties all tasks to their planned nodes.
    let tasks = [(100.0, 10), (100.0, 10), (100.0, 10), (100.0, 10), (0.0, 1), (0.0, 1)];
    rig.submit(submission(
        "w",
        &workflow(Storage::Memory, &tasks, &[(4, 5, 1)]),
        Model::Task,
        Pace::Released,
    ));
    rig.now += 200.0;
    rig.step(|engine, now| engine.tick(now));
    let is_on_n1 =
        |task: &Placement| task.state == TaskState::Released && task.node.as_deref() == Some("n1");
    while rig.plan("w").summary.revision == 1 {
        let report = [Report::new(
            rig.plan("w").placements.into_iter().find(is_on_n1).unwrap().task,
            Outcome::Succeeded,
        )];
        rig.step(|engine, now| engine.report("w", &report, now)).unwrap();
    }
    assert_eq!((rig.released("w").len(), rig.jobs_done()), (2, 1));
    assert_eq!(rig.last_revision("w").moves[0].cause, Cause::Rebalanced);
}

#[test]
fn a_success_reported_after_its_memory_was_lost_does_not_count() {
    with_plan(1, &chain(Storage::Memory, 2, 20), |mut rig| {
        rig.remove("n0");
        rig.report("w", "t0", Outcome::Succeeded);
        assert_eq!(rig.task("w", "t0").state, TaskState::Pending);
    });
}
