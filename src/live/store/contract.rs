//! What every [`Store`] must do.

use super::tests::{Memory, fill};
use super::*;
use crate::live::tests::removing;
use crate::live::{Addition, Clock, Live, Outcome, Report, Settings};
use crate::model::Task;

/// Each call of `create` makes an empty store, and returns the way to open it again and again.
pub fn check<S: Store + 'static, Open: Fn() -> S>(create: impl Fn() -> Open) {
    any_keys_and_values_come_back(create());
    the_whole_state_survives_a_restart(create());
    nothing_is_left_behind(create());
    format_1_is_raised_and_otherwise_left_alone(create());
    a_newer_format_is_refused(create());
    a_backup_replaces_the_state_only_if_told_to(create());
}

fn live(store: impl Store + 'static) -> Live {
    let settings = Settings { history: 1, ..Settings::default() };
    Live::with_store(settings, store, Clock::manual()).unwrap()
}

fn writing(records: &Records) -> Batch {
    records.iter().map(|(key, value)| (key.clone(), Some(value.clone()))).collect()
}

fn any_keys_and_values_come_back<S: Store>(open: impl Fn() -> S) {
    let rng = &mut crate::planner::testing::rng(1);
    let longest_key = (0..2100).map(|_| rand::RngExt::random_range(rng, '!'..='~')).collect();
    let mut records = Records::from([
        ("nul\0'; --ü".to_owned(), vec![0, 255]),
        ("empty".to_owned(), Vec::new()),
        (longest_key, vec![7; 3 << 20]),
    ]);
    open().commit(&writing(&records)).unwrap();
    assert!(open().read_all().unwrap() == records);

    let removals = ["empty", "never there"].map(|key| (key.to_owned(), None));
    open().commit(&removals.into()).unwrap();
    records.remove("empty");
    assert!(open().read_all().unwrap() == records);
}

fn the_whole_state_survives_a_restart<S: Store + 'static>(open: impl Fn() -> S) {
    let first = live(open());
    fill(&first);
    let added = Task { kind: Some("k".into()), input_bytes: Some(5), ..Task::new("added", 1.0, 1) };
    let addition =
        Addition { tasks: vec![added], commands: vec!["true".into()], edges: Vec::new() };
    first.add_tasks("w".into(), addition).unwrap();
    let report = Report {
        seconds: Some(7.0),
        peak_bytes: Some(9),
        ..Report::new("added", Outcome::Succeeded)
    };
    first.report("w".into(), &[report]).unwrap();
    let before = first.snapshot();
    assert_eq!(before.kinds(|_| true)[0].peak_bytes, Some(9));
    drop(first);
    assert_eq!(live(open()).snapshot(), before);
}

fn nothing_is_left_behind<S: Store + 'static>(open: impl Fn() -> S) {
    let live = live(open());
    fill(&live);
    live.update_nodes(removing("n0")).unwrap();
    live.delete("w".into()).unwrap();
    drop(live);
    let keys: Vec<_> = open().read_all().unwrap().into_keys().collect();
    assert_eq!(keys, ["format", "network", "node/n1", "serial"]);
}

fn format_1_is_raised_and_otherwise_left_alone<S: Store + 'static>(open: impl Fn() -> S) {
    let old = fuzz::parse_records(include_str!("format-1.txt"));
    open().commit(&writing(&old)).unwrap();
    Journal::open(Box::new(open())).unwrap();
    let mut raised = open().read_all().unwrap();
    assert_eq!(raised.insert("format".to_owned(), b"1".into()).unwrap(), b"2");
    assert_eq!(raised, old);
}

fn a_newer_format_is_refused<S: Store + 'static>(open: impl Fn() -> S) {
    open().commit(&Batch::from([("format".to_owned(), Some(b"3".to_vec()))])).unwrap();
    assert!(matches!(Journal::open(Box::new(open())), Err(StoreError::Newer(3))));
}

fn a_backup_replaces_the_state_only_if_told_to<S: Store + 'static>(open: impl Fn() -> S) {
    let all = layout::restore(&fuzz::parse_records(include_str!("format-2.txt"))).unwrap();
    let file = Backup::of(&all).to_bytes().unwrap();
    let restore =
        |may_replace| Backup::from_bytes(&file).unwrap().restore(&mut open(), may_replace);
    fill(&live(open()));
    assert!(matches!(restore(false), Err(BackupError::Occupied)));
    restore(true).unwrap();
    assert_eq!(layout::restore(&open().read_all().unwrap()).unwrap(), all);
}

#[test]
fn the_embedded_store_keeps_it() {
    check(|| {
        let directory = tempfile::tempdir().unwrap();
        move || Disk::open(directory.path()).unwrap()
    });
}

#[test]
fn the_store_that_other_tests_use_keeps_it() {
    check(|| {
        let store = Memory::default();
        move || store.clone()
    });
}
