//! Which nodes each task may use: those that admit it, and have enough of its further resources.
//!
//! Neither depends on what else is on the node. The block model runs one task at a time, so its
//! planners need to know nothing more of further resources.

use std::collections::HashMap;

use fixedbitset::FixedBitSet;
use rustc_hash::FxHashMap;

use super::projection::{FURTHER, Projection};
use crate::model::{Cluster, Constraints, InputError, NodeId, PerTask, TaskId, Workflow};

/// Bounds the table of groups and nodes.
const MAX_CHECKS: usize = 200_000_000;

pub struct Eligibility {
    /// Tasks of one group may use the same nodes. Group 0 may use all that take any task.
    group: PerTask<u32>,
    nodes: Vec<FixedBitSet>,
}

impl Eligibility {
    /// A task in `started` may use its own node and no other.
    pub fn new(
        workflow: &Workflow,
        cluster: &Cluster,
        projection: &Projection,
        started: &[(TaskId, NodeId)],
    ) -> Result<Self, InputError> {
        let mut this = Self::by_constraints(workflow, cluster)?;
        if projection.width() > FURTHER {
            this.narrow(cluster, projection)?;
        }
        let mut pinned = HashMap::new();
        for &(task, node) in started {
            this.group[task] = *pinned.entry(node).or_insert_with(|| {
                this.nodes.push(FixedBitSet::from_iter([node.index()]));
                this.nodes.len() as u32 - 1
            });
        }
        Ok(this)
    }

    fn by_constraints(workflow: &Workflow, cluster: &Cluster) -> Result<Self, InputError> {
        let mut distinct = vec![Constraints::NONE];
        let mut known = HashMap::new();
        let mut group = PerTask::with_capacity(workflow.tasks().len());
        for task in workflow.tasks() {
            group.push(task.constraints.as_deref().map_or(0, |constraints| {
                *known.entry(constraints).or_insert_with(|| {
                    distinct.push(constraints);
                    distinct.len() as u32 - 1
                })
            }));
        }
        check_groups(distinct.len(), cluster)?;
        let admitting = |constraints: &&Constraints| {
            let nodes = cluster.nodes().iter().enumerate();
            let open = nodes.filter(|(_, node)| !node.cordoned && constraints.admit(node));
            open.map(|(index, _)| index).collect()
        };
        Ok(Self { group, nodes: distinct.iter().map(admitting).collect() })
    }

    /// Drops the nodes that lack a further resource. Demands are rounded up to the next size of
    /// node, so that tasks with different demands still share a group.
    fn narrow(&mut self, cluster: &Cluster, projection: &Projection) -> Result<(), InputError> {
        let sizes_of = |column| {
            let mut sizes: Vec<_> = projection.capacities().map(|row| row[column]).collect();
            sizes.sort_unstable();
            sizes.dedup();
            (column, sizes)
        };
        let sizes: Vec<_> = (FURTHER..projection.width()).map(sizes_of).collect();
        let mut known = FxHashMap::default();
        for (task, group) in self.group.iter_mut_enumerated() {
            let too_small = |(column, sizes): &(usize, Vec<i64>)| {
                let below = sizes.partition_point(|&size| size < projection.demand(task)[*column]);
                Some((*column, sizes[below.checked_sub(1)?]))
            };
            let too_small: Vec<_> = sizes.iter().filter_map(too_small).collect();
            if too_small.is_empty() {
                continue;
            }
            *group = *known.entry((*group, too_small)).or_insert_with_key(|(group, too_small)| {
                let is_large_enough = |&node: &usize| {
                    let capacity = projection.capacity(NodeId::new(node));
                    too_small.iter().all(|&(column, size)| capacity[column] > size)
                };
                let nodes = self.nodes[*group as usize].ones().filter(is_large_enough).collect();
                self.nodes.push(nodes);
                self.nodes.len() as u32 - 1
            });
            check_groups(self.nodes.len(), cluster)?;
        }
        Ok(())
    }

    #[inline]
    pub fn group(&self, task: TaskId) -> usize {
        self.group[task] as usize
    }

    /// The nodes of each group.
    #[inline]
    pub fn groups(&self) -> &[FixedBitSet] {
        &self.nodes
    }
}

fn check_groups(count: usize, cluster: &Cluster) -> Result<(), InputError> {
    let (what, limit) =
        ("different node constraints on this cluster", MAX_CHECKS / cluster.nodes().len());
    if count > limit { Err(InputError::TooMany { what, count, limit }) } else { Ok(()) }
}
