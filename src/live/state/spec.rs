//! A workflow as it was submitted, with the tasks that were added or amended since.
//!
//! The changes lie over the submitted graph, so each costs what it touches and not the whole.

use std::collections::{BTreeMap, HashSet};
use std::sync::OnceLock;

use imbl::OrdMap;

use crate::live::request::Submission;
use crate::model::{Edge, InputError, Link, Storage, Task, TaskId, Workflow, check_count, limits};
use crate::shared::Shared;

/// A task that was added or amended, with all of its inputs.
#[derive(Debug, Clone, PartialEq)]
pub struct Edit {
    pub task: Task,
    pub command: String,
    pub parents: Vec<Link>,
}

#[derive(Debug)]
pub struct Spec {
    pub submission: Shared<Submission>,
    /// How many tasks were there at first. Format 1 stored later ones as part of the submission.
    pub submitted_tasks: usize,
    pub edits: OrdMap<TaskId, Shared<Edit>>,
    /// The submission's tasks in the order of their ids, and those beyond it.
    by_id: Shared<Vec<TaskId>>,
    added: OrdMap<String, TaskId>,
    /// All children of each task that has gained one.
    children: OrdMap<TaskId, Shared<Vec<Link>>>,
    edge_count: usize,
    edge_bytes: u64,
    whole: OnceLock<Workflow>,
}

impl PartialEq for Spec {
    fn eq(&self, other: &Self) -> bool {
        (&self.submission, self.submitted_tasks) == (&other.submission, other.submitted_tasks)
            && self.edits.diff(&other.edits).next().is_none()
    }
}

impl Spec {
    pub fn new(submission: Submission, submitted_tasks: usize) -> Self {
        let (workflow, dag) = (&submission.workflow, submission.workflow.dag());
        let mut by_id: Vec<_> = dag.tasks().collect();
        by_id.sort_unstable_by_key(|&task| &workflow.task(task).id);
        Self {
            edge_count: dag.edge_count(),
            edge_bytes: dag.edges().map(|edge| edge.bytes).sum(),
            submission: Shared::new(submission),
            submitted_tasks,
            edits: OrdMap::new(),
            by_id: Shared::new(by_id),
            added: OrdMap::new(),
            children: OrdMap::new(),
            whole: OnceLock::new(),
        }
    }

    /// The same with `edits`, if that is still a valid workflow. New tasks take the next ids, and a
    /// task's parents begin with those that it had.
    pub fn edited(&self, edits: BTreeMap<TaskId, Edit>) -> Result<Self, InputError> {
        let mut next = Self {
            submission: self.submission.clone(),
            edits: self.edits.clone(),
            by_id: self.by_id.clone(),
            added: self.added.clone(),
            children: self.children.clone(),
            whole: OnceLock::new(),
            ..*self
        };
        let mut new_edges = Vec::new();
        for (to, edit) in edits {
            edit.task.validate()?;
            let known = if to.index() < self.len() { self.parents(to).len() } else { 0 };
            let edge = |link: &Link| Edge { from: link.task, to, bytes: link.bytes };
            new_edges.extend(edit.parents.iter().skip(known).map(edge));
            if to.index() >= self.len() {
                next.name_new_task(&edit.task.id, to)?;
            }
            next.edits.insert(to, Shared::new(edit));
        }
        new_edges.iter().try_for_each(|&edge| next.connect(edge))?;
        check_count("tasks", next.len(), limits::TASKS)?;
        check_count("edges", next.edge_count, limits::EDGES)?;
        if next.has_cycle_through(new_edges.iter().map(|edge| edge.to)) {
            // Only the whole graph's own check says which tasks form it.
            next.build()?;
        }
        Ok(next)
    }

    /// Whether `edit` keeps the task's id and all inputs that it has, in whatever order.
    pub fn is_extended_by(&self, task: TaskId, edit: &Edit) -> bool {
        let sorted = |links: &[Link]| {
            let mut links: Vec<_> = links.iter().map(|link| (link.task, link.bytes)).collect();
            links.sort_unstable();
            links
        };
        let known = self.parents(task);
        edit.task.id == self.task(task).id
            && edit.parents.get(..known.len()).map(sorted) == Some(sorted(known))
    }

    fn name_new_task(&mut self, id: &str, task: TaskId) -> Result<(), InputError> {
        if !(1..=limits::NAME_BYTES).contains(&id.len()) || task.index() != self.len() {
            return Err(InputError::BadName { kind: "task", position: task.index() + 1 });
        }
        if self.find(id).is_some() {
            return Err(InputError::Duplicate { kind: "task", name: id.to_owned() });
        }
        self.added.insert(id.to_owned(), task);
        Ok(())
    }

    fn connect(&mut self, Edge { from, to, bytes }: Edge) -> Result<(), InputError> {
        self.edge_count += 1;
        self.edge_bytes = self.edge_bytes.saturating_add(bytes);
        if self.edge_bytes > limits::BYTES {
            let owner = format!("edge {:?} -> {:?}", self.task(from).id, self.task(to).id);
            return Err(InputError::TooLarge {
                owner,
                what: "the data of all edges up to this one",
            });
        }
        if !self.children.contains_key(&from) {
            self.children.insert(from, Shared::new(self.children(from).to_vec()));
        }
        self.children[&from].edit().push(Link { task: to, bytes });
        Ok(())
    }

    /// A depth-first search of what descends from `starts`.
    fn has_cycle_through(&self, starts: impl Iterator<Item = TaskId>) -> bool {
        let (mut on_path, mut done) = (HashSet::new(), HashSet::new());
        let mut stack: Vec<_> = starts.map(|task| (task, false)).collect();
        while let Some((task, is_leaving)) = stack.pop() {
            if is_leaving {
                on_path.remove(&task);
                done.insert(task);
            } else if !done.contains(&task) {
                if !on_path.insert(task) {
                    return true;
                }
                stack.push((task, true));
                stack.extend(self.children(task).iter().map(|child| (child.task, false)));
            }
        }
        false
    }

    fn submitted(&self) -> &Workflow {
        &self.submission.workflow
    }

    #[inline]
    fn edit(&self, task: TaskId) -> Option<&Edit> {
        if self.edits.is_empty() { None } else { self.edits.get(&task).map(|edit| &**edit) }
    }

    pub fn len(&self) -> usize {
        self.by_id.len() + self.added.len()
    }

    pub fn tasks(&self) -> impl DoubleEndedIterator<Item = TaskId> + use<> {
        (0..self.len()).map(TaskId::new)
    }

    pub fn find(&self, id: &str) -> Option<TaskId> {
        let id_of = |&task: &TaskId| self.submitted().task(task).id.as_str();
        let submitted = self.by_id.binary_search_by_key(&id, id_of).ok().map(|at| self.by_id[at]);
        submitted.or_else(|| self.added.get(id).copied())
    }

    #[inline]
    pub fn task(&self, task: TaskId) -> &Task {
        self.edit(task).map_or_else(|| self.submitted().task(task), |edit| &edit.task)
    }

    pub fn command(&self, task: TaskId) -> &str {
        let submitted = || self.submission.commands.get(task.index());
        self.edit(task).map(|edit| &edit.command).or_else(submitted).map_or("", String::as_str)
    }

    #[inline]
    pub fn parents(&self, task: TaskId) -> &[Link] {
        self.edit(task).map_or_else(|| self.submitted().dag().parents(task), |edit| &edit.parents)
    }

    #[inline]
    pub fn children(&self, task: TaskId) -> &[Link] {
        match self.children.get(&task) {
            Some(children) => children,
            None if task.index() < self.by_id.len() => self.submitted().dag().children(task),
            None => &[],
        }
    }

    pub fn edges(&self) -> impl Iterator<Item = Edge> {
        self.tasks().flat_map(|from| {
            self.children(from).iter().map(move |link| Edge {
                from,
                to: link.task,
                bytes: link.bytes,
            })
        })
    }

    /// Whether any edge takes up memory.
    pub fn holds_data(&self) -> bool {
        self.submitted().storage() == Storage::Memory && self.edge_bytes > 0
    }

    /// The memory that the task's edges take up while it runs.
    pub fn edge_memory(&self, task: TaskId) -> u64 {
        if !self.holds_data() {
            return 0;
        }
        self.parents(task).iter().chain(self.children(task)).map(|link| link.bytes).sum()
    }

    /// The task as it stands, to be changed and passed to [`Self::edited`].
    pub fn draft(&self, task: TaskId) -> Edit {
        let (command, parents) = (self.command(task).to_owned(), self.parents(task).to_vec());
        Edit { task: self.task(task).clone(), command, parents }
    }

    /// All of it as one graph. After an edit, the first call takes time in proportion to the whole.
    pub fn workflow(&self) -> &Workflow {
        if self.edits.is_empty() {
            return self.submitted();
        }
        self.whole.get_or_init(|| self.build().expect("every edit has been checked"))
    }

    fn build(&self) -> Result<Workflow, InputError> {
        let tasks = self.tasks().map(|task| self.task(task).clone()).collect();
        let (submitted, edges) = (self.submitted(), self.edges().collect::<Vec<_>>());
        Workflow::from_indexed(submitted.name(), submitted.storage(), tasks, &edges)
    }
}
