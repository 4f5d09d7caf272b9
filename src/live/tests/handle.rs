//! The thread-safe handle.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::mpsc::{Receiver, Sender, channel};

use super::*;
use crate::generate::{Shape, WorkflowSpec};
use crate::live::store::{Batch, Records, Store, StoreError};
use crate::live::view::Placement;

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
        // A task may have to run again, if its data was given up to break a deadlock.
        while live.snapshot().run(name).unwrap().phase() != Phase::Succeeded {
            for Placement { task, .. } in &plan.placements {
                if live.ask(name.into(), task).unwrap().hindrance.is_none() {
                    assert!(live.snapshot().usage().iter().all(|usage| usage.used.memory <= 100));
                    live.report(name.into(), &[Report::new(task, Outcome::Succeeded)]).unwrap();
                }
            }
            live.tick().and_then(|()| live.repair()).unwrap();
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

/// Tells when a commit begins, and ends it when told to.
struct SlowStore(Sender<()>, Receiver<()>);

impl Store for SlowStore {
    fn read_all(&mut self) -> Result<Records, StoreError> {
        Ok(Records::new())
    }

    fn commit(&mut self, batch: &Batch) -> Result<(), StoreError> {
        if batch.contains_key("node/slow") {
            self.0.send(()).unwrap();
            self.1.recv().unwrap();
        }
        Ok(())
    }
}

#[test]
fn reports_that_arrive_during_a_commit_return_with_their_releases_stored() {
    let ((begun, has_begun), (end, may_end)) = (channel(), channel());
    let store = SlowStore(begun, may_end);
    let live = &Live::with_store(Settings::default(), store, Clock::System).unwrap();
    live.update_nodes(upserting([with_cores(2.0, node("n", 100))])).unwrap();
    let (names, workflow) = (["a", "b"], chain(Storage::Disk, 2, 10));
    for name in names {
        live.submit(submission(name, &workflow, Model::Task, Pace::Released)).unwrap();
    }
    let released = |name| live.snapshot().run(name).unwrap().releases().next().unwrap().task;
    std::thread::scope(|scope| {
        scope.spawn(|| live.update_nodes_lazily(upserting([node("slow", 1)])).unwrap());
        has_begun.recv().unwrap();
        for name in names {
            scope.spawn(move || {
                let first = released(name);
                live.report(name.into(), &[Report::new(&first, Outcome::Succeeded)]).unwrap();
                assert_ne!(released(name), first);
            });
        }
        // If they are later than this, they are merely not a group.
        std::thread::sleep(std::time::Duration::from_millis(100));
        end.send(()).unwrap();
    });
}

/// Refuses, slowly, every batch that adds the node `slow`.
struct FullStore(SlowStore);

impl Store for FullStore {
    fn read_all(&mut self) -> Result<Records, StoreError> {
        self.0.read_all()
    }

    fn commit(&mut self, batch: &Batch) -> Result<(), StoreError> {
        if batch.get("node/slow").is_none_or(Option::is_none) {
            return Ok(());
        }
        self.0.commit(batch)?;
        Err(StoreError::Io(std::io::ErrorKind::StorageFull.into()))
    }
}

#[test]
fn a_deletion_outlives_the_refused_change_that_it_was_queued_behind() {
    let ((begun, has_begun), (end, may_end)) = (channel(), channel());
    let store = FullStore(SlowStore(begun, may_end));
    let live = &Live::with_store(Settings::default(), store, Clock::System).unwrap();
    live.submit(submission("w", &bag(1, 10), Model::Task, Pace::Released)).unwrap();
    std::thread::scope(|scope| {
        scope.spawn(|| live.update_nodes_lazily(upserting([node("slow", 1)])).unwrap_err());
        has_begun.recv().unwrap();
        let deletion = scope.spawn(|| live.delete("w".into()));
        // If it is later than this, it is merely not queued.
        std::thread::sleep(std::time::Duration::from_millis(100));
        end.send(()).unwrap();
        assert_eq!(deletion.join().unwrap(), Ok(true));
    });
    assert!(live.snapshot().run("w").is_err());
}

/// Leaves other threads time to act during each commit.
struct LeisurelyStore;

impl Store for LeisurelyStore {
    fn read_all(&mut self) -> Result<Records, StoreError> {
        Ok(Records::new())
    }

    fn commit(&mut self, _: &Batch) -> Result<(), StoreError> {
        std::thread::sleep(std::time::Duration::from_millis(100));
        Ok(())
    }
}

#[test]
fn a_submission_returns_with_its_plan_stored_although_another_thread_made_it() {
    let live = Live::with_store(Settings::default(), LeisurelyStore, Clock::System).unwrap();
    live.update_nodes(upserting([node("n", 100)])).unwrap();
    std::thread::scope(|scope| {
        let submitter = scope.spawn(|| {
            live.submit(submission("w", &bag(1, 10), Model::Task, Pace::Plan)).unwrap();
            live.snapshot().run("w").unwrap().phase()
        });
        while !submitter.is_finished() {
            live.review().unwrap();
        }
        assert_eq!(submitter.join().unwrap(), Phase::Active);
    });
}
