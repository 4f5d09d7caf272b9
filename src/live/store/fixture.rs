//! Pins format 1. Its records are in `format-1.txt`, one a line, and that file never changes.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::{Records, layout};
use crate::live::state::{Agenda, Head, Inventory, Row, Spec};
use crate::live::{Cause, Move, Pace, Revision, Run, Snapshot, Submission, TaskState};
use crate::model::{
    Constraints, Cores, Model, Network, Node, Operator, Requirement, Storage, Taint, TaintEffect,
    Task, Term, Toleration, Workflow,
};
use crate::planner::{Algorithm, Effort, Options};

fn fixture() -> Records {
    let record = |line: &str| {
        let (key, hex) = line.split_once(' ').unwrap();
        let byte = |at| u8::from_str_radix(&hex[at..at + 2], 16).unwrap();
        (key.to_owned(), (0..hex.len()).step_by(2).map(byte).collect())
    };
    include_str!("format-1.txt").lines().map(record).collect()
}

#[test]
fn format_1_is_read_as_ever() {
    assert_eq!(layout::restore(&fixture()).unwrap(), snapshot());
}

#[test]
fn format_1_is_written_as_ever() {
    let changes = layout::difference(&Snapshot::default(), &snapshot());
    let written = layout::blank().into_iter().chain(changes);
    let written: Records = written.map(|(key, value)| (key, value.unwrap())).collect();
    assert_eq!(written, fixture());
}

/// Every field is set, each to a value of its own.
fn snapshot() -> Snapshot {
    let node = Node {
        cores: Cores::from_nanos(2_500_000_000),
        bandwidth: Some(3.5),
        labels: BTreeMap::from([("zone".into(), "a".into())]),
        taints: vec![Taint {
            key: "gpu".into(),
            value: "yes".into(),
            effect: TaintEffect::NoExecute,
        }],
        cordoned: true,
        ..Node::new("n", 1.5, 1 << 40)
    };
    let network =
        Network { bandwidth: 4.5, zone_label: "zone".into(), cross_zone_bandwidth: Some(5.5) };
    Snapshot {
        inventory: Arc::new(Inventory { nodes: [("n".into(), Arc::new(node))].into(), network }),
        runs: [(26, Arc::new(run()))].into(),
        names: Arc::new([("w".into(), 26)].into()),
        last_serial: 27,
    }
}

fn submission() -> Submission {
    let rule =
        |key: &str, operator| Requirement { key: key.into(), operator, values: vec!["7".into()] };
    let (labels, fields) =
        (vec![rule("gpus", Operator::Gt)], vec![rule(Term::NAME_FIELD, Operator::NotIn)]);
    let effect = Some(TaintEffect::NoSchedule);
    let constraints = Some(Arc::new(Constraints {
        selector: [("disk".into(), "ssd".into())].into(),
        terms: vec![Term { labels, fields }],
        tolerations: vec![Toleration {
            key: Some("gpu".into()),
            value: Some(String::new()),
            effect,
        }],
    }));
    let tasks = vec![Task::new("a", 6.5, 8), Task { constraints, ..Task::new("b", 7.5, 9) }];
    let (model, algorithm) = (Model::Block, Algorithm::DagHetMem);
    Submission {
        workflow: Workflow::new("w", Storage::Disk, tasks, [("b", "a", 10)]).unwrap(),
        options: Options { model, algorithm, effort: Effort::Thorough, seed: 11 },
        time_budget: Some(8.5),
        pace: Pace::Requested,
        owner: "team".into(),
        commands: vec!["true".into(), "false".into()],
        warnings: vec!["assumed".into()],
    }
}

fn run() -> Run {
    let head = Head {
        pace: Pace::Released,
        submitted_at: 9.5,
        finished_at: Some(10.5),
        origin: 11.5,
        begun: true,
        lag: 12.5,
        seniority: -12,
        clock: 13,
        revision: 14,
        makespan: 13.5,
        lower_bound: 14.5,
        quality: 15.5,
        deviated: true,
        waiting: Some("no room".into()),
        warnings: vec!["cut short".into()],
        agenda: Agenda {
            asked: 16,
            answered: 15,
            broken: true,
            review: true,
            reasons: vec!["why".into()],
        },
    };
    let mut run = Run::new(26, Spec::new(submission(), 1), head);
    run.push(Row {
        state: TaskState::Running,
        node: Some("n".into()),
        position: 17,
        waits: [1_usize.into()].into(),
        start: 16.5,
        finish: 17.5,
        retries: 18,
        extra_memory: 19,
        pinned: true,
        dormant: true,
        leased_at: Some(18.5),
        arrived: 20,
        ended: 21,
        displaced: Some(Cause::OutOfMemory),
        touched: 22,
    });
    run.push(Row::default());
    let moved =
        Move { task: "a".into(), from: Some("m".into()), to: "n".into(), cause: Cause::DataLost };
    let revision = Revision { number: 14, at: 19.5, reason: "lost".into(), moves: vec![moved] };
    Run { history: Arc::new(vec![Arc::new(revision)]), ..run }
}
