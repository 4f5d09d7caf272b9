use super::*;
use crate::kubernetes::claim::Claim;
use crate::live::{Clock, Outcome, Report, Settings, Submission, TaskState};
use crate::model::{Cores, Storage, Task, Workflow};

/// One node with 100 bytes and 4 cores, and the chain a -> b -> c of 40 bytes each.
struct Rig {
    live: Live,
    mirror: Mirror,
}

fn node(name: &str) -> Node {
    Node { cores: Cores::from_nanos(4_000_000_000), ..Node::new(name, 1.0, 100) }
}

fn pod(uid: &str, task: &str, stage: Stage) -> Pod {
    let workflow = WorkflowRef::new(None, "w");
    Pod {
        uid: uid.to_owned(),
        namespace: "default".to_owned(),
        name: uid.to_owned(),
        claim: (!task.is_empty()).then(|| Claim {
            workflow,
            tasks: vec![task.to_owned()],
            by_argo: false,
        }),
        node: if stage == Stage::Unbound { "" } else { "n" }.to_owned(),
        stage,
        requests: Resources::of_memory(40),
        is_gated: false,
        created_at: 0,
        ended_at: None,
    }
}

fn by_argo(mut pod: Pod) -> Pod {
    pod.claim.iter_mut().for_each(|claim| claim.by_argo = true);
    pod
}

const KILLED: Stage = Stage::Failed { out_of_memory: true };

impl Rig {
    fn new() -> Self {
        let mut rig = Self {
            live: Live::in_memory(Settings::default(), Clock::System),
            mirror: Mirror::default(),
        };
        rig.restart([]);
        let tasks = ["a", "b", "c"].map(|id| Task::new(id, 10.0, 40)).into();
        let chain =
            Workflow::new("w", Storage::Disk, tasks, [("a", "b", 0), ("b", "c", 0)]).unwrap();
        rig.live.submit(Submission::new(chain)).unwrap();
        rig
    }

    fn restart(&mut self, pods: impl Into<Vec<Pod>>) {
        self.mirror = Mirror::default();
        self.change(|mirror| {
            mirror.replace_nodes(vec![node("n")]);
            mirror.replace_pods(pods.into());
        });
    }

    fn change(&mut self, change: impl FnOnce(&mut Mirror)) {
        change(&mut self.mirror);
        for _ in 0..3 {
            self.mirror.reconcile(&self.live).unwrap();
            self.live.repair().unwrap();
        }
    }

    fn put(&mut self, pod: Pod) {
        self.change(|mirror| mirror.put_pod(pod));
    }

    /// The task's state, attempt and memory.
    fn task(&self, id: &str) -> (TaskState, u32, u64) {
        let placement = self.live.snapshot().run("w").unwrap().answer(id).unwrap().placement;
        (placement.state, placement.attempt, placement.memory)
    }

    fn room(&self) -> u64 {
        self.live.snapshot().node("n").unwrap().memory
    }

    fn startable(&self) -> Vec<&str> {
        self.mirror.startable().map(|(pod, _)| &*pod.name).collect()
    }
}

#[test]
fn a_pod_is_woken_when_its_parent_has_succeeded() {
    let mut rig = Rig::new();
    rig.put(pod("b1", "b", Stage::Unbound));
    rig.put(pod("a1", "a", Stage::Unbound));
    assert_eq!(rig.startable(), ["a1"]);
    rig.put(pod("a1", "a", Stage::Bound));
    assert_eq!((rig.startable(), rig.task("a").0), (vec![], TaskState::Running));
    rig.change(|mirror| mirror.remove_pod(pod("a1", "a", Stage::Succeeded)));
    assert_eq!((rig.startable(), rig.task("a").0), (vec!["b1"], TaskState::Succeeded));
}

#[test]
fn only_what_is_not_held_for_a_task_is_taken_off_a_node() {
    let mut rig = Rig::new();
    rig.put(Pod { requests: Resources::of_memory(45), ..pod("a1", "a", Stage::Bound) });
    assert_eq!(rig.room(), 95);
    rig.put(pod("web", "", Stage::Bound));
    assert_eq!(rig.room(), 55);
    rig.put(pod("web", "", Stage::Succeeded));
    rig.live.delete("w".into()).unwrap();
    rig.change(|_| {});
    assert_eq!(rig.room(), 55);
}

#[test]
fn a_kill_for_memory_counts_once_however_often_it_is_seen() {
    let mut rig = Rig::new();
    rig.put(pod("a1", "a", Stage::Bound));
    rig.put(pod("a1", "a", KILLED));
    rig.restart([pod("a1", "a", KILLED), pod("a2", "a", Stage::Unbound)]);
    assert_eq!((rig.task("a"), rig.startable()), ((TaskState::Released, 2, 60), vec!["a2"]));
    rig.restart([pod("a1", "a", KILLED), pod("a2", "a", Stage::Bound)]);
    assert_eq!(rig.task("a"), (TaskState::Running, 2, 60));
}

#[test]
fn a_running_pod_that_vanishes_has_failed_even_if_nobody_saw_it() {
    let vanishings: [fn(&mut Rig); 3] = [
        |rig| rig.change(|mirror| mirror.remove_pod(pod("a1", "a", Stage::Bound))),
        |rig| rig.change(|mirror| mirror.replace_pods(Vec::new())),
        |rig| rig.restart([]),
    ];
    for vanish in vanishings {
        let mut rig = Rig::new();
        rig.put(pod("a1", "a", Stage::Unbound));
        rig.put(pod("a1", "a", Stage::Bound));
        vanish(&mut rig);
        assert_eq!((rig.task("a"), rig.room()), ((TaskState::Released, 2, 40), 100));
    }
}

#[test]
fn a_pod_on_a_deleted_node_does_not_keep_its_task_there() {
    let mut rig = Rig::new();
    rig.put(pod("a1", "a", Stage::Bound));
    rig.change(|mirror| mirror.replace_nodes(vec![node("m")]));
    rig.put(pod("a2", "a", Stage::Unbound));
    rig.change(|mirror| mirror.remove_pod(pod("a1", "a", Stage::Bound)));
    assert_eq!(rig.mirror.startable().map(|(_, node)| node).collect::<Vec<_>>(), ["m"]);
    assert_eq!(rig.task("a"), (TaskState::Released, 2, 40));
}

#[test]
fn pods_of_an_earlier_run_or_another_namespace_count_for_nothing() {
    let mut rig = Rig::new();
    rig.put(Pod { ended_at: Some(0), ..pod("old", "a", Stage::Succeeded) });
    let mut foreign = pod("foreign", "a", Stage::Succeeded);
    foreign
        .claim
        .iter_mut()
        .for_each(|claim| claim.workflow = WorkflowRef::new(Some("other"), "default/w"));
    rig.put(foreign);
    assert_eq!(rig.task("a").0, TaskState::Pending);
}

#[test]
fn an_argo_pod_shows_that_its_ancestors_are_over() {
    let mut rig = Rig::new();
    rig.put(by_argo(pod("daemon", "a", Stage::Bound)));
    rig.put(by_argo(pod("c1", "c", Stage::Unbound)));
    assert_eq!(["a", "b"].map(|id| rig.task(id).0), [TaskState::Succeeded, TaskState::Skipped]);
    assert_eq!((rig.startable(), rig.room()), (vec!["c1"], 60));
}

#[test]
fn a_second_failure_counts_even_if_the_first_pod_is_gone() {
    let mut rig = Rig::new();
    rig.put(pod("a1", "a", Stage::Bound));
    rig.change(|mirror| mirror.remove_pod(pod("a1", "a", Stage::Bound)));
    rig.put(pod("a2", "a", Stage::Unbound));
    rig.put(pod("a2", "a", KILLED));
    assert_eq!(rig.task("a"), (TaskState::Released, 3, 60));
}

#[test]
fn a_gated_pod_asks_for_a_task_that_was_put_back() {
    let mut rig = Rig::new();
    rig.put(pod("a1", "a", Stage::Unbound));
    rig.live.offer("w", "a", &[]).unwrap();
    rig.change(|mirror| mirror.remove_pod(pod("a1", "a", Stage::Unbound)));
    rig.put(Pod { is_gated: true, ..pod("a2", "a", Stage::Unbound) });
    assert_eq!(rig.startable(), ["a2"]);
}

#[test]
fn the_gate_of_a_cancelled_task_stays_shut() {
    let mut rig = Rig::new();
    rig.live.report("w".into(), &[Report::new("a", Outcome::Abandoned)]).unwrap();
    rig.put(Pod { is_gated: true, ..pod("b1", "b", Stage::Unbound) });
    assert!(rig.startable().is_empty());
}

#[test]
fn a_kill_counts_even_if_the_next_pod_is_bound_by_the_time_it_is_seen() {
    let mut rig = Rig::new();
    rig.put(pod("a1", "a", Stage::Bound));
    rig.change(|mirror| mirror.remove_pod(pod("a1", "a", Stage::Bound)));
    rig.put(pod("a2", "a", Stage::Bound));
    let listed = vec![pod("a2", "a", KILLED), pod("a3", "a", Stage::Bound)];
    rig.change(|mirror| mirror.replace_pods(listed));
    assert_eq!(rig.task("a"), (TaskState::Running, 3, 60));
}
