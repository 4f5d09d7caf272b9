//! The waits that the written workflow must enforce.

use std::collections::HashSet;

use crate::formats::argo::Manifest;
use crate::formats::argo::call::Link;
use crate::formats::output::Planned;
use crate::model::{Node, Resources, TaskId};

/// The task `then` starts after `first` has ended.
#[derive(Debug, Clone, Copy)]
pub struct Wait {
    pub first: usize,
    pub then: usize,
}

/// Those of the plan, in its order. The edges that stand for `parallelism` are among them, unless
/// Argo's own limit is enough to keep every node from overflowing.
pub fn of(manifest: &Manifest, planned: &Planned) -> Vec<Wait> {
    let mut mapping = planned.plan.mapping.clone();
    manifest.add_parallelism_waits(&mut mapping);
    let is_spared = !manifest.lanes.links.is_empty() && has_room(planned, manifest.lanes.width);
    let spared: HashSet<&Link> = manifest.lanes.links.iter().filter(|_| is_spared).collect();
    let waits_of =
        |&then: &TaskId| mapping.waits[then].iter().map(move |first| (first.index(), then.index()));
    let links = mapping.order.iter().flat_map(waits_of).filter(|link| !spared.contains(link));
    links.map(|(first, then)| Wait { first, then }).collect()
}

/// Whether each node holds any `width` of its tasks at once.
fn has_room(planned: &Planned, width: usize) -> bool {
    let (workflow, nodes) = (&planned.input.workflow, planned.cluster.nodes());
    let mut loads = vec![(Resources::default(), Resources::default()); nodes.len()];
    for (task, node) in planned.plan.mapping.node.iter_enumerated() {
        let ((largest, total), demand) = (&mut loads[node.index()], workflow.demand(task));
        *largest = largest.max(&demand);
        *total += &demand;
    }
    let fits = |(node, (largest, total)): (&Node, &(Resources, Resources))| {
        node.capacity().holds(&largest.scaled(width as f64).min(total))
    };
    nodes.iter().zip(&loads).all(fits)
}
