//! A table by task whose clones share every page that neither has changed.

use std::ops::{Index, IndexMut};

use crate::model::TaskId;
use crate::shared::Shared;

/// Rows per page. Part of the store's format.
const PAGE: usize = 32;

#[derive(Debug, Clone, PartialEq)]
pub struct Pages<T>(Vec<Shared<Vec<T>>>);

impl<T> Default for Pages<T> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<T: Clone + PartialEq> Pages<T> {
    pub fn push(&mut self, row: T) {
        match self.0.last_mut().filter(|page| page.len() < PAGE) {
            Some(page) => page.edit().push(row),
            None => self.0.push(Shared::new(vec![row])),
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = (TaskId, &T)> {
        self.0.iter().flat_map(|page| page.iter()).enumerate().map(|(at, row)| (at.into(), row))
    }

    pub fn get(&self, task: TaskId) -> Option<&T> {
        self.0.get(task.index() / PAGE)?.get(task.index() % PAGE)
    }

    pub fn page_starts(&self) -> impl ExactSizeIterator<Item = TaskId> {
        (0..self.0.len()).map(|at| TaskId::new(at * PAGE))
    }

    /// The pages that differ from those of `older`, each with its first task.
    pub fn changed_since<'a>(&'a self, older: &'a Self) -> impl Iterator<Item = (TaskId, &'a [T])> {
        let changed =
            self.0.iter().enumerate().filter(move |&(at, page)| older.0.get(at) != Some(page));
        changed.map(|(at, page)| (TaskId::new(at * PAGE), page.as_slice()))
    }
}

impl<T> Index<TaskId> for Pages<T> {
    type Output = T;

    fn index(&self, task: TaskId) -> &T {
        &self.0[task.index() / PAGE][task.index() % PAGE]
    }
}

impl<T: Clone> IndexMut<TaskId> for Pages<T> {
    fn index_mut(&mut self, task: TaskId) -> &mut T {
        &mut self.0[task.index() / PAGE].edit()[task.index() % PAGE]
    }
}
