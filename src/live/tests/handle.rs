//! The thread-safe handle.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::*;
use crate::generate::{Shape, WorkflowSpec};

#[test]
fn only_a_change_wakes_the_listeners() {
    let live = Live::in_memory(Settings::default(), Clock::System);
    let update = || upserting([node("n", 100)]);
    let submission = submission("w", &bag(2, 10), Model::Task, Pace::Released);
    live.update_nodes(update()).unwrap();
    live.submit(submission.clone()).unwrap();
    let calls = Arc::new(AtomicUsize::new(0));
    let counter = calls.clone();
    live.listen(move |_| _ = counter.fetch_add(1, Relaxed));

    live.tick().and_then(|()| live.repair()).unwrap();
    live.update_nodes(update()).unwrap();
    live.submit(submission).unwrap();
    assert_eq!(calls.load(Relaxed), 1);
    live.report("w".into(), &[Report::new("t0", Outcome::Running)]).unwrap();
    assert_eq!(calls.load(Relaxed), 2);
}

#[test]
fn threads_that_share_the_nodes_all_finish() {
    let live = Live::in_memory(Settings::default(), Clock::System);
    live.update_nodes(upserting([node("n0", 100), node("n1", 100)])).unwrap();
    let drive = |name: &str| {
        let warnings = vec!["assumed".to_owned()];
        let submission = submission(name, &chain(Storage::Memory, 5, 30), Model::Task, Pace::Plan);
        live.submit(Submission { warnings, ..submission }).unwrap();
        let plan = live.snapshot().plan(name, live.clock().now()).unwrap();
        assert_eq!(plan.warnings[0], "assumed");
        for task in plan.placements {
            while live.ask(name.into(), &task.task).unwrap().hindrance.is_some() {
                live.tick().and_then(|()| live.repair()).unwrap();
            }
            assert!(live.snapshot().usage().iter().all(|usage| usage.used.memory <= 100));
            live.report(name.into(), &[Report::new(task.task, Outcome::Succeeded)]).unwrap();
        }
    };
    std::thread::scope(|scope| {
        ["a", "b", "c", "d"].map(|name| scope.spawn(move || drive(name))).len()
    });
    assert!(live.snapshot().runs_after("").all(|run| run.phase() == Phase::Succeeded));
    live.close();
    assert_eq!(live.delete("a".into()), Err(LiveError::Closed));
}

#[test]
fn a_repair_does_not_queue_behind_first_plans() {
    let live = Live::in_memory(Settings::default(), Clock::System);
    live.update_nodes(upserting((0..8).map(|index| node(&format!("n{index}"), 1 << 50)))).unwrap();
    live.submit(submission("w", &bag(2, 10), Model::Task, Pace::Plan)).unwrap();
    let large = crate::generate::workflow(&WorkflowSpec::new(Shape::Layered, 3000, 1)).unwrap();
    let options = Options { effort: Effort::Thorough, model: Model::Block, ..Options::default() };
    let phases =
        || ["a", "b", "w"].map(|name| live.snapshot().run(name).map(|run| run.phase()).ok());
    std::thread::scope(|scope| {
        for name in ["a", "b"] {
            let (slow, live) =
                (Submission { options, ..Submission::new(renamed(&large, name)) }, &live);
            scope.spawn(move || live.submit(slow));
        }
        while phases().contains(&None) {
            std::thread::yield_now();
        }
        live.report("w".into(), &[Report::new("t0", Outcome::Failed)]).unwrap();
        let after_the_repair = phases();
        live.close();
        assert_eq!(after_the_repair, [Phase::Planning, Phase::Planning, Phase::Active].map(Some));
    });
}

#[test]
fn a_manual_clock_does_what_is_due_when_it_is_moved() {
    let live = Live::in_memory(Settings::default(), Clock::manual());
    live.update_nodes(upserting([node("n", 100)])).unwrap();
    ["absent", "eager"].into_iter().for_each(|name| {
        live.submit(submission(name, &bag(1, 10), Model::Task, Pace::Released)).unwrap()
    });
    let released = || {
        live.snapshot().runs_with_releases().map(|run| run.name().to_owned()).collect::<Vec<_>>()
    };
    live.advance_clock(299.0).unwrap();
    assert_eq!(
        (released(), live.is_settled_at(299.0), live.is_settled_at(300.0)),
        (vec!["absent".to_owned()], true, false)
    );
    live.advance_clock(300.0).unwrap();
    assert_eq!(released(), ["eager"]);
}
