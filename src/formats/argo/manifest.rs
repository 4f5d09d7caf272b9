//! What an Argo Workflow says beyond the model, and what that means for its plan.

use std::collections::HashSet;

use super::call::{Call, Link, Pin};
use super::objects::Objects;
use super::parallelism::Lanes;
use super::volumes::{self, VolumeGroup};
use crate::model::{Cluster, InputError, Mapping, TaskId, Workflow};

/// What it takes to write a workflow back.
#[derive(Debug)]
pub struct Manifest {
    pub(super) objects: Objects,
    pub(super) entrypoint: Call,
    /// One for each task.
    pub(super) pins: Vec<Pin>,
    pub(super) lanes: Lanes,
    pub(super) volume_groups: Vec<VolumeGroup>,
}

impl Manifest {
    /// Gives one node to the tasks that share a volume that only one node can attach.
    pub fn keep_volumes_together(
        &self,
        workflow: &mut Workflow,
        cluster: &Cluster,
    ) -> Result<(), InputError> {
        if !self.volume_groups.is_empty() {
            let mut tasks = workflow.tasks().raw.clone();
            volumes::confine(&self.volume_groups, &mut tasks, cluster);
            let edges: Vec<_> = workflow.dag().edges().collect();
            *workflow = Workflow::from_indexed(workflow.name(), workflow.storage(), tasks, &edges)?;
        }
        Ok(())
    }

    /// Lists the edges that stand for `parallelism` as waits too. The plan relies on them, and
    /// whoever runs it will not find them in the workflow.
    pub fn add_parallelism_waits(&self, mapping: &mut Mapping) {
        let waits = mapping.waits.iter().enumerate();
        let known: HashSet<Link> = waits
            .flat_map(|(then, waits)| waits.iter().map(move |first| (first.index(), then)))
            .collect();
        for &(first, then) in self.lanes.links.iter().filter(|link| !known.contains(link)) {
            mapping.waits[TaskId::new(then)].push(TaskId::new(first));
        }
    }
}
