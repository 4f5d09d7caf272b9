//! Sequences that once crashed the service, overflowed a node or left one idle.

use super::*;
use crate::api::Current;

#[test]
fn a_producer_that_must_run_again_may_wait_for_its_own_consumer() {
    let fork =
        workflow(Storage::Memory, &[(10.0, 10), (10.0, 10), (500.0, 60)], &[(0, 1, 5), (0, 2, 5)]);
    let mut rig = Rig::new([Node::new("home", 9.0, 60), node("away", 70)]);
    rig.submit(submission("w", &fork, Model::Task, Pace::Plan));
    assert_eq!(["t0", "t1", "t2"].map(|task| rig.node_of("w", task)), ["home", "home", "away"]);
    rig.report("w", "t0", Outcome::Succeeded);
    rig.report("w", "t2", Outcome::Running);
    rig.remove("home");
    assert_eq!(rig.task("w", "t0").waits_for, ["t2"]);
    let plan = Current::of(rig.engine.state(), "w", rig.now).unwrap().into_message(false);
    assert_eq!(plan.critical_path.last().unwrap(), "t1");
}

#[test]
fn a_task_that_is_reported_on_an_unknown_node_keeps_its_room() {
    for name in ["n.example.org".to_owned(), "x".repeat(1025)] {
        let mut rig = Rig::new([with_cores(2.0, node("n", 100))]);
        rig.submit(submission("w", &bag(2, 80), Model::Task, Pace::Released));
        let task = rig.released("w").remove(0);
        let report = [Report { node: Some(name), ..Report::new(&task, Outcome::Running) }];
        let receipt = rig.act(|engine, now| engine.report("w", &report, now)).unwrap();
        assert!(receipt.applied == 1 && receipt.warnings[0].ends_with(r#"taken to be on "n""#));
        assert_eq!((rig.released("w").len(), &*rig.node_of("w", &task)), (0, "n"));
    }
}

#[test]
fn an_outage_does_not_count_against_a_lease() {
    let mut rig = Rig::new([with_cores(2.0, node("n", 100))]);
    ["first", "second"]
        .into_iter()
        .for_each(|name| rig.submit(submission(name, &bag(1, 80), Model::Task, Pace::Released)));
    rig.restart(3600.0);
    rig.wait(290.0);
    assert_eq!([rig.released("first").len(), rig.released("second").len()], [1, 0]);
    rig.wait(20.0);
    assert_eq!([rig.released("first").len(), rig.released("second").len()], [0, 1]);

    let start = [Report { only_if_released: true, ..Report::new("t0", Outcome::Running) }];
    let applied =
        ["first", "second"].map(|name| rig.engine.report(name, &start, rig.now).unwrap().applied);
    assert_eq!(applied, [0, 1], "a lapsed release starts nothing");
}

#[test]
fn no_release_takes_the_room_of_a_follower_that_was_told_it_is_safe() {
    for storage in [Storage::Disk, Storage::Memory] {
        let mut rig = Rig::new([with_cores(4.0, node("n", 100))]);
        rig.submit(submission("follower", &bag(2, 80), Model::Task, Pace::Plan));
        let wide = workflow(storage, &[(1.0, 70), (1.0, 70)], &[(0, 1, 5)]);
        rig.submit(submission("later", &wide, Model::Task, Pace::Released));
        for task in rig.plan("follower").placements {
            rig.report("follower", &task.task, Outcome::Running);
            rig.wait(5000.0);
            assert!(!rig.is_contended("follower") && rig.released("later").is_empty());
            rig.report("follower", &task.task, Outcome::Succeeded);
        }
        assert_eq!(rig.released("later"), ["t0"]);
    }
}

#[test]
fn a_follower_that_never_begins_is_told_before_its_room_is_given_away() {
    let mut rig = Rig::new([with_cores(4.0, node("n", 100))]);
    rig.submit(submission("idle", &bag(1, 80), Model::Task, Pace::Plan));
    rig.submit(submission("eager", &bag(2, 80), Model::Task, Pace::Released));
    let before = rig.engine.state().run("idle").unwrap().clone();
    rig.wait(490.0);
    assert!(rig.released("eager").is_empty());
    rig.wait(20.0);
    assert!(
        rig.engine.state().run("idle").unwrap().changes_since(&before).unwrap().summary.contended
    );
    assert_eq!([rig.finish_round(), rig.finish_round(), rig.finish_round()], [1, 1, 0]);
    assert!(!rig.is_contended("idle"));
}

#[test]
fn a_lapsed_task_is_released_again_without_being_asked_for() {
    for storage in [Storage::Disk, Storage::Memory] {
        let mut rig = Rig::new([node("n", 100)]);
        rig.submit(submission("away", &chain(storage, 2, 5), Model::Task, Pace::Released));
        rig.submit(submission("eager", &bag(1, 10), Model::Task, Pace::Released));
        rig.wait(360.0);
        rig.report("eager", "t0", Outcome::Succeeded);
        assert_eq!(rig.released("away"), ["t0"]);
    }
}

#[test]
fn one_lapse_puts_a_dead_client_behind_all_others() {
    let mut rig = Rig::new([node("n", 100)]);
    rig.submit(Submission {
        priority: 9,
        ..submission("dead", &bag(20, 10), Model::Task, Pace::Released)
    });
    rig.submit(submission("alive", &bag(5, 10), Model::Task, Pace::Released));
    rig.wait(310.0);
    while let Some(task) = rig.released("alive").pop() {
        rig.report("alive", &task, Outcome::Succeeded);
    }
    assert_eq!((rig.phase("alive"), rig.engine.counters().lapses), (Phase::Succeeded, 1));
}

#[test]
fn only_one_of_two_tries_to_report_a_start_is_applied() {
    let mut rig = Rig::new([node("n", 100)]);
    rig.submit(submission("w", &bag(1, 10), Model::Task, Pace::Released));
    assert_eq!([(); 2].map(|()| rig.report("w", "t0", Outcome::Running).applied), [1, 0]);
    let answer = rig.engine.state().run("w").unwrap().answer("t0").unwrap();
    assert_eq!((answer.hindrance, answer.placement.state), (None, TaskState::Running));
}

#[test]
fn a_block_holds_its_outputs_until_it_ends() {
    let tasks = [(10.0, 1), (10.0, 1), (10.0, 150)];
    let fork = workflow(Storage::Memory, &tasks, &[(0, 1, 1), (0, 2, 30), (1, 2, 1)]);
    let mut rig = Rig::new([Node::new("first", 99.0, 100), node("large", 200)]);
    rig.submit(submission("w", &fork, Model::Block, Pace::Released));
    let held = |rig: &Rig| rig.engine.state().usage()[0].used.memory;
    rig.report("w", "t0", Outcome::Succeeded);
    assert_eq!((held(&rig), rig.released("w")), (30 + 3, vec!["t1".to_owned()]));
    rig.report("w", "t1", Outcome::Succeeded);
    assert_eq!(held(&rig), 0);
}

#[test]
fn a_task_that_fits_no_node_holds_up_only_its_descendants() {
    let tasks = [(1.0, 10), (1.0, 500), (1.0, 10), (1.0, 10)];
    for (storage, pace) in [Storage::Disk, Storage::Memory]
        .into_iter()
        .flat_map(|s| [(s, Pace::Plan), (s, Pace::Released)])
    {
        for model in MODELS {
            let mut rig = Rig::new([node("small", 100)]);
            rig.submit(submission(
                "w",
                &workflow(storage, &tasks, &[(0, 1, 1), (1, 2, 1), (0, 3, 1)]),
                model,
                pace,
            ));
            let reason = r#"task "t1" needs 50"#;
            assert!(rig.plan("w").summary.reason.unwrap().starts_with(reason));
            for task in ["t0", "t3"] {
                assert_eq!(
                    (rig.phase("w"), rig.task("w", task).node.is_some()),
                    (Phase::Active, true)
                );
                rig.report("w", task, Outcome::Succeeded);
            }
            assert_eq!(
                (rig.phase("w"), rig.plan("w").placements.remove(3).node),
                (Phase::Waiting, None)
            );
            rig.upsert(node("large", 1000));
            assert_eq!(
                (rig.phase("w"), &*rig.node_of("w", "t1"), rig.plan("w").summary.reason),
                (Phase::Active, "large", None)
            );
            assert!(rig.task("w", "t2").node.is_some());
        }
    }
}

#[test]
fn a_task_that_was_raised_beyond_every_node_waits_alone() {
    for pace in [Pace::Plan, Pace::Released] {
        let mut rig = Rig::new([node("n", 100)]);
        rig.submit(submission("w", &bag(2, 100), Model::Task, pace));
        rig.report("w", "t0", Outcome::OutOfMemory);
        assert_eq!(
            (rig.task("w", "t0").node, &*rig.node_of("w", "t1"), rig.phase("w")),
            (None, "n", Phase::Active)
        );
        let answer = rig.engine.state().run("w").unwrap().answer("t0").unwrap();
        assert!(answer.hindrance.unwrap().contains("needs 150 B"));
    }
}

#[test]
fn workflows_that_have_each_missed_a_release_take_ever_longer_turns() {
    for (model, tenant) in MODELS.into_iter().flat_map(|model| [(model, "x"), (model, "y")]) {
        let mut rig = Rig::new([node("n", 100)]);
        for (name, tenant) in [("dead", "x"), ("back", tenant)] {
            let submission = submission(name, &bag(3, 10), model, Pace::Released);
            rig.submit(Submission { tenant: tenant.into(), ..submission });
        }
        let holder = |_| {
            rig.wait(300.0);
            ["dead", "back"].into_iter().find(|name| rig.released(name).len() == 1).unwrap()
        };
        let holders: String = (0..10).map(holder).map(|name| &name[..1]).collect();
        assert_eq!(holders, "bddbbddddb", "{model:?}, {tenant}");
    }
}

#[test]
fn an_unused_release_and_an_unused_claim_take_turns() {
    let mut rig = Rig::new([node("n", 100)]);
    rig.submit(submission("dead", &bag(2, 10), Model::Task, Pace::Released));
    rig.submit(submission("follower", &bag(1, 10), Model::Task, Pace::Plan));
    rig.wait(290.0);
    assert!(rig.is_contended("follower"));
    rig.wait(20.0);
    assert!(!rig.is_contended("follower") && rig.released("dead").is_empty());
    rig.wait(600.0);
    assert!(rig.is_contended("follower") && rig.released("dead").len() == 1);
    rig.wait(700.0);
    assert!(!rig.is_contended("follower") && rig.released("dead").is_empty());
}

#[test]
fn a_late_success_from_a_lost_node_leaves_the_retry_its_room() {
    let mut rig = Rig::new([node("n0", 100), node("n1", 100)]);
    rig.submit(submission("w", &chain(Storage::Disk, 2, 0), Model::Task, Pace::Released));
    let lost = rig.node_of("w", "t0");
    rig.report("w", "t0", Outcome::Running);
    rig.remove(&lost);
    rig.report("w", "t0", Outcome::Running);
    let applied = [lost, "an alias".to_owned()].map(|node| {
        let report = [Report { node: Some(node), ..Report::new("t0", Outcome::Succeeded) }];
        rig.act(|engine, now| engine.report("w", &report, now)).unwrap().applied
    });
    assert_eq!(applied, [0, 1]);
}

#[test]
fn a_task_that_lacks_something_else_on_each_node_is_told_both() {
    let mut rig = Rig::new([with_cores(4.0, node("fast", 80)), node("roomy", 900)]);
    rig.submit(pipeline("w", [Task { cores: cores(4.0), ..Task::new("t", 1.0, 100) }], &[]));
    let reason = rig.engine.state().run("w").unwrap().head.misfit.clone().unwrap();
    let both = r#"the largest node with 4 cores, "fast", has 80 B (80 bytes): 20 B short"#;
    assert!(reason.ends_with(both), "{reason}");
}
