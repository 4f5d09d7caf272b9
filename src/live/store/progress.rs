//! The records of a workflow's plan and progress.

use prost::Message;

use super::codes::Coded;
use super::error::{StoreError, damaged};
use super::values::{Names, check_finite, each, task_id};
use crate::live::state::{Agenda, Contention, Forecast, Head, Move, Revision, Row};
use crate::model::limits;

#[derive(Message)]
pub struct HeadRecord {
    #[prost(uint32, tag = 1)]
    pace: u32,
    #[prost(double, tag = 2)]
    submitted_at: f64,
    #[prost(double, optional, tag = 3)]
    finished_at: Option<f64>,
    #[prost(double, tag = 4)]
    origin: f64,
    #[prost(bool, tag = 5)]
    begun: bool,
    #[prost(double, tag = 6)]
    lag: f64,
    #[prost(sint64, tag = 7)]
    seniority: i64,
    #[prost(uint64, tag = 8)]
    clock: u64,
    #[prost(uint64, tag = 9)]
    revision: u64,
    #[prost(double, tag = 10)]
    makespan: f64,
    #[prost(double, tag = 11)]
    lower_bound: f64,
    #[prost(double, tag = 12)]
    quality: f64,
    #[prost(bool, tag = 13)]
    deviated: bool,
    #[prost(string, optional, tag = 14)]
    waiting: Option<String>,
    #[prost(string, repeated, tag = 15)]
    warnings: Vec<String>,
    #[prost(uint64, tag = 16)]
    asked: u64,
    #[prost(uint64, tag = 17)]
    answered: u64,
    #[prost(bool, tag = 18)]
    broken: bool,
    // Tag 19 was a wish for a review, which is no longer stored.
    #[prost(string, repeated, tag = 20)]
    reasons: Vec<String>,
    #[prost(uint64, tag = 21)]
    blocks_began: u64,
    #[prost(string, optional, tag = 22)]
    misfit: Option<String>,
    #[prost(bool, tag = 23)]
    stalled: bool,
    #[prost(bool, tag = 24)]
    absent: bool,
    #[prost(string, optional, tag = 25)]
    contended_node: Option<String>,
    #[prost(string, optional, tag = 26)]
    contending_workflow: Option<String>,
    #[prost(double, tag = 27)]
    forecast_at: f64,
    #[prost(double, tag = 28)]
    forecast_alone: f64,
    #[prost(double, tag = 29)]
    forecast_load: f64,
    #[prost(double, tag = 30)]
    forecast_deadline: f64,
    #[prost(sint32, tag = 31)]
    priority: i32,
}

#[derive(Message)]
pub struct PageRecord {
    #[prost(message, repeated, tag = 1)]
    rows: Vec<RowRecord>,
}

#[derive(Message)]
struct RowRecord {
    #[prost(uint32, tag = 1)]
    state: u32,
    #[prost(string, optional, tag = 2)]
    node: Option<String>,
    #[prost(uint32, repeated, tag = 3)]
    waits: Vec<u32>,
    #[prost(uint32, optional, tag = 4)]
    displaced: Option<u32>,
    #[prost(uint32, tag = 5)]
    position: u32,
    #[prost(double, tag = 6)]
    start: f64,
    #[prost(double, tag = 7)]
    finish: f64,
    #[prost(uint32, tag = 8)]
    retries: u32,
    #[prost(uint64, tag = 9)]
    extra_memory: u64,
    #[prost(bool, tag = 10)]
    pinned: bool,
    #[prost(bool, tag = 11)]
    dormant: bool,
    #[prost(double, optional, tag = 12)]
    leased_at: Option<f64>,
    #[prost(uint64, tag = 13)]
    arrived: u64,
    #[prost(uint64, tag = 14)]
    ended: u64,
    #[prost(uint64, tag = 15)]
    touched: u64,
    #[prost(uint64, optional, tag = 16)]
    sized_memory: Option<u64>,
    #[prost(bool, tag = 17)]
    keeps_request: bool,
    #[prost(bool, tag = 18)]
    unplaceable: bool,
    #[prost(float, repeated, tag = 19)]
    planned: Vec<f32>,
}

#[derive(Message)]
pub struct RevisionRecord {
    #[prost(uint64, tag = 1)]
    number: u64,
    #[prost(double, tag = 2)]
    at: f64,
    #[prost(string, tag = 3)]
    reason: String,
    #[prost(message, repeated, tag = 4)]
    moves: Vec<MoveRecord>,
}

#[derive(Message)]
struct MoveRecord {
    #[prost(string, tag = 1)]
    task: String,
    #[prost(string, optional, tag = 2)]
    from: Option<String>,
    #[prost(string, tag = 3)]
    to: String,
    #[prost(uint32, tag = 4)]
    cause: u32,
}

impl HeadRecord {
    pub fn of(head: &Head) -> Self {
        Self {
            pace: head.pace.code(),
            submitted_at: head.submitted_at,
            finished_at: head.finished_at,
            origin: head.origin,
            begun: head.begun,
            lag: head.lag,
            seniority: head.seniority,
            clock: head.clock,
            revision: head.revision,
            makespan: head.makespan,
            lower_bound: head.lower_bound,
            quality: head.quality,
            deviated: head.deviated,
            waiting: head.waiting.clone(),
            warnings: head.warnings.clone(),
            asked: head.agenda.asked,
            answered: head.agenda.answered,
            broken: head.agenda.broken,
            reasons: head.agenda.reasons.clone(),
            blocks_began: head.blocks_began,
            misfit: head.misfit.clone(),
            stalled: head.stalled,
            absent: head.absent,
            contended_node: head.contention.as_ref().map(|known| known.node.to_string()),
            contending_workflow: head.contention.as_ref().and_then(|known| known.workflow.clone()),
            forecast_at: head.forecast.at,
            forecast_alone: head.forecast.alone,
            forecast_load: head.forecast.load,
            forecast_deadline: head.forecast.deadline,
            priority: head.priority,
        }
    }

    pub fn restore(self) -> Result<Head, StoreError> {
        check_finite([self.submitted_at, self.finished_at.unwrap_or(0.0), self.origin, self.lag])?;
        let workflow = self.contending_workflow;
        Ok(Head {
            priority: self.priority,
            blocks_began: self.blocks_began,
            misfit: self.misfit,
            stalled: self.stalled,
            absent: self.absent,
            contention: self.contended_node.map(|node| Contention { node: node.into(), workflow }),
            forecast: Forecast {
                at: self.forecast_at,
                alone: self.forecast_alone,
                load: self.forecast_load,
                deadline: self.forecast_deadline,
            },
            pace: Coded::from_code(self.pace)?,
            submitted_at: self.submitted_at,
            finished_at: self.finished_at,
            origin: self.origin,
            begun: self.begun,
            lag: self.lag,
            seniority: self.seniority,
            clock: self.clock,
            revision: self.revision,
            makespan: self.makespan,
            lower_bound: self.lower_bound,
            quality: self.quality,
            deviated: self.deviated,
            waiting: self.waiting,
            warnings: self.warnings,
            agenda: Agenda {
                asked: self.asked,
                answered: self.answered,
                broken: self.broken,
                reasons: self.reasons,
            },
        })
    }
}

impl PageRecord {
    pub fn of(rows: &[Row]) -> Self {
        let record = |row: &Row| RowRecord {
            state: row.state.code(),
            node: row.node.as_deref().map(str::to_owned),
            waits: row.waits.iter().map(|task| task.raw()).collect(),
            displaced: row.displaced.map(Coded::code),
            position: row.position,
            start: row.start,
            finish: row.finish,
            retries: row.retries,
            extra_memory: row.extra_memory,
            pinned: row.pinned,
            dormant: row.dormant,
            leased_at: row.leased_at,
            arrived: row.arrived,
            ended: row.ended,
            touched: row.touched,
            sized_memory: row.sized_memory,
            keeps_request: row.keeps_request,
            unplaceable: row.unplaceable,
            planned: row.planned.map(Vec::from).unwrap_or_default(),
        };
        Self { rows: rows.iter().map(record).collect() }
    }

    pub fn restore(self, tasks: usize, names: &mut Names) -> Result<Vec<Row>, StoreError> {
        each(self.rows, |row| {
            check_finite([row.start, row.finish, row.leased_at.unwrap_or(0.0)])?;
            let memory = row.extra_memory.max(row.sized_memory.unwrap_or(0));
            if memory > limits::BYTES || row.retries == u32::MAX {
                return Err(damaged("a task's memory or attempt is out of range"));
            }
            Ok(Row {
                state: Coded::from_code(row.state)?,
                node: row.node.map(|node| names.share(node)),
                waits: each(row.waits, |task| task_id(task, tasks))?.into(),
                displaced: row.displaced.map(Coded::from_code).transpose()?,
                position: row.position,
                start: row.start,
                finish: row.finish,
                planned: row
                    .planned
                    .try_into()
                    .ok()
                    .filter(|times: &[f32; 2]| times.iter().all(|at| at.is_finite())),
                retries: row.retries,
                extra_memory: row.extra_memory,
                pinned: row.pinned,
                dormant: row.dormant,
                leased_at: row.leased_at,
                arrived: row.arrived,
                ended: row.ended,
                touched: row.touched,
                sized_memory: row.sized_memory,
                keeps_request: row.keeps_request,
                unplaceable: row.unplaceable,
            })
        })
    }
}

impl RevisionRecord {
    pub fn of(revision: &Revision) -> Self {
        let record = |moved: &Move| MoveRecord {
            task: moved.task.clone(),
            from: moved.from.as_deref().map(str::to_owned),
            to: moved.to.to_string(),
            cause: moved.cause.code(),
        };
        let Revision { number, at, ref reason, ref moves } = *revision;
        Self { number, at, reason: reason.clone(), moves: moves.iter().map(record).collect() }
    }

    pub fn restore(self, names: &mut Names) -> Result<Revision, StoreError> {
        let moves = each(self.moves, |MoveRecord { task, from, to, cause }| {
            let from = from.map(|node| names.share(node));
            Ok(Move { task, from, to: names.share(to), cause: Coded::from_code(cause)? })
        })?;
        Ok(Revision { number: self.number, at: self.at, reason: self.reason, moves })
    }
}
