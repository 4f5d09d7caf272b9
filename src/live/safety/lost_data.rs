//! Makes data again that was only in memory.

use std::collections::BTreeSet;

use crate::live::cache::Cache;
use crate::live::state::{Cause, Row, Serial, TaskState};
use crate::model::TaskId;

/// The memory that held the inputs of `consumers` is gone, so whatever made them runs again, and
/// whatever fed that through the same memory. The caller asks for the repair.
pub fn rerun_producers(cache: &mut Cache, serial: Serial, consumers: &[TaskId]) {
    let run = cache.run(serial);
    let (mut needy, mut producers) = (consumers.to_vec(), BTreeSet::new());
    while let Some(task) = needy.pop() {
        for input in run.spec.parents(task).iter().filter(|input| input.bytes > 0) {
            let is_lost =
                run.state(input.task) == TaskState::Succeeded && run.is_local(input.task, task);
            if is_lost && producers.insert(input.task) {
                needy.push(input.task);
            }
        }
    }
    if producers.is_empty() {
        return;
    }
    tracing::info!(workflow = run.name(), tasks = producers.len(), "lost data is made again");
    cache.counters.reruns += producers.len() as u64;
    cache.rewrite(serial, |run| {
        for task in producers {
            let (row, displaced) = (run.rows[task].clone(), Some(Cause::DataLost));
            let (state, retries) = (TaskState::Pending, row.retries + 1);
            run.put(task, Row { state, displaced, retries, position: 0, ..row });
        }
    });
}
