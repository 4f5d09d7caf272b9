//! The planned pods of a workflow, as tasks.

use std::sync::Arc;

use super::call::Pin;
use super::pod::Pod;
use super::pod_cache::Attempts;
use super::volumes::VolumeGroup;
use crate::formats::FormatError;
use crate::formats::output::text::some_of;
use crate::model::Task;
use crate::proto::{self, Defaults, TaskIntake};

const UNPLANNED_USER: &str =
    "a pod that is left to the cluster could be the first to mount their volume, on any node";
/// How many tasks a warning lists.
const NAMES: usize = 5;

pub struct Tasks {
    intake: TaskIntake,
    entries: Vec<Entry>,
    /// Whether pods may run among these that the plan does not know.
    pub has_gaps: bool,
}

struct Entry {
    task: Task,
    pod: Arc<Pod>,
    pin: Pin,
    largest_memory: u64,
    is_requested: bool,
}

impl Tasks {
    pub fn new(defaults: &Defaults) -> Self {
        Self { intake: TaskIntake::new(defaults), entries: Vec::new(), has_gaps: false }
    }

    pub fn len(&self) -> usize {
        self.entries.len()
    }

    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    pub fn add(
        &mut self,
        task: proto::Task,
        attempts: Attempts,
        pin: Pin,
    ) -> Result<(), FormatError> {
        let Attempts { first: pod, largest_memory, is_requested, .. } = attempts;
        let task = self.intake.take(task)?;
        self.entries.push(Entry { task, pod, pin, largest_memory, is_requested });
        Ok(())
    }

    pub fn output_bytes(&self) -> Vec<u64> {
        self.entries.iter().map(|entry| entry.pod.output_bytes).collect()
    }

    pub fn volume_groups(&self) -> Vec<VolumeGroup> {
        VolumeGroup::all(&Vec::from_iter(self.entries.iter().map(|entry| &entry.pod.mounts)))
    }

    pub fn pins(&self) -> Vec<Pin> {
        let pin = |entry: &Entry| match self.has_gaps && !entry.pod.mounts.claims.is_empty() {
            true => Pin::Impossible(UNPLANNED_USER),
            false => entry.pin,
        };
        self.entries.iter().map(pin).collect()
    }

    /// While every pod requests what it needs, kube-scheduler finds room for a larger retry. If
    /// one does not, it would count that pod's memory as free, so the plan must keep the room.
    pub fn finish(self, warnings: &mut Vec<String>) -> Vec<Task> {
        let Self { intake, mut entries, .. } = self;
        intake.finish(warnings);
        let unrequested = entries.iter().find(|entry| !entry.is_requested);
        if let Some(example) = unrequested.map(|entry| entry.task.id.clone()) {
            let mut raised = Vec::new();
            for entry in entries.iter_mut().filter(|entry| entry.largest_memory > entry.task.memory)
            {
                entry.task.memory = entry.largest_memory;
                raised.push(format!("{:?}", entry.task.id));
            }
            if !raised.is_empty() {
                warnings.push(format!(
                    "planned with the memory of their largest retry, because {example:?} requests \
                     less than its dagstow/memory: {}",
                    some_of(raised.iter().map(String::as_str), NAMES, ", ")
                ));
            }
        }
        entries.into_iter().map(|entry| entry.task).collect()
    }
}
