//! What all workflows together have on the nodes, read from a snapshot alone.

use std::collections::BTreeMap;

use rustc_hash::{FxHashMap, FxHashSet};

use crate::live::state::{Name, Run, Snapshot, TaskState};
use crate::model::{Node, Resources};
use crate::shared::Shared;

/// A node, and what all workflows have on it.
#[derive(Debug, Clone, PartialEq)]
pub struct NodeUsage {
    pub node: Shared<Node>,
    /// Taken up by running and released tasks, and by held data.
    pub used: Resources,
    /// Running or released.
    pub tasks_in_flight: usize,
    pub tasks_pending: usize,
}

impl Snapshot {
    /// What the running and released tasks take, of each tenant that has an unfinished workflow.
    pub fn tenant_usage(&self) -> BTreeMap<Name, Resources> {
        let mut tenants: BTreeMap<_, Resources> = BTreeMap::new();
        for run in self.runs.values().filter(|run| run.head.finished_at.is_none()) {
            let used = tenants.entry(run.tenant().clone()).or_default();
            for (task, _) in run.rows.iter().filter(|(_, row)| row.state.is_in_flight()) {
                *used += &run.demand(task);
            }
        }
        tenants
    }

    /// Every node by name. This takes time in proportion to the unfinished workflows.
    pub fn usage(&self) -> Vec<NodeUsage> {
        let idle = |node: &Shared<Node>| NodeUsage {
            node: node.clone(),
            used: Resources::default(),
            tasks_in_flight: 0,
            tasks_pending: 0,
        };
        let mut nodes: Vec<_> = self.inventory.nodes.values().map(idle).collect();
        let index: FxHashMap<_, _> = self.inventory.nodes.keys().zip(0..).collect();
        for run in self.runs.values().filter(|run| run.head.finished_at.is_none()) {
            for (task, row) in run.rows.iter().filter(|(_, row)| !row.state.is_over()) {
                let Some(&at) = row.node.as_ref().and_then(|node| index.get(node)) else {
                    continue;
                };
                let usage: &mut NodeUsage = &mut nodes[at];
                if row.state.is_in_flight() {
                    usage.used += &run.demand(task);
                    usage.tasks_in_flight += 1;
                } else {
                    usage.tasks_pending += 1;
                }
            }
            for (node, bytes) in held_data(run) {
                index
                    .get(node)
                    .into_iter()
                    .for_each(|&at| nodes[at].used.memory += i128::from(bytes));
            }
        }
        nodes
    }
}

/// The outputs of finished tasks that wait on their node, for a consumer or for their block's end.
fn held_data(run: &Run) -> Vec<(&Name, u64)> {
    if !run.spec.holds_data() {
        return Vec::new();
    }
    let open = run.rows.iter().filter(|(_, row)| !row.state.is_over());
    let busy: FxHashSet<_> = open.filter_map(|(_, row)| row.node.as_ref()).collect();
    let held = run.spec.edges().filter(|edge| {
        let awaits_consumer =
            run.is_local(edge.from, edge.to) && run.state(edge.to) == TaskState::Pending;
        run.state(edge.from) == TaskState::Succeeded
            && (awaits_consumer || run.leaves_block(edge.from, edge.to))
    });
    let on_nodes = held.filter_map(|edge| Some((run.rows[edge.from].node.as_ref()?, edge.bytes)));
    on_nodes.filter(|(node, _)| busy.contains(node)).collect()
}
