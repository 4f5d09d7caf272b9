use std::collections::HashSet;
use std::hash::Hash;
use std::sync::Arc;

use super::error::{known, unsigned};
use super::{Defaults, Edge, MessageError, Storage, Task, Workflow, constraints, counted};
use crate::model::{self, Constraints, Cores, DisplayBytes, NamedResources};

/// On the wire 0 cores means one, so none at all is written as a value that rounds down to none.
pub(crate) fn wire_cores(cores: Cores) -> f64 {
    cores.get().max(1e-10)
}

/// Turns task messages into tasks, and counts the defaults that this takes.
pub(crate) struct TaskIntake {
    defaults: Defaults,
    constraints: HashSet<Arc<Constraints>>,
    named: HashSet<NamedResources>,
    kinds: HashSet<Arc<str>>,
    tasks: usize,
    without_work: usize,
    without_memory: usize,
}

impl TaskIntake {
    pub fn new(defaults: &Defaults) -> Self {
        let (defaults, (constraints, named, kinds)) = (*defaults, Default::default());
        Self { defaults, constraints, named, kinds, tasks: 0, without_work: 0, without_memory: 0 }
    }

    pub fn take(&mut self, task: Task) -> Result<model::Task, MessageError> {
        let owner = || format!("task {:?}", task.id);
        self.tasks += 1;
        self.without_work += usize::from(task.work.is_none());
        self.without_memory += usize::from(task.memory_bytes.is_none());
        let memory = match task.memory_bytes {
            Some(bytes) => unsigned(bytes, "memoryBytes", owner)?,
            None => self.defaults.memory,
        };
        let cores = if task.cores == 0.0 { Cores::ONE } else { Cores::new(task.cores, owner)? };
        let constraints =
            constraints::read(task.node_selector, task.node_selector_terms, task.tolerations)
                .map_err(|problem| MessageError::field(owner(), problem))?;
        let constraints = (constraints != *Constraints::NONE)
            .then(|| share(&mut self.constraints, Arc::new(constraints)));
        let work = task.work.unwrap_or(self.defaults.work);
        let named = NamedResources::of_task(&task.resources, owner)?;
        let input_bytes = task.input_bytes.map(|bytes| unsigned(bytes, "inputBytes", owner));
        Ok(model::Task {
            work_is_assumed: task.work.is_none(),
            cores,
            named: if named.is_empty() { named } else { share(&mut self.named, named) },
            kind: (!task.kind.is_empty()).then(|| share(&mut self.kinds, task.kind.into())),
            input_bytes: input_bytes.transpose()?,
            constraints,
            ..model::Task::new(task.id, work, memory)
        })
    }

    /// Adds one warning for each kind of default that was used.
    pub fn finish(self, warnings: &mut Vec<String>) {
        let mut warn = |count, what, assumed: String, flag| {
            if count > 0 {
                let tasks = counted(count, self.tasks, "task");
                warnings.push(format!("{tasks} no {what}; assuming {assumed} ({flag})"));
            }
        };
        let Defaults { work, memory, .. } = self.defaults;
        warn(self.without_work, "runtime", format!("{work} s"), "--default-runtime");
        warn(self.without_memory, "memory", DisplayBytes(memory).to_string(), "--default-memory");
    }
}

/// The one copy of `value` that all tasks use.
fn share<T: Clone + Eq + Hash>(known: &mut HashSet<T>, value: T) -> T {
    known.get(&value).cloned().unwrap_or_else(|| {
        known.insert(value.clone());
        value
    })
}

/// The command of each task, or none at all if no task has one.
pub(crate) fn take_commands(tasks: &mut [Task]) -> Vec<String> {
    if tasks.iter().all(|task| task.command.is_empty()) {
        return Vec::new();
    }
    tasks.iter_mut().map(|task| std::mem::take(&mut task.command)).collect()
}

impl Workflow {
    pub(crate) fn into_model(
        self,
        defaults: &Defaults,
        warnings: &mut Vec<String>,
    ) -> Result<model::Workflow, MessageError> {
        let storage = known::<Storage>(self.storage, "storage", "the workflow")?.to_model();
        let mut intake = TaskIntake::new(defaults);
        let tasks = self.tasks.into_iter().map(|task| intake.take(task));
        let tasks = tasks.collect::<Result<_, _>>()?;
        intake.finish(warnings);
        self.edges.iter().try_for_each(|edge| edge.size().map(drop))?;
        let edges = self.edges.iter().map(|edge| (&edge.from, &edge.to, edge.bytes as u64));
        Ok(model::Workflow::new(self.name, storage, tasks, edges)?)
    }
}

impl Edge {
    pub(crate) fn size(&self) -> Result<u64, MessageError> {
        unsigned(self.bytes, "bytes", || format!("edge {:?} -> {:?}", self.from, self.to))
    }
}

impl Storage {
    pub(crate) fn to_model(self) -> model::Storage {
        match self {
            Self::Unspecified | Self::Memory => model::Storage::Memory,
            Self::Disk => model::Storage::Disk,
        }
    }
}

impl From<model::Storage> for Storage {
    fn from(storage: model::Storage) -> Self {
        match storage {
            model::Storage::Memory => Self::Memory,
            model::Storage::Disk => Self::Disk,
        }
    }
}

impl From<&model::Task> for Task {
    fn from(task: &model::Task) -> Self {
        let constraints = task.constraints.as_deref().unwrap_or(Constraints::NONE);
        Self {
            id: task.id.clone(),
            work: (!task.work_is_assumed).then_some(task.work),
            memory_bytes: Some(task.memory as i64),
            cores: wire_cores(task.cores),
            node_selector: constraints.selector.clone(),
            node_selector_terms: constraints.terms.iter().map(Into::into).collect(),
            tolerations: constraints.tolerations.iter().map(Into::into).collect(),
            command: String::new(),
            slurm: None,
            resources: task.named.to_units(),
            kind: task.kind.as_deref().unwrap_or_default().to_owned(),
            input_bytes: task.input_bytes.map(|bytes| bytes as i64),
        }
    }
}

impl From<&model::Workflow> for Workflow {
    fn from(workflow: &model::Workflow) -> Self {
        let id = |task| workflow.task(task).id.clone();
        let edge = |edge: model::Edge| Edge {
            from: id(edge.from),
            to: id(edge.to),
            bytes: edge.bytes as i64,
        };
        Self {
            name: workflow.name().to_owned(),
            storage: Storage::from(workflow.storage()).into(),
            tasks: workflow.tasks().iter().map(Into::into).collect(),
            edges: workflow.dag().edges().map(edge).collect(),
        }
    }
}
