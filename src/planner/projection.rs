//! [`Resources`] as rows of plain numbers, for the planners' inner loops.

use std::collections::BTreeSet;

use rustc_hash::FxHashMap;

use crate::model::{Cluster, InputError, NodeId, PerTask, Resource, Resources, TaskId, Workflow};

/// The columns that every row has. Further resources follow from [`FURTHER`] on.
pub const MEMORY: usize = 0;
pub const CORES: usize = 1;
pub const FURTHER: usize = 2;

/// Bounds the further columns of all rows together.
const MAX_CELLS: usize = 16_000_000;

/// Each task's demand and each node's capacity, with one column for each resource in use: memory,
/// cores, pod slots if some node limits them, and whatever some task asks for by name.
pub struct Projection {
    resources: Vec<Resource>,
    demands: Vec<i64>,
    capacities: Vec<i64>,
}

impl Projection {
    pub fn new(workflow: &Workflow, cluster: &Cluster) -> Result<Self, InputError> {
        let (tasks, nodes) = (workflow.tasks(), cluster.nodes());
        let mut names = BTreeSet::new();
        for task in tasks {
            names.extend(task.named.iter().map(|(name, _)| name));
        }
        let mut resources = vec![Resource::Memory, Resource::Cores];
        resources.extend(nodes.iter().any(|node| node.pods.is_some()).then_some(Resource::Pods));
        resources.extend(names.into_iter().cloned().map(Resource::Named));
        let (count, limit) = (resources.len() - FURTHER, MAX_CELLS / (tasks.len() + nodes.len()));
        if count > limit {
            let what = "further resources for this many tasks and nodes";
            return Err(InputError::TooMany { what, count, limit });
        }
        let mut demands = Vec::with_capacity(tasks.len() * resources.len());
        tasks.indices().for_each(|task| demands.extend(row(&resources, &workflow.demand(task))));
        let mut capacities = Vec::with_capacity(nodes.len() * resources.len());
        nodes.iter().for_each(|node| capacities.extend(row(&resources, &node.capacity())));
        Ok(Self { resources, demands, capacities })
    }

    /// The number of columns.
    #[inline]
    pub fn width(&self) -> usize {
        self.resources.len()
    }

    #[inline]
    pub fn demand(&self, task: TaskId) -> &[i64] {
        &self.demands[task.index() * self.width()..][..self.width()]
    }

    #[inline]
    pub fn capacity(&self, node: NodeId) -> &[i64] {
        &self.capacities[node.index() * self.width()..][..self.width()]
    }

    /// The capacity of every node, in the cluster's order.
    pub fn capacities(&self) -> impl Iterator<Item = &[i64]> {
        self.capacities.chunks_exact(self.width())
    }

    /// The different demands, and which of them each task has.
    pub fn shapes(&self) -> (Vec<&[i64]>, PerTask<u32>) {
        let (mut shapes, mut known) = (Vec::new(), FxHashMap::default());
        let shape_of = |demand| {
            *known.entry(demand).or_insert_with(|| {
                shapes.push(demand);
                shapes.len() as u32 - 1
            })
        };
        let of_task = self.demands.chunks_exact(self.width()).map(shape_of).collect();
        (shapes, of_task)
    }

    pub fn project(&self, amounts: &Resources) -> Vec<i64> {
        row(&self.resources, amounts).collect()
    }
}

fn row(resources: &[Resource], amounts: &Resources) -> impl Iterator<Item = i64> {
    resources.iter().map(|resource| amounts.get(resource).clamp(0, 1 << 62) as i64)
}

/// Whether `supply` has at least `demand` in every column.
#[inline]
pub fn covers(supply: &[i64], demand: &[i64]) -> bool {
    supply.iter().zip(demand).all(|(supply, demand)| supply >= demand)
}
