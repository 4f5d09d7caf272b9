//! Pins the formats. The records of each are in `format-N.txt`, one a line, and never change.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::fuzz::parse_records;
use super::layout;
use super::records::Records;
use crate::learn::{Clues, Kind, Knowledge, NodeOffset, Sample, Vote};
use crate::live::state::{Agenda, Contention, Edit, Forecast, Head, Inventory, Row, Spec};
use crate::live::{Cause, Move, Name, Pace, Revision, Run, Snapshot, Submission, TaskState};
use crate::model::{
    Constraints, Cores, Link, Model, NamedResources, Network, Node, Operator, Requirement, Storage,
    Taint, TaintEffect, Task, TaskId, Term, Toleration, Workflow,
};
use crate::planner::{Algorithm, Effort, Options};
use crate::shared::Shared;

#[test]
fn format_1_is_read_as_ever() {
    assert_eq!(layout::restore(&parse_records(include_str!("format-1.txt"))).unwrap(), snapshot());
}

#[test]
fn format_2_is_read_and_written_as_ever() {
    let changes = layout::difference(&Snapshot::default(), &with_format_2());
    let written = layout::upgrade(&Records::new()).into_iter().chain(changes);
    let written: Records = written.map(|(key, value)| (key, value.unwrap())).collect();
    assert_eq!(written, parse_records(include_str!("format-2.txt")));
    assert_eq!(layout::restore(&written).unwrap(), with_format_2());
}

/// Every field that format 2 added is set too.
fn with_format_2() -> Snapshot {
    let (mut state, old) = (snapshot(), run());
    let named: NamedResources = [("gpu".into(), 1500)].into_iter().collect();
    let node = state.inventory.edit().nodes["n"].edit();
    (node.pods, node.named) = (Some(23), named.clone());

    let terms =
        Submission { tenant: "lab".into(), priority: -24, sizes_memory: true, ..submission() };
    let task = Task {
        work_is_assumed: true,
        named,
        kind: Some("k".into()),
        input_bytes: Some(25),
        id: "c".into(),
        ..old.task(TaskId::new(1)).clone()
    };
    let edit = Edit {
        task,
        command: "exit".into(),
        parents: vec![Link { task: TaskId::new(0), bytes: 26 }],
    };
    let spec = Spec::new(terms, 2).edited([(TaskId::new(2), edit)].into()).unwrap();
    let head = Head {
        priority: -27,
        blocks_began: 28,
        misfit: Some("too large".into()),
        stalled: true,
        absent: true,
        contention: Some(Contention { node: "n".into(), workflow: Some("other".into()) }),
        forecast: Forecast { at: 20.5, alone: 21.5, load: 22.5, deadline: 23.5 },
        ..old.head.clone()
    };
    let mut run = Run { history: old.history.clone(), ..Run::new(26, spec, head) };
    old.rows.iter().for_each(|(_, row)| run.push(row.clone()));
    run.push(Row {
        sized_memory: Some(29),
        planned: Some([1.0, 2.0]),
        keeps_request: true,
        unplaceable: true,
        ..Row::default()
    });
    state.runs.insert(26, Shared::new(run));

    let (hardware, clues) =
        (Name::from("type"), Clues { stated: Some(1.25), input: Some(2.25), parents: 3.25 });
    let sample = Sample {
        hardware: hardware.clone(),
        clues,
        log_work: Some(4.25),
        peak_bytes: Some(30),
        trust: 0.25,
    };
    let (samples, votes) = (vec![sample], vec![Vote { hardware, weight: 5.25, offset: 0.75 }]);
    let kind = Kind {
        samples,
        votes,
        level: Some(6.25),
        runs: 31,
        kills: 32,
        requested_bytes: 33,
        seen_at: 24.5,
    };
    let mut known = Knowledge::default();
    known.set_kind("k".into(), Some(kind));
    known.set_node(
        "n".into(),
        NodeOffset { offset: 0.125, variance: 0.375, surprise: 0.625, runs: 34, seen_at: 25.5 },
    );
    state.knowledge.insert("lab".into(), Shared::new(known));
    state
}

/// Every field of format 1 is set, each to a value of its own.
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
        inventory: Shared::new(Inventory {
            nodes: imbl::OrdMap::unit("n".into(), Shared::new(node)),
            network,
        }),
        runs: imbl::OrdMap::unit(26, Shared::new(run())),
        names: imbl::OrdMap::unit("w".into(), 26),
        knowledge: imbl::OrdMap::new(),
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
        options: Options { model, algorithm, effort: Effort::Thorough, seed: 11 },
        time_budget: Some(8.5),
        pace: Pace::Requested,
        owner: "team".into(),
        commands: vec!["true".into(), "false".into()],
        warnings: vec!["assumed".into()],
        ..Submission::new(Workflow::new("w", Storage::Disk, tasks, [("b", "a", 10)]).unwrap())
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
        agenda: Agenda { asked: 16, answered: 15, broken: true, reasons: vec!["why".into()] },
        ..Head::default()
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
        ..Row::default()
    });
    run.push(Row::default());
    let moved =
        Move { task: "a".into(), from: Some("m".into()), to: "n".into(), cause: Cause::DataLost };
    let revision = Revision { number: 14, at: 19.5, reason: "lost".into(), moves: vec![moved] };
    Run { history: Shared::new(vec![Arc::new(revision)]), ..run }
}
