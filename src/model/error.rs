use std::ops::RangeInclusive;

use super::limits;

/// Why a workflow or cluster was refused. Names are printed quoted and escaped.
#[derive(Debug, Clone, PartialEq, thiserror::Error)]
pub enum InputError {
    #[error("the workflow has no tasks")]
    NoTasks,
    #[error("the cluster has no nodes")]
    NoNodes,
    #[error("{count} {what} are more than the limit of {limit}")]
    TooMany { what: &'static str, count: usize, limit: usize },
    #[error("{kind} number {position} needs a name of 1 to {} bytes", limits::NAME_BYTES)]
    BadName { kind: &'static str, position: usize },
    #[error("{kind} {name:?} is listed twice")]
    Duplicate { kind: &'static str, name: String },
    #[error("the edge {from:?} -> {to:?} names the unknown task {unknown:?}")]
    UnknownTask { from: String, to: String, unknown: String },
    #[error("the workflow has a cycle: {}", show_cycle(.0))]
    Cycle(Vec<String>),
    #[error("{owner}: {field} is {value:?}, but must be between {:?} and {:?}", .range.start(), .range.end())]
    OutOfRange { owner: String, field: &'static str, value: f64, range: RangeInclusive<f64> },
    #[error("{owner}: {what} is more than the limit of 1 EiB")]
    TooLarge { owner: String, what: &'static str },
    #[error("{owner}: {what} is longer than the limit of {} bytes", limits::NAME_BYTES)]
    TooLong { owner: String, what: &'static str },
    #[error("{owner}: the resource {name:?} {problem}")]
    BadResource { owner: String, name: String, problem: String },
}

fn show_cycle(tasks: &[String]) -> String {
    const SHOWN: usize = 12;
    let mut steps: Vec<_> = tasks.iter().take(SHOWN).map(|id| format!("{id:?}")).collect();
    if tasks.len() > SHOWN {
        steps.push(format!("({} more)", tasks.len() - SHOWN));
    }
    steps.extend(tasks.first().map(|id| format!("{id:?}")));
    steps.join(" -> ")
}

/// Refuses NaN too, since no range contains it.
pub fn check_range(
    owner: impl FnOnce() -> String,
    field: &'static str,
    value: f64,
    range: RangeInclusive<f64>,
) -> Result<(), InputError> {
    if range.contains(&value) {
        return Ok(());
    }
    Err(InputError::OutOfRange { owner: owner(), field, value, range })
}

pub(super) fn check_bytes(
    owner: impl FnOnce() -> String,
    what: &'static str,
    bytes: u64,
) -> Result<(), InputError> {
    if bytes <= limits::BYTES {
        return Ok(());
    }
    Err(InputError::TooLarge { owner: owner(), what })
}

pub fn check_count(what: &'static str, count: usize, limit: usize) -> Result<(), InputError> {
    if count <= limit {
        return Ok(());
    }
    Err(InputError::TooMany { what, count, limit })
}

pub(super) fn check_name(kind: &'static str, index: usize, name: &str) -> Result<(), InputError> {
    if (1..=limits::NAME_BYTES).contains(&name.len()) {
        return Ok(());
    }
    Err(InputError::BadName { kind, position: index + 1 })
}
