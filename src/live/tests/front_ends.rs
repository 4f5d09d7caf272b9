//! Retries, additions, offers, watchers and limits.

use super::*;

fn addition(id: &str, edges: &[(&str, &str)]) -> Addition {
    let edges = edges.iter().map(|&(from, to)| (from.to_owned(), to.to_owned(), 1)).collect();
    Addition { tasks: vec![Task::new(id, 1.0, 1)], commands: Vec::new(), edges }
}

fn started(pace: Pace) -> Rig {
    let mut rig = Rig::new([node("n0", 100), Node::new("n1", 0.5, 100)]);
    rig.submit(submission("w", &chain(Storage::Memory, 3, 5), Model::Task, pace));
    rig
}

#[test]
fn a_submission_can_be_repeated_but_not_changed() {
    let mut rig = started(Pace::Plan);
    for _ in 0..2 {
        rig.act(|engine, now| engine.add_tasks("w", addition("more", &[("t2", "more")]), now))
            .unwrap();
    }
    let before = rig.engine.state().clone();
    let same = submission("w", &chain(Storage::Memory, 3, 5), Model::Task, Pace::Plan);
    rig.submit(Submission { warnings: vec!["another reader".to_owned()], ..same });
    let other = submission("w", &chain(Storage::Memory, 3, 6), Model::Task, Pace::Plan);
    let refusal = rig.act(|engine, now| engine.submit(other, now));
    assert!(matches!(refusal, Err(LiveError::Conflict { .. })));
    assert_eq!(*rig.engine.state(), before);
}

#[test]
fn tasks_can_be_added_behind_but_not_before_one_that_has_started() {
    let mut rig = started(Pace::Released);
    let refusal = rig.act(|engine, now| engine.add_tasks("w", addition("x", &[("x", "t0")]), now));
    assert!(matches!(refusal, Err(LiveError::Precondition { .. })));
    while rig.finish_round() > 0 {}
    rig.act(|engine, now| engine.add_tasks("w", addition("x", &[("t2", "x")]), now)).unwrap();
    assert_eq!(rig.tasks_in("w", TaskState::Released), ["x"]);
}

#[test]
fn an_abandoned_task_cancels_its_descendants_even_those_added_later() {
    let mut rig = started(Pace::Released);
    rig.report("w", "t0", Outcome::Abandoned);
    rig.act(|engine, now| engine.add_tasks("w", addition("x", &[("t2", "x")]), now)).unwrap();
    assert_eq!(rig.tasks_in("w", TaskState::Cancelled), ["t1", "t2", "x"]);
    assert_eq!(rig.phase("w"), Phase::Failed);
}

#[test]
fn a_failure_does_not_revive_a_cancelled_task() {
    let mut rig = started(Pace::Released);
    rig.report("w", "t0", Outcome::Abandoned);
    rig.report("w", "t1", Outcome::Failed);
    assert_eq!(rig.phase("w"), Phase::Failed);
}

#[test]
fn no_room_is_held_for_a_pod_that_does_not_exist() {
    let settings = Settings { only_on_request: true, ..Settings::default() };
    let mut rig = Rig::with(settings, [node("n", 100)]);
    rig.submit(submission("w", &bag(3, 60), Model::Task, Pace::Plan));
    for task in ["t2", "t0", "t1"] {
        rig.act(|engine, _| engine.request("w", &[task])).unwrap();
        assert_eq!(rig.tasks_in("w", TaskState::Released), [task]);
        rig.finish_round();
    }
}

#[test]
fn a_raised_need_stops_at_the_largest_node() {
    let mut rig = Rig::new([node("n", 100)]);
    rig.submit(submission("w", &bag(2, 80), Model::Task, Pace::Released));
    rig.report("w", "t0", Outcome::OutOfMemory);
    assert_eq!((rig.task("w", "t0").memory, rig.phase("w")), (100, Phase::Active));
}

#[test]
fn a_requested_task_is_released_on_a_node_that_was_offered() {
    let mut rig = started(Pace::Requested);
    assert_eq!((rig.finish_round(), &*rig.node_of("w", "t0")), (0, "n0"));
    rig.act(|engine, now| engine.offer("w", "t0", &["n1"], now)).unwrap();
    assert_eq!((rig.task("w", "t0").state, &*rig.node_of("w", "t0")), (TaskState::Released, "n1"));
}

#[test]
fn a_watcher_resumes_with_all_that_it_missed() {
    let mut rig = started(Pace::Plan);
    rig.report("w", "t0", Outcome::Skipped);
    rig.remove("n0");
    let run = rig.engine.state().run("w").unwrap();
    let missed = run.resume_from(1).unwrap();
    assert_eq!((missed.revisions.len(), missed.placements.len()), (1, 3));
    assert_eq!(run.resume_from(3), None);
}

#[test]
fn a_finished_workflow_expires_and_frees_its_place() {
    let settings = Settings { retention_seconds: 100.0, max_workflows: 1, ..Settings::default() };
    let mut rig = Rig::with(settings, [node("n", 100)]);
    let named = |name| submission(name, &bag(1, 1), Model::Task, Pace::Released);
    rig.submit(named("a"));
    rig.finish_round();
    rig.wait(90.0);
    let refusal = rig.act(|engine, now| engine.submit(named("b"), now));
    assert_eq!(refusal, Err(LiveError::Limit { what: "workflows", limit: 1 }));
    rig.wait(20.0);
    rig.submit(named("b"));
    assert!(rig.engine.state().run("a").is_err());
}
