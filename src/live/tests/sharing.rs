//! Many workflows on the same nodes, in both models.

use super::*;

fn wide_node(memory: u64) -> Node {
    Node { cores: cores(8.0), ..node("n", memory) }
}

fn released(rig: &Rig, name: &str) -> usize {
    rig.tasks_in(name, TaskState::Released).len()
}

#[test]
fn workflows_take_turns_where_memory_or_cores_are_short() {
    for (model, host) in MODELS.into_iter().flat_map(|m| [(m, wide_node(100)), (m, node("n", 999))])
    {
        let mut rig = Rig::new([host]);
        for name in ["a", "b", "c"] {
            rig.submit(submission(name, &bag(2, 60), model, Pace::Released));
        }
        assert_eq!([(); 7].map(|()| rig.finish_round()), [1, 1, 1, 1, 1, 1, 0]);
    }
}

#[test]
fn held_data_never_locks_two_workflows_in() {
    // Either first task fits beside the other's output, but then neither second task would.
    let greedy = workflow(Storage::Memory, &[(1.0, 1), (1.0, 50)], &[(0, 1, 40)]);
    for model in MODELS {
        let mut rig = Rig::new([wide_node(100)]);
        rig.submit(submission("a", &greedy, model, Pace::Released));
        rig.submit(submission("b", &greedy, model, Pace::Released));
        while rig.finish_round() > 0 {}
        assert_eq!([rig.phase("a"), rig.phase("b")], [Phase::Succeeded; 2]);
        assert_eq!(rig.engine.counters().reruns, 0);
    }
}

#[test]
fn a_jam_caused_by_a_shrinking_node_is_broken() {
    let greedy = workflow(Storage::Memory, &[(1.0, 1), (1.0, 50)], &[(0, 1, 40)]);
    for model in MODELS {
        let mut rig = Rig::new([wide_node(200)]);
        rig.submit(submission("a", &greedy, model, Pace::Released));
        rig.submit(submission("b", &greedy, model, Pace::Released));
        rig.upsert(wide_node(100));
        for _ in 0..6 {
            rig.finish_round();
            rig.wait(10.0);
        }
        assert_eq!([rig.phase("a"), rig.phase("b")], [Phase::Succeeded; 2]);
        assert_eq!(rig.engine.counters().reruns, 1);
    }
}

#[test]
fn a_stream_of_small_workflows_does_not_starve_a_large_task() {
    for model in MODELS {
        let mut rig = Rig::new([wide_node(100)]);
        let small =
            |index: usize| submission(&format!("s{index}"), &bag(1, 30), model, Pace::Released);
        rig.submit(small(0));
        rig.wait(50.0);
        rig.submit(small(1));
        rig.submit(submission("large", &bag(1, 90), model, Pace::Released));
        for index in 0..2 {
            rig.wait(50.0);
            rig.submit(small(index + 2));
            rig.report(&format!("s{index}"), "t0", Outcome::Succeeded);
        }
        assert_eq!(released(&rig, "large"), 1);
    }
}

#[test]
fn room_that_is_released_but_never_used_goes_to_others() {
    for model in MODELS {
        let mut rig = Rig::new([node("n", 100)]);
        rig.submit(submission("absent", &bag(1, 10), model, Pace::Released));
        rig.submit(submission("eager", &bag(1, 10), model, Pace::Released));
        assert_eq!([released(&rig, "absent"), released(&rig, "eager")], [1, 0]);
        rig.wait(310.0);
        assert_eq!([released(&rig, "absent"), released(&rig, "eager")], [0, 1]);
    }
}

#[test]
fn deleting_a_workflow_frees_its_room() {
    let mut rig = Rig::new([node("n", 100)]);
    rig.submit(submission("a", &bag(1, 10), Model::Task, Pace::Released));
    rig.submit(submission("b", &bag(1, 10), Model::Task, Pace::Released));
    assert!(rig.act(|engine, _| engine.delete("a")));
    assert_eq!(released(&rig, "b"), 1);
}

#[test]
fn followers_of_plans_get_nodes_of_their_own_where_that_costs_little() {
    for model in MODELS {
        let mut rig = Rig::new([Node::new("fast", 3.0, 100), node("slow", 100)]);
        for name in ["a", "b"] {
            rig.submit(submission(name, &chain(Storage::Disk, 3, 20), model, Pace::Plan));
        }
        assert!(rig.nodes_of("a").is_disjoint(&rig.nodes_of("b")), "{model:?}");
        assert!(!rig.is_contended("a") && !rig.is_contended("b"));
    }
}

#[test]
fn the_younger_of_two_followers_on_one_node_is_warned_until_the_way_is_clear() {
    for model in MODELS {
        let mut rig = Rig::new([wide_node(100)]);
        for (name, memory) in [("a", 60), ("b", 60), ("tiny", 0)] {
            rig.submit(submission(name, &bag(1, memory), model, Pace::Plan));
        }
        assert_eq!([rig.is_contended("a"), rig.is_contended("b")], [false, true]);
        assert!(rig.plan("b").warnings[0].starts_with(r#"node "n" is shared with workflow "a""#));
        rig.report("a", "t0", Outcome::Succeeded);
        assert_eq!([rig.is_contended("b"), rig.is_contended("tiny")], [false, false]);
    }
}
