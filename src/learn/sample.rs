//! What is kept of one attempt.

use std::sync::Arc;

use crate::model::Task;

/// Shorter times are not told apart.
const LEAST_SECONDS: f64 = 0.1;
/// Nor are smaller sizes.
const LEAST_BYTES: f64 = 1e6;

/// What tells the tasks of one kind apart before they run.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Clue {
    /// The runtime that the workflow states.
    Stated,
    /// The size of the input.
    Input,
    /// How long the task's parents took, for their kinds. A large sample is slow at every step.
    Parents,
}

/// The logarithm of each [`Clue`] that a task has.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Clues {
    pub stated: Option<f32>,
    pub input: Option<f32>,
    pub parents: f32,
}

impl Clue {
    /// The best clue that the task has.
    pub fn of(task: &Task) -> Self {
        match (task.work_is_assumed, task.input_bytes) {
            (false, _) => Self::Stated,
            (true, Some(_)) => Self::Input,
            (true, None) => Self::Parents,
        }
    }
}

impl Clues {
    pub fn of(task: &Task, parents: f64) -> Self {
        Self {
            stated: (!task.work_is_assumed).then(|| log_seconds(task.work) as f32),
            input: task.input_bytes.map(|bytes| log_bytes(bytes) as f32),
            parents: parents as f32,
        }
    }

    pub fn get(&self, clue: Clue) -> Option<f64> {
        match clue {
            Clue::Stated => self.stated,
            Clue::Input => self.input,
            Clue::Parents => Some(self.parents),
        }
        .map(f64::from)
    }
}

#[derive(Debug, Clone, PartialEq)]
pub struct Sample {
    /// The node's instance type or, if it has none, its name.
    pub hardware: Arc<str>,
    pub clues: Clues,
    /// The logarithm of the runtime, times the node's stated speed and own offset.
    pub log_work: Option<f32>,
    pub peak_bytes: Option<u64>,
    /// Below 1 for a sample from a node that is unlike the others of its type.
    pub trust: f32,
}

pub fn log_seconds(seconds: f64) -> f64 {
    seconds.max(LEAST_SECONDS).ln()
}

pub fn log_bytes(bytes: u64) -> f64 {
    (bytes as f64).max(LEAST_BYTES).ln()
}
