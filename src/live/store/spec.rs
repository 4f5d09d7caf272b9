//! The record of a workflow as it was described.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use prost::Message;

use super::codes::Coded;
use super::{StoreError, damaged};
use crate::live::Submission;
use crate::live::state::Spec;
use crate::model::{
    Constraints, Cores, Edge, Requirement, Task, TaskId, Term, Toleration, Workflow,
};
use crate::planner::Options;

#[derive(Message)]
pub struct SpecRecord {
    #[prost(string, tag = 1)]
    name: String,
    #[prost(uint32, tag = 2)]
    storage: u32,
    #[prost(message, repeated, tag = 3)]
    tasks: Vec<TaskRecord>,
    #[prost(message, repeated, tag = 4)]
    edges: Vec<EdgeRecord>,
    #[prost(message, repeated, tag = 5)]
    constraints: Vec<ConstraintsRecord>,
    #[prost(uint32, tag = 6)]
    model: u32,
    #[prost(uint32, tag = 7)]
    algorithm: u32,
    #[prost(uint32, tag = 8)]
    effort: u32,
    #[prost(uint64, tag = 9)]
    seed: u64,
    #[prost(double, optional, tag = 10)]
    time_budget: Option<f64>,
    #[prost(uint32, tag = 11)]
    pace: u32,
    #[prost(string, tag = 12)]
    owner: String,
    #[prost(string, repeated, tag = 13)]
    commands: Vec<String>,
    #[prost(string, repeated, tag = 14)]
    warnings: Vec<String>,
    #[prost(uint64, tag = 15)]
    submitted_tasks: u64,
}

#[derive(Message)]
struct TaskRecord {
    #[prost(string, tag = 1)]
    id: String,
    #[prost(double, tag = 2)]
    work: f64,
    #[prost(uint64, tag = 3)]
    memory: u64,
    #[prost(uint64, tag = 4)]
    nanocores: u64,
    /// An index into the workflow's distinct constraints.
    #[prost(uint32, optional, tag = 5)]
    constraints: Option<u32>,
}

#[derive(Message)]
struct EdgeRecord {
    #[prost(uint32, tag = 1)]
    from: u32,
    #[prost(uint32, tag = 2)]
    to: u32,
    #[prost(uint64, tag = 3)]
    bytes: u64,
}

#[derive(Message)]
struct ConstraintsRecord {
    #[prost(btree_map = "string, string", tag = 1)]
    selector: BTreeMap<String, String>,
    #[prost(message, repeated, tag = 2)]
    terms: Vec<TermRecord>,
    #[prost(message, repeated, tag = 3)]
    tolerations: Vec<TolerationRecord>,
}

#[derive(Message)]
struct TermRecord {
    #[prost(message, repeated, tag = 1)]
    labels: Vec<RequirementRecord>,
    #[prost(message, repeated, tag = 2)]
    fields: Vec<RequirementRecord>,
}

#[derive(Message)]
struct RequirementRecord {
    #[prost(string, tag = 1)]
    key: String,
    #[prost(uint32, tag = 2)]
    operator: u32,
    #[prost(string, repeated, tag = 3)]
    values: Vec<String>,
}

#[derive(Message)]
struct TolerationRecord {
    #[prost(string, optional, tag = 1)]
    key: Option<String>,
    #[prost(string, optional, tag = 2)]
    value: Option<String>,
    #[prost(uint32, optional, tag = 3)]
    effect: Option<u32>,
}

impl SpecRecord {
    pub fn of(spec: &Spec) -> Self {
        let Submission { workflow, options, time_budget, pace, owner, commands, warnings } =
            &spec.submission;
        let (mut constraints, mut known) = (Vec::new(), HashMap::new());
        let tasks = workflow.tasks().iter().map(|task| TaskRecord {
            id: task.id.clone(),
            work: task.work,
            memory: task.memory,
            nanocores: task.cores.nanos(),
            constraints: task.constraints.as_deref().map(|own| {
                *known.entry(own).or_insert_with(|| {
                    constraints.push(ConstraintsRecord::of(own));
                    constraints.len() as u32 - 1
                })
            }),
        });
        let edge = |Edge { from, to, bytes }| EdgeRecord { from: from.raw(), to: to.raw(), bytes };
        Self {
            name: workflow.name().to_owned(),
            storage: workflow.storage().code(),
            tasks: tasks.collect(),
            edges: workflow.dag().edges().map(edge).collect(),
            constraints,
            model: options.model.code(),
            algorithm: options.algorithm.code(),
            effort: options.effort.code(),
            seed: options.seed,
            time_budget: *time_budget,
            pace: pace.code(),
            owner: owner.clone(),
            commands: commands.clone(),
            warnings: warnings.clone(),
            submitted_tasks: spec.submitted_tasks as u64,
        }
    }

    pub fn restore(self) -> Result<Spec, StoreError> {
        let count = self.tasks.len();
        let constraints = each(self.constraints, |record| record.restore().map(Arc::new))?;
        let shared = |index: u32| {
            constraints.get(index as usize).cloned().ok_or_else(|| damaged("unknown constraints"))
        };
        let tasks = each(self.tasks, |TaskRecord { id, work, memory, nanocores, constraints }| {
            let constraints = constraints.map(shared).transpose()?;
            Ok(Task {
                cores: Cores::from_nanos(nanocores),
                constraints,
                ..Task::new(id, work, memory)
            })
        })?;
        let edges = each(self.edges, |EdgeRecord { from, to, bytes }| {
            Ok(Edge { from: task_id(from, count)?, to: task_id(to, count)?, bytes })
        })?;
        let storage = Coded::from_code(self.storage)?;
        let submission = Submission {
            workflow: Workflow::from_indexed(self.name, storage, tasks, &edges).map_err(damaged)?,
            options: Options {
                model: Coded::from_code(self.model)?,
                algorithm: Coded::from_code(self.algorithm)?,
                effort: Coded::from_code(self.effort)?,
                seed: self.seed,
            },
            time_budget: self.time_budget,
            pace: Coded::from_code(self.pace)?,
            owner: self.owner,
            commands: self.commands,
            warnings: self.warnings,
        };
        Ok(Spec::new(submission, count.min(self.submitted_tasks as usize)))
    }
}

impl ConstraintsRecord {
    fn of(constraints: &Constraints) -> Self {
        let Constraints { selector, terms, tolerations } = constraints.clone();
        let rules = |rules: Vec<Requirement>| {
            let rule = |Requirement { key, operator, values }| RequirementRecord {
                key,
                operator: operator.code(),
                values,
            };
            rules.into_iter().map(rule).collect()
        };
        let term =
            |Term { labels, fields }| TermRecord { labels: rules(labels), fields: rules(fields) };
        let toleration = |Toleration { key, value, effect }| TolerationRecord {
            key,
            value,
            effect: effect.map(Coded::code),
        };
        Self {
            selector,
            terms: terms.into_iter().map(term).collect(),
            tolerations: tolerations.into_iter().map(toleration).collect(),
        }
    }

    fn restore(self) -> Result<Constraints, StoreError> {
        let rule = |RequirementRecord { key, operator, values }| {
            Ok(Requirement { key, operator: Coded::from_code(operator)?, values })
        };
        let terms = each(self.terms, |TermRecord { labels, fields }| {
            Ok(Term { labels: each(labels, rule)?, fields: each(fields, rule)? })
        })?;
        let tolerations = each(self.tolerations, |TolerationRecord { key, value, effect }| {
            Ok(Toleration { key, value, effect: effect.map(Coded::from_code).transpose()? })
        })?;
        Ok(Constraints { selector: self.selector, terms, tolerations })
    }
}

/// Restores each of the records.
pub fn each<R, T>(
    records: Vec<R>,
    restore: impl FnMut(R) -> Result<T, StoreError>,
) -> Result<Vec<T>, StoreError> {
    records.into_iter().map(restore).collect()
}

/// Checks an index into a workflow of `count` tasks.
pub fn task_id(index: u32, count: usize) -> Result<TaskId, StoreError> {
    let id = ((index as usize) < count).then(|| TaskId::from_raw(index));
    id.ok_or_else(|| damaged(format!("task number {index} is named among {count} tasks")))
}
