//! The result of a block planner, and its quotient graph.

use petgraph::algo::toposort;
use petgraph::graph::{DiGraph, NodeIndex};
use petgraph::visit::EdgeRef;
use rustc_hash::FxHashMap;

use super::Problem;
use crate::model::{Mapping, NodeId, PerTask, TaskId};

/// What a block planner decides. The tasks on one node form a block.
#[derive(Debug, Clone, PartialEq)]
pub struct Blocks {
    pub node: PerTask<NodeId>,
    /// Every task once, each block's in the order they run. Blocks may interleave.
    pub order: Vec<TaskId>,
}

impl Blocks {
    /// Lists the blocks parents first, and makes each task wait for the one before it.
    pub fn into_mapping(self, problem: &Problem) -> Mapping {
        let Self { node, mut order } = self;
        // A cyclic quotient graph is left for the verifier to report.
        if let Ok(quotient) = Quotient::new(problem, &node) {
            let mut rank = problem.cluster.per_node(0);
            quotient.order.iter().enumerate().for_each(|(position, &block)| rank[block] = position);
            order.sort_by_key(|&task| rank[node[task]]);
        }
        let mut waits = problem.dag().per_task(Vec::new());
        for pair in order.windows(2) {
            let (before, task) = (pair[0], pair[1]);
            if node[before] == node[task]
                && problem.dag().parents(task).iter().all(|parent| parent.task != before)
            {
                waits[task].push(before);
            }
        }
        Mapping { order, node, waits }
    }

    /// Infinite if the quotient graph has a cycle.
    #[cfg(test)]
    pub fn makespan(&self, problem: &Problem) -> f64 {
        Quotient::new(problem, &self.node).map_or(f64::INFINITY, |quotient| {
            quotient.bottom_weights(problem).into_iter().fold(0.0, f64::max)
        })
    }
}

/// One vertex per node of the cluster, weighing its block's seconds; edges weigh bytes.
pub struct Quotient {
    graph: DiGraph<f64, u64>,
    /// All nodes, parent blocks first.
    pub order: Vec<NodeId>,
}

impl Quotient {
    /// Fails with a node on a cycle.
    pub fn new(problem: &Problem, node: &PerTask<NodeId>) -> Result<Self, NodeId> {
        let mut graph = DiGraph::new();
        for _ in problem.cluster.nodes() {
            graph.add_node(0.0);
        }
        for (task, &block) in node.iter_enumerated() {
            graph[vertex(block)] += problem.duration(task, block);
        }
        let mut edge_between = FxHashMap::default();
        for edge in problem.dag().edges().filter(|edge| node[edge.from] != node[edge.to]) {
            let (from, to) = (vertex(node[edge.from]), vertex(node[edge.to]));
            let index =
                *edge_between.entry((from, to)).or_insert_with(|| graph.add_edge(from, to, 0));
            graph[index] += edge.bytes;
        }
        match toposort(&graph, None) {
            Ok(order) => Ok(Self {
                order: order.into_iter().map(|v| NodeId::new(v.index())).collect(),
                graph,
            }),
            Err(_) => {
                let cycles = petgraph::algo::kosaraju_scc(&graph)
                    .into_iter()
                    .filter(|component| component.len() > 1);
                Err(NodeId::new(cycles.flatten().min().map_or(0, NodeIndex::index)))
            }
        }
    }

    /// The blocks that consume from `block`, each with the seconds that its data takes.
    pub fn children<'a>(
        &'a self,
        problem: &'a Problem,
        block: NodeId,
    ) -> impl Iterator<Item = (NodeId, f64)> + 'a {
        self.graph.edges(vertex(block)).map(move |edge| {
            let child = NodeId::new(edge.target().index());
            (child, problem.cluster.transfer_seconds(block, child, *edge.weight()))
        })
    }

    /// The seconds from each block's start to the end of its last descendant: the paper's equation 1.
    /// Plans are timed forward, so tests use this as a second opinion.
    #[cfg(test)]
    pub fn bottom_weights(&self, problem: &Problem) -> crate::model::PerNode<f64> {
        let mut bottom = problem.cluster.per_node(0.0);
        for &block in self.order.iter().rev() {
            let below = self.children(problem, block).map(|(child, delay)| delay + bottom[child]);
            bottom[block] = self.graph[vertex(block)] + below.fold(0.0, f64::max);
        }
        bottom
    }
}

fn vertex(block: NodeId) -> NodeIndex {
    NodeIndex::new(block.index())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::{Model, Storage, memory_in_blocks};
    use crate::planner::evaluate;
    use crate::planner::testing::{cluster, ids, workflow};

    /// Figure 1 of the paper: nine unit tasks in blocks of 4, 1, 3 and 1.
    #[test]
    fn the_papers_example_has_bottom_weights_12_7_5_1() {
        let edges = [
            (1, 2),
            (1, 3),
            (1, 4),
            (2, 5),
            (3, 6),
            (4, 6),
            (5, 7),
            (5, 9),
            (6, 7),
            (6, 8),
            (7, 8),
            (8, 9),
        ];
        let example = workflow(
            Storage::Memory,
            &[(1.0, 1); 9],
            &edges.map(|(from, to)| (from - 1, to - 1, 1)),
        );
        let nodes = cluster(&[(1.0, 100, 1); 4], 1.0);
        let problem = Problem::new(&example, &nodes).unwrap();
        let blocks = Blocks {
            node: ids([0, 0, 0, 0, 1, 2, 2, 2, 3]),
            order: example.dag().topological().to_vec(),
        };

        let bottom = Quotient::new(&problem, &blocks.node).unwrap().bottom_weights(&problem);
        assert_eq!(bottom.raw, [12.0, 7.0, 5.0, 1.0]);
        let plan = evaluate(&problem, Model::Block, blocks.into_mapping(&problem)).unwrap();
        assert_eq!(plan.timing.makespan, 12.0);
        assert_eq!(plan.critical_path.len(), 9);

        let four_with_nine = ids([0, 0, 0, 3, 1, 2, 2, 2, 3]);
        assert!(Quotient::new(&problem, &four_with_nine).is_err());
    }

    #[test]
    fn an_edge_that_leaves_is_held_until_the_block_ends() {
        let fork = workflow(Storage::Memory, &[(1.0, 10); 4], &[(0, 1, 1), (0, 3, 100), (1, 2, 2)]);
        let nodes = cluster(&[(1.0, 1000, 1); 2], 1.0);
        let (order, node): (Vec<_>, _) = (ids([0, 1, 2, 3]), ids([0, 0, 0, 1]));
        let in_use: Vec<_> =
            memory_in_blocks(&fork, &nodes, &order, &node).map(|(_, bytes)| bytes).collect();
        assert_eq!(in_use, [111, 113, 112, 110]);
    }
}
