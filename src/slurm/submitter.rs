//! Gives tasks their jobs, and copes with what `sbatch` refuses.

use std::time::{Duration, Instant};

use tracing::{info, warn};

use super::batch::{Batch, Shape};
use super::cluster::Cluster;
use super::error::RunError;
use super::folder::Folder;
use super::given::MemoryForm;
use super::queue::{Job, Slot, Tag};
use super::sizing::Sizing;
use super::tracker::{Stage, Tracker};
use crate::formats::output::text::some_of;
use crate::formats::slurm::job::{self, Request};
use crate::model::TaskId;

/// A task that is to get a job.
pub struct Order {
    pub task: TaskId,
    /// In bytes.
    pub memory: u64,
    pub pin: Option<String>,
}

pub struct Submitter<'a> {
    pub cluster: &'a mut Cluster,
    pub tracker: &'a mut Tracker,
    pub sizing: Sizing<'a>,
    pub folder: &'a Folder,
    pub run: &'a str,
    /// When the queue was read.
    pub seen: Instant,
    /// Whether a job may do without its pin.
    pub may_unpin: bool,
}

impl<'a> Submitter<'a> {
    /// `orders` has parents first. Stops early where the next round will do better.
    pub async fn submit(&mut self, orders: &'a [Order]) -> Result<(), RunError> {
        // Slurm 22.05 takes a dependency on a job that it has forgotten for met.
        let is_remembered = Duration::from_secs(self.cluster.config().min_job_age) / 2;
        for batch in self.batches(orders)? {
            let is_stale = !is_remembered.is_zero() && self.seen.elapsed() > is_remembered;
            if is_stale && !batch.shape.after.is_empty() {
                continue;
            }
            match self.call(&batch).await {
                Err(error @ RunError::Command { .. }) if !error.is_passing() => {
                    return self.give_way(&batch, error);
                }
                other => other?,
            }
        }
        Ok(())
    }

    fn batches(&self, orders: &'a [Order]) -> Result<Vec<Batch<'a>>, RunError> {
        let workload = self.sizing.workload;
        let (input, size) = (&workload.input, self.cluster.config().max_array_size.max(1) as Slot);
        let mut shaped = Vec::new();
        for &Order { task, memory, ref pin } in orders {
            let track = &self.tracker.tracks[task];
            let parents = input.workflow.dag().parents(task).iter().map(|link| link.task);
            let shape = Shape {
                request: Request::new(input, &[task], memory)?,
                placement: &workload.class(task).placement,
                kind: input.workflow.task(task).kind.as_deref(),
                limit_minutes: self.sizing.time_limit(task, track),
                pin: pin.as_deref(),
                after: parents.filter(|&it| self.tracker.tracks[it].stage != Stage::Done).collect(),
                attempt: track.attempt,
                base: track.slot - if pin.is_some() { 0 } else { track.slot % size },
            };
            shaped.push((shape, (task, track.slot), job::commands(input, &[task]).len()));
        }
        let arrays = job::arrays(
            shaped.iter().map(|(shape, entry, bytes)| (shape, (shape, *entry), *bytes)),
        );
        let batch = |array: Vec<(&Shape<'a>, _)>| Batch {
            shape: array[0].0.clone(),
            tasks: array.into_iter().map(|(_, entry)| entry).collect(),
        };
        Ok(arrays.into_iter().map(batch).collect())
    }

    async fn call(&mut self, batch: &Batch<'_>) -> Result<(), RunError> {
        let (workload, Shape { request, pin, attempt, limit_minutes, .. }) =
            (self.sizing.workload, &batch.shape);
        let parents =
            batch.shape.after.iter().map(|&task| Some(self.tracker.tracks[task].job()?.id));
        let Some(after) = parents.collect::<Option<Vec<_>>>() else { return Ok(()) };
        batch.tasks.iter().try_for_each(|&(_, slot)| self.folder.forget(slot))?;
        let options = batch.options(workload, &self.cluster.given, self.run, self.folder, &after);
        let number =
            self.cluster.slurm.submit(&options, &batch.script(workload, self.folder)).await?;
        for &(task, slot) in &batch.tasks {
            let tag = Tag { run: self.run.to_owned(), slot, attempt: *attempt };
            self.tracker.tracks[task].stage = Stage::Queued(Box::new(Job {
                pin: pin.map(str::to_owned),
                share: request.share.clone(),
                limit_minutes: *limit_minutes,
                ..Job::submitted(batch.job_id(number, slot), tag)
            }));
        }
        let ids = batch.tasks.iter().map(|&(task, _)| workload.id(task));
        match (&batch.tasks[..], pin) {
            (&[(task, _)], Some(node)) => {
                info!("task {:?}: submitted job {number} to {node}", workload.id(task))
            }
            (&[(task, _)], None) => info!("task {:?}: submitted job {number}", workload.id(task)),
            _ => info!("tasks {}: submitted array {number}", some_of(ids, 3, ", ")),
        }
        Ok(())
    }

    /// Drops whatever the runner has added of its own accord, one thing for each refusal.
    fn give_way(&mut self, batch: &Batch<'_>, error: RunError) -> Result<(), RunError> {
        let wants_per_cpu =
            error.sbatch_says(&["mem-per-cpu"]) && self.cluster.given.memory == MemoryForm::PerNode;
        let drops_pin = !wants_per_cpu && self.may_unpin && batch.shape.pin.is_some();
        let drops_limit = !wants_per_cpu && !drops_pin && batch.shape.limit_minutes.is_some();
        let task = self.sizing.workload.id(batch.tasks[0].0).to_owned();
        let change = match error {
            _ if wants_per_cpu => "with --mem-per-cpu",
            _ if drops_pin => "without a pin",
            _ if drops_limit => "without a time limit",
            RunError::Command { message, .. } => return Err(RunError::Refused { task, message }),
            other => return Err(other),
        };
        warn!("task {task:?}: {error}; trying {change}");
        if wants_per_cpu {
            self.cluster.given.memory = MemoryForm::PerCpu { least_mib: 0 };
        }
        for &(task, _) in &batch.tasks {
            // Slurm can list a job that it has refused as one that has failed.
            self.tracker.withdraw(task);
            self.tracker.tracks[task].forgoes_pin |= drops_pin;
            self.tracker.tracks[task].forgoes_limit |= drops_limit;
        }
        Ok(())
    }
}
