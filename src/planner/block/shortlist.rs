//! The search keeps a table with one entry per pair of nodes, so huge clusters are narrowed first.

use crate::model::{Cluster, NodeId, PerNode};
use crate::planner::quotient::Blocks;
use crate::planner::{PlanError, Present, Problem};

const MAX_NODES: usize = 1024;

pub struct Shortlist {
    cluster: Cluster,
    original: PerNode<NodeId>,
}

impl Shortlist {
    /// The nodes that some task cannot do without, then the fastest and the largest in turn.
    pub fn of(problem: &Problem) -> Option<Self> {
        let nodes = problem.cluster.nodes();
        if nodes.len() <= MAX_NODES {
            return None;
        }
        let mut fastest: Vec<_> =
            nodes.indices().filter(|&node| problem.admits_any(node)).collect();
        let mut largest = fastest.clone();
        fastest.sort_by(|&a, &b| {
            nodes[b].speed.total_cmp(&nodes[a].speed).then(nodes[b].memory.cmp(&nodes[a].memory))
        });
        largest.sort_by(|&a, &b| {
            nodes[b].memory.cmp(&nodes[a].memory).then(nodes[b].speed.total_cmp(&nodes[a].speed))
        });

        let mut chosen: std::collections::BTreeSet<_> =
            problem.unrivalled_nodes().into_iter().flatten().collect();
        for node in fastest.into_iter().zip(largest).flat_map(<[_; 2]>::from) {
            if chosen.len() < MAX_NODES {
                chosen.insert(node);
            }
        }
        let cluster = Cluster::new(
            chosen.iter().map(|&node| nodes[node].clone()).collect(),
            problem.cluster.network().clone(),
        );
        Some(Self { cluster: cluster.ok()?, original: chosen.into_iter().collect() })
    }

    pub fn problem<'a>(&'a self, whole: &Problem<'a>) -> Result<Problem<'a>, PlanError> {
        let started = whole
            .present
            .started
            .iter()
            .filter_map(|&(task, node)| Some((task, self.original.binary_search(&node).ok()?)));
        Problem::resume(
            whole.workflow,
            &self.cluster,
            Present { started: started.collect(), ..Present::default() },
        )
    }

    pub fn widen(&self, blocks: Blocks) -> Blocks {
        Blocks { node: blocks.node.iter().map(|&node| self.original[node]).collect(), ..blocks }
    }
}
