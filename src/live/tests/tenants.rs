//! Shares, priorities and expected ends.

use super::*;

fn of_tenant(tenant: &str, name: &str, tasks: usize) -> Submission {
    Submission {
        tenant: tenant.into(),
        ..submission(name, &bag(tasks, 1), Model::Task, Pace::Released)
    }
}

/// Ends the tasks in flight one by one, so that each freed place is given out anew.
fn turn_over(rig: &mut Rig, names: &[&str]) -> Vec<usize> {
    rig.finish_round();
    names.iter().map(|name| rig.released(name).len()).collect()
}

#[test]
fn tenants_get_their_weight_however_many_workflows_they_have_and_lend_what_they_do_not_use() {
    for (weight, expected) in [(1.0, 6), (3.0, 9)] {
        let settings =
            Settings { tenant_weights: [("few".to_owned(), weight)].into(), ..Settings::default() };
        let mut rig = Rig::with(settings, [with_cores(12.0, node("n", 100))]);
        ["a", "b", "c"].into_iter().for_each(|name| rig.submit(of_tenant("many", name, 20)));
        assert_eq!(rig.released("a").len(), 12);
        rig.submit(of_tenant("few", "d", 30));
        let released = turn_over(&mut rig, &["a", "b", "c", "d"]);
        assert_eq!((released.iter().sum::<usize>(), released[3]), (12, expected));
    }
}

#[test]
fn a_share_is_of_the_dominant_resource() {
    let mut rig = Rig::new([with_cores(9.0, node("n", 18))]);
    rig.submit(of_tenant("first", "filler", 9));
    for (name, core_count, memory) in [("memory", 1.0, 4), ("cores", 3.0, 1)] {
        let tasks = (0..9).map(|index| Task {
            cores: cores(core_count),
            ..Task::new(format!("t{index}"), 9.0, memory)
        });
        rig.submit(Submission { tenant: name.into(), ..pipeline(name, tasks, &[]) });
    }
    rig.act(|engine, _| engine.delete("filler"));
    assert_eq!([rig.released("memory").len(), rig.released("cores").len()], [3, 2]);
}

#[test]
fn a_higher_priority_goes_first_but_a_lower_one_does_not_starve() {
    let mut rig = Rig::new([node("n", 100)]);
    rig.submit(Submission { priority: 1, ..of_tenant("t", "high", 40) });
    rig.submit(of_tenant("t", "low", 2));
    let mut rounds = 0;
    while turn_over(&mut rig, &["low"]) == [0] {
        rig.wait(100.0);
        rounds += 1;
    }
    assert!((6..12).contains(&rounds), "{rounds}");
    assert_eq!(turn_over(&mut rig, &["high", "low"]), [1, 0]);
}

#[test]
fn an_expected_end_allows_for_the_queue() {
    let mut rig = Rig::new([node("n", 100)]);
    rig.submit(Submission { priority: 1, ..of_tenant("t", "first", 10) });
    rig.submit(of_tenant("t", "second", 5));
    rig.submit(of_tenant("guest", "small", 2));
    let state = rig.engine.state();
    let left = |name| {
        state.expected_end(state.run(name).unwrap(), &Settings::default()).unwrap() - rig.now
    };
    assert_eq!(
        ["first", "second", "small"].map(|name| left(name).round()),
        [1200.0, 1700.0, 400.0]
    );
}
