use std::collections::HashMap;
use std::sync::Arc;

use super::error::{check_bytes, check_count, check_name, check_range};
use super::{
    Constraints, Cores, Dag, Edge, InputError, NamedResources, PerTask, Resources, TaskId, limits,
};

/// Where the data on edges lives.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Storage {
    /// A task needs its own memory plus all of its edges.
    #[default]
    Memory,
    /// A task needs its own memory; edges cost time only.
    Disk,
}

#[derive(Debug, Clone, PartialEq)]
pub struct Task {
    pub id: String,
    /// Seconds on a node of speed 1.
    pub work: f64,
    /// Whether `work` is only the default, because nobody stated it.
    pub work_is_assumed: bool,
    /// Bytes, without the task's edges.
    pub memory: u64,
    pub cores: Cores,
    /// Pod slots: one, except for a stand-in that only holds the outputs of a finished task.
    pub pods: u8,
    pub named: NamedResources,
    /// Tasks of one kind run the same program.
    pub kind: Option<Arc<str>>,
    pub input_bytes: Option<u64>,
    /// Shared, because most tasks of a workflow repeat a few sets of constraints.
    pub constraints: Option<Arc<Constraints>>,
}

impl Task {
    /// A task on one core that may run anywhere.
    pub fn new(id: impl Into<String>, work: f64, memory: u64) -> Self {
        Self {
            id: id.into(),
            work,
            work_is_assumed: false,
            memory,
            cores: Cores::ONE,
            pods: 1,
            named: NamedResources::default(),
            kind: None,
            input_bytes: None,
            constraints: None,
        }
    }

    /// What the task takes up while it runs, without its edges.
    #[inline]
    pub fn request(&self) -> Resources {
        Resources {
            memory: self.memory.into(),
            cores: self.cores.nanos().into(),
            pods: self.pods.into(),
            named: self.named.clone(),
        }
    }

    /// Whether this says the same as a task that was stored, perhaps by a version that kept less.
    pub fn repeats(&self, stored: &Self) -> bool {
        let predates =
            stored.kind.is_none() && stored.input_bytes.is_none() && !stored.work_is_assumed;
        let as_then =
            || Self { work_is_assumed: false, kind: None, input_bytes: None, ..self.clone() };
        self == stored || (predates && as_then() == *stored)
    }

    /// Checks the numbers against [`limits`].
    pub fn validate(&self) -> Result<(), InputError> {
        let owner = || format!("task {:?}", self.id);
        check_range(owner, "work", self.work, limits::WORK)?;
        check_bytes(owner, "its memory", self.memory)?;
        match &self.kind {
            Some(kind) if kind.len() > limits::NAME_BYTES => {
                Err(InputError::TooLong { owner: owner(), what: "its kind" })
            }
            _ => Ok(()),
        }
    }
}

/// A workflow that is acyclic, has unique ids and stays within [`limits`].
#[derive(Debug, Clone, PartialEq)]
pub struct Workflow {
    name: String,
    storage: Storage,
    tasks: PerTask<Task>,
    dag: Dag,
}

impl Workflow {
    /// Validates tasks and `(from, to, bytes)` edges between their ids.
    pub fn new<S: AsRef<str>>(
        name: impl Into<String>,
        storage: Storage,
        tasks: Vec<Task>,
        edges: impl IntoIterator<Item = (S, S, u64)>,
    ) -> Result<Self, InputError> {
        let ids = index_ids(&tasks)?;
        let resolve = |(from, to, bytes): (S, S, u64)| {
            let (from, to) = (from.as_ref(), to.as_ref());
            let find = |id: &str| {
                ids.get(id).copied().ok_or_else(|| InputError::UnknownTask {
                    from: from.to_owned(),
                    to: to.to_owned(),
                    unknown: id.to_owned(),
                })
            };
            Ok(Edge { from: find(from)?, to: find(to)?, bytes })
        };
        let edges = edges.into_iter().map(resolve).collect::<Result<Vec<_>, InputError>>()?;
        Self::from_indexed(name, storage, tasks, &edges)
    }

    /// Like [`Self::new`], for callers whose ids are unique and whose edges index `tasks`.
    pub fn from_indexed(
        name: impl Into<String>,
        storage: Storage,
        tasks: Vec<Task>,
        edges: &[Edge],
    ) -> Result<Self, InputError> {
        if tasks.is_empty() {
            return Err(InputError::NoTasks);
        }
        check_count("tasks", tasks.len(), limits::TASKS)?;
        check_count("edges", edges.len(), limits::EDGES)?;
        let tasks = PerTask::from_vec(tasks);
        tasks.iter().try_for_each(Task::validate)?;
        let mut total = 0_u64;
        for edge in edges {
            total = total.saturating_add(edge.bytes);
            let owner = || format!("edge {:?} -> {:?}", tasks[edge.from].id, tasks[edge.to].id);
            check_bytes(owner, "the data of all edges up to this one", total)?;
        }
        let dag = Dag::new(tasks.len(), edges).map_err(|cycle| {
            InputError::Cycle(cycle.iter().map(|&task| tasks[task].id.clone()).collect())
        })?;
        Ok(Self { name: name.into(), storage, tasks, dag })
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn rename(&mut self, name: String) {
        self.name = name;
    }

    pub fn storage(&self) -> Storage {
        self.storage
    }

    pub fn tasks(&self) -> &PerTask<Task> {
        &self.tasks
    }

    #[inline]
    pub fn task(&self, task: TaskId) -> &Task {
        &self.tasks[task]
    }

    #[inline]
    pub fn dag(&self) -> &Dag {
        &self.dag
    }

    /// Looks tasks up by id. Built on demand, since planning never needs it.
    pub fn ids(&self) -> HashMap<&str, TaskId> {
        self.tasks.iter_enumerated().map(|(index, task)| (task.id.as_str(), index)).collect()
    }

    /// The memory that an edge of `bytes` takes up on a node.
    #[inline]
    pub fn footprint(&self, bytes: u64) -> u64 {
        match self.storage {
            Storage::Memory => bytes,
            Storage::Disk => 0,
        }
    }

    /// The memory that `task` takes up while it runs: the paper's task requirement.
    pub fn need(&self, task: TaskId) -> u64 {
        self.tasks[task].memory + self.edge_memory(task)
    }

    /// What the edges of `task` add to its memory.
    pub fn edge_memory(&self, task: TaskId) -> u64 {
        let links = self.dag.parents(task).iter().chain(self.dag.children(task));
        self.footprint(links.map(|link| link.bytes).sum())
    }

    /// All that `task` takes up while it runs: its request, with its [need](Self::need) of memory.
    pub fn demand(&self, task: TaskId) -> Resources {
        Resources { memory: self.need(task).into(), ..self.tasks[task].request() }
    }
}

fn index_ids(tasks: &[Task]) -> Result<HashMap<&str, TaskId>, InputError> {
    check_count("tasks", tasks.len(), limits::TASKS)?;
    let mut ids = HashMap::with_capacity(tasks.len());
    for (index, task) in tasks.iter().enumerate() {
        check_name("task", index, &task.id)?;
        if ids.insert(task.id.as_str(), TaskId::new(index)).is_some() {
            return Err(InputError::Duplicate { kind: "task", name: task.id.clone() });
        }
    }
    Ok(ids)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn refusal(tasks: Vec<Task>, edges: &[(&str, &str, u64)]) -> String {
        Workflow::new("w", Storage::Memory, tasks, edges.iter().copied()).unwrap_err().to_string()
    }

    fn tasks(ids: &[&str]) -> Vec<Task> {
        ids.iter().map(|id| Task::new(*id, 1.0, 10)).collect()
    }

    #[test]
    fn need_counts_edges_only_in_memory() {
        let need = |storage| {
            let workflow = Workflow::new(
                "w",
                storage,
                tasks(&["a", "b", "c"]),
                [("a", "b", 3), ("b", "c", 4)],
            );
            workflow.unwrap().need(TaskId::new(1))
        };
        assert_eq!((need(Storage::Memory), need(Storage::Disk)), (17, 10));
    }

    #[test]
    fn a_cycle_is_shown_without_the_tasks_around_it() {
        let edges =
            [("c", "after", 0), ("before", "a", 0), ("a", "b", 0), ("b", "c", 0), ("c", "a", 0)];
        let message = refusal(tasks(&["after", "before", "a", "b", "c"]), &edges);
        assert_eq!(message, r#"the workflow has a cycle: "c" -> "a" -> "b" -> "c""#);
        assert_eq!(
            refusal(tasks(&["a"]), &[("a", "a", 0)]),
            r#"the workflow has a cycle: "a" -> "a""#
        );
    }

    #[test]
    fn refusals_name_the_culprit() {
        assert_eq!(refusal(tasks(&["a", "a"]), &[]), r#"task "a" is listed twice"#);
        assert!(refusal(tasks(&["a", ""]), &[]).starts_with("task number 2 needs a name"));
        assert!(refusal(tasks(&["a"]), &[("a", "x\n", 0)]).ends_with(r#"unknown task "x\n""#));
        assert!(
            refusal(tasks(&["a", "b"]), &[("a", "b", u64::MAX)]).starts_with(r#"edge "a" -> "b""#)
        );
        assert!(
            refusal(vec![Task::new("a", 1.0, u64::MAX)], &[])
                .starts_with(r#"task "a": its memory"#)
        );
        for work in [-1.0, f64::NAN, f64::INFINITY] {
            assert!(
                refusal(vec![Task::new("a", work, 0)], &[]).starts_with(r#"task "a": work is"#)
            );
        }
    }
}
