//! The record of a workflow as it was described.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use prost::Message;

use super::codes::Coded;
use super::error::{StoreError, damaged};
use super::values::{Names, each, record_named, restore_cores, restore_named, task_id};
use crate::live::request::{DEFAULT_TENANT, Submission};
use crate::live::state::{Edit, Spec};
use crate::model::{Constraints, Edge, Link, Requirement, Task, Term, Toleration, Workflow};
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
    /// Empty for the default tenant.
    #[prost(string, tag = 16)]
    tenant: String,
    #[prost(sint32, tag = 17)]
    priority: i32,
    #[prost(bool, tag = 18)]
    sizes_memory: bool,
}

/// A task that was added or amended.
#[derive(Message)]
pub struct EditRecord {
    #[prost(message, required, tag = 1)]
    task: TaskRecord,
    #[prost(message, optional, tag = 2)]
    constraints: Option<ConstraintsRecord>,
    #[prost(string, tag = 3)]
    command: String,
    /// All edges that lead to it.
    #[prost(message, repeated, tag = 4)]
    inputs: Vec<EdgeRecord>,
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
    #[prost(bool, tag = 6)]
    work_is_assumed: bool,
    #[prost(btree_map = "string, uint64", tag = 7)]
    named: BTreeMap<String, u64>,
    #[prost(string, optional, tag = 8)]
    kind: Option<String>,
    #[prost(uint64, optional, tag = 9)]
    input_bytes: Option<u64>,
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
        let submission = &*spec.submission;
        let Submission { workflow, options, time_budget, pace, owner, commands, warnings, .. } =
            submission;
        let (mut constraints, mut known) = (Vec::new(), HashMap::new());
        let tasks = workflow.tasks().iter().map(|task| TaskRecord {
            constraints: task.constraints.as_deref().map(|own| {
                *known.entry(own).or_insert_with(|| {
                    constraints.push(ConstraintsRecord::of(own));
                    constraints.len() as u32 - 1
                })
            }),
            ..TaskRecord::of(task)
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
            tenant: Some(&*submission.tenant)
                .filter(|&name| name != DEFAULT_TENANT)
                .unwrap_or("")
                .to_owned(),
            priority: submission.priority,
            sizes_memory: submission.sizes_memory,
        }
    }

    pub fn restore(self, names: &mut Names) -> Result<Spec, StoreError> {
        let count = self.tasks.len();
        let constraints = each(self.constraints, |record| record.restore().map(Arc::new))?;
        let shared = |index: u32| {
            constraints.get(index as usize).cloned().ok_or_else(|| damaged("unknown constraints"))
        };
        let tasks = each(self.tasks, |record| {
            let constraints = record.constraints.map(shared).transpose()?;
            Ok(Task { constraints, ..record.restore(names)? })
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
            tenant: if self.tenant.is_empty() {
                DEFAULT_TENANT.into()
            } else {
                names.share(self.tenant)
            },
            priority: self.priority,
            sizes_memory: self.sizes_memory,
            owner: self.owner,
            commands: self.commands,
            warnings: self.warnings,
        };
        Ok(Spec::new(submission, count.min(self.submitted_tasks as usize)))
    }
}

impl EditRecord {
    pub fn of(edit: &Edit) -> Self {
        let input = |link: &Link| EdgeRecord { from: link.task.raw(), to: 0, bytes: link.bytes };
        Self {
            task: TaskRecord::of(&edit.task),
            constraints: edit.task.constraints.as_deref().map(ConstraintsRecord::of),
            command: edit.command.clone(),
            inputs: edit.parents.iter().map(input).collect(),
        }
    }

    pub fn restore(self, tasks: usize, names: &mut Names) -> Result<Edit, StoreError> {
        let constraints =
            self.constraints.map(|record| record.restore().map(Arc::new)).transpose()?;
        Ok(Edit {
            task: Task { constraints, ..self.task.restore(names)? },
            command: self.command,
            parents: each(self.inputs, |edge| {
                Ok(Link { task: task_id(edge.from, tasks)?, bytes: edge.bytes })
            })?,
        })
    }
}

impl TaskRecord {
    /// All but the constraints.
    fn of(task: &Task) -> Self {
        Self {
            id: task.id.clone(),
            work: task.work,
            memory: task.memory,
            nanocores: task.cores.nanos(),
            constraints: None,
            work_is_assumed: task.work_is_assumed,
            named: record_named(&task.named),
            kind: task.kind.as_deref().map(str::to_owned),
            input_bytes: task.input_bytes,
        }
    }

    fn restore(self, names: &mut Names) -> Result<Task, StoreError> {
        Ok(Task {
            cores: restore_cores(self.nanocores)?,
            work_is_assumed: self.work_is_assumed,
            named: restore_named(self.named)?,
            kind: self.kind.map(|kind| names.share(kind)),
            input_bytes: self.input_bytes,
            ..Task::new(self.id, self.work, self.memory)
        })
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
