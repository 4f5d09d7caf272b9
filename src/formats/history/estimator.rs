//! Completes tasks from the history.

use super::benchmark::BenchmarkIndex;
use super::records::Records;
use super::tally::{Needs, Tally};
use crate::formats::slurm::job;
use crate::proto::{self, Defaults, counted};

pub struct Estimator<'a> {
    records: &'a Records,
    defaults: Defaults,
    benchmarks: BenchmarkIndex<'a>,
    tasks: usize,
    found: usize,
    /// Tasks that neither succeeded themselves nor have a kind that did.
    only_failed: usize,
}

impl<'a> Estimator<'a> {
    /// `names` has the id and the kind of each task.
    pub fn new<'n>(
        records: &'a Records,
        defaults: &Defaults,
        names: impl Iterator<Item = (&'n str, &'n str)>,
    ) -> Self {
        let benchmarks = BenchmarkIndex::new(&records.benchmarks, names.map(kind_or_id));
        Self { records, defaults: *defaults, benchmarks, tasks: 0, found: 0, only_failed: 0 }
    }

    /// Fills in what the task does not state: from its own runs, else from what the service has
    /// learnt of its kind, else from the runs of its kind.
    pub fn complete(&mut self, task: &mut proto::Task) {
        let records = self.records;
        if !records.tell_of_tasks() {
            return;
        }
        let (id, kind) = (&*task.id, kind_or_id((&task.id, &task.kind)));
        let own = records.named(id).or_else(|| self.benchmarks.of_task(id, kind));
        let alike = (records.by_process.get(kind).copied())
            .or_else(|| records.named(kind))
            .or_else(|| self.benchmarks.of_kind(kind))
            .or_else(|| records.named_alike(id).or_else(|| records.named_alike(kind)))
            .or_else(|| records.named(job::stem(id)).filter(|_| task.kind.is_empty()));
        let learnt = records.learnt.needs(kind, task.input_bytes);
        self.tasks += 1;
        self.found += usize::from(own.is_some() || alike.is_some() || learnt.is_some());

        let Tally { at_least, .. } = own.or(alike).unwrap_or_default();
        let (own, alike) = (own.unwrap_or_default().largest, alike.unwrap_or_default().typical());
        let Needs { seconds, memory, cores } = own.or(learnt.unwrap_or_default()).or(alike);
        self.only_failed +=
            usize::from(task.work.or(seconds).is_none() && at_least.seconds.is_some());
        // A failed attempt can raise a figure, but never stands for one below the default.
        let outlasted =
            at_least.seconds.filter(|&least| least > seconds.unwrap_or(self.defaults.work));
        let outgrown =
            at_least.memory.filter(|&least| least > memory.unwrap_or(self.defaults.memory));
        task.work = task.work.or(own.seconds).or(outlasted).or(seconds);
        task.memory_bytes = task.memory_bytes.or(outgrown.or(memory).map(|bytes| bytes as i64));
        if task.cores == 0.0 {
            task.cores = cores.or(at_least.cores).unwrap_or_default();
        }
    }

    pub fn finish(self, warnings: &mut Vec<String>) {
        if self.tasks > 0 && self.found == 0 {
            warnings.push("the history has no task's id or kind".to_owned());
        } else if let Some(path) = self.benchmarks.stray {
            warnings
                .push(format!("benchmarks whose path names no rule are ignored, such as {path:?}"));
        }
        if self.only_failed > 0 {
            let tasks = counted(self.only_failed, self.tasks, "task");
            warnings
                .push(format!("{tasks} only failed attempts in the history, and may need more"));
        }
    }
}

/// A task without a kind is one of its own.
fn kind_or_id<'n>((id, kind): (&'n str, &'n str)) -> &'n str {
    if kind.is_empty() { id } else { kind }
}
