//! The thread-safe handle.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::*;

#[test]
fn only_a_change_wakes_the_listeners() {
    let live = Live::in_memory(Settings::default());
    let update = || upserting([node("n", 100)]);
    let submission = submission("w", &bag(2, 10), Model::Task, Pace::Released);
    live.update_nodes(update()).unwrap();
    live.submit(submission.clone()).unwrap();
    let calls = Arc::new(AtomicUsize::new(0));
    let counter = calls.clone();
    live.listen(move |_| _ = counter.fetch_add(1, Relaxed));

    live.tick().and_then(|()| live.work()).unwrap();
    live.update_nodes(update()).unwrap();
    live.submit(submission).unwrap();
    assert_eq!(calls.load(Relaxed), 1);
    live.report("w", &[Report::new("t0", Outcome::Running)]).unwrap();
    assert_eq!(calls.load(Relaxed), 2);
}

#[test]
fn threads_that_share_the_nodes_all_finish() {
    let live = Live::in_memory(Settings::default());
    live.update_nodes(upserting([node("n0", 100), node("n1", 100)])).unwrap();
    let drive = |name: &str| {
        let warnings = vec!["assumed".to_owned()];
        let submission = submission(name, &chain(Storage::Memory, 5, 30), Model::Task, Pace::Plan);
        let plan = live.submit(Submission { warnings, ..submission }).unwrap();
        assert_eq!(plan.warnings[0], "assumed");
        for task in plan.placements {
            while live.ask(name, &task.task).unwrap().hindrance.is_some() {
                live.tick().and_then(|()| live.work()).unwrap();
            }
            assert!(live.nodes().iter().all(|usage| usage.memory <= 100));
            live.report(name, &[Report::new(task.task, Outcome::Succeeded)]).unwrap();
        }
    };
    std::thread::scope(|scope| {
        ["a", "b", "c", "d"].map(|name| scope.spawn(move || drive(name))).len()
    });
    assert!(live.snapshot().runs_after("").all(|run| run.phase() == Phase::Succeeded));
    live.close();
    assert_eq!(live.delete("a"), Err(LiveError::Closed));
}
