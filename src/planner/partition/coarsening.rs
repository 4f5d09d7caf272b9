//! Shrinks a graph by contracting edges, without ever closing a cycle.

use super::graph::{Graph, Orientation};
use crate::model::{Dag, Edge, PerTask, TaskId};

/// A graph this small is bisected directly.
const COARSE_ENOUGH: usize = 100;
/// No cluster outweighs this many average vertices of the level below…
const GROWTH: f64 = 8.0;
/// …nor this share of the graph.
const LARGEST_SHARE: f64 = 1.0 / 40.0;
/// A level that keeps more of the vertices than this is not worth its cost.
const MOST_KEPT: f64 = 0.8;

pub struct Level {
    pub graph: Graph,
    /// For each vertex of the next finer graph, the vertex here that holds it.
    pub cluster: PerTask<TaskId>,
}

/// Ever coarser versions of `graph`. There may be none.
pub fn coarsen(graph: &Graph) -> Vec<Level> {
    let mut levels: Vec<Level> = Vec::new();
    loop {
        let finer = levels.last().map_or(graph, |level| &level.graph);
        if finer.size() <= COARSE_ENOUGH {
            return levels;
        }
        let [down, up] =
            [Orientation::Down, Orientation::Up].map(|way| Clustering::new(finer, way));
        let clustering = if up.hidden_bytes > down.hidden_bytes { up } else { down };
        if clustering.weight.len() as f64 > MOST_KEPT * finer.size() as f64 {
            return levels;
        }
        levels.push(clustering.contract(finer));
    }
}

struct Clustering {
    cluster: PerTask<TaskId>,
    weight: PerTask<f64>,
    /// The bytes on edges inside clusters.
    hidden_bytes: u64,
}

impl Clustering {
    /// Visits the vertices in topological order. Each opens a cluster or joins the newest one
    /// behind it, so every edge leads from an older cluster to a newer one.
    fn new(graph: &Graph, orientation: Orientation) -> Self {
        let limit = graph.total_weight * LARGEST_SHARE.min(GROWTH / graph.size() as f64);
        let mut cluster = graph.dag.per_task(TaskId::new(0));
        let (mut weight, mut hidden_bytes) = (PerTask::<f64>::new(), 0);
        let mut visit = |&vertex: &TaskId| {
            let behind = graph.behind(vertex, orientation);
            let (mut newest, mut tie, mut heaviest) = (None, 0, 0);
            for link in behind {
                heaviest = link.bytes.max(heaviest);
                let other = Some(cluster[link.task]);
                if other > newest {
                    (newest, tie) = (other, 0);
                }
                if other == newest {
                    tie += link.bytes;
                }
            }
            let has_room = |&other: &TaskId| weight[other] + graph.weight[vertex] <= limit;
            if let Some(other) = newest.filter(has_room).filter(|_| 2 * tie >= heaviest) {
                cluster[vertex] = other;
                weight[other] += graph.weight[vertex];
                hidden_bytes += tie;
            } else {
                cluster[vertex] = weight.push(graph.weight[vertex]);
            }
        };
        match orientation {
            Orientation::Down => graph.dag.topological().iter().for_each(&mut visit),
            Orientation::Up => graph.dag.topological().iter().rev().for_each(&mut visit),
        }
        Self { cluster, weight, hidden_bytes }
    }

    fn contract(self, finer: &Graph) -> Level {
        let Self { cluster, weight, .. } = self;
        let mut members: Vec<_> =
            cluster.iter_enumerated().map(|(vertex, &of)| (of, vertex)).collect();
        members.sort_unstable_by_key(|&(of, _)| of);
        let mut edges: Vec<Edge> = Vec::new();
        let mut last_edge_to = vec![usize::MAX; weight.len()];
        for (from, vertex) in members {
            for child in finer.dag.children(vertex) {
                let to = cluster[child.task];
                match edges.get_mut(last_edge_to[to.index()]) {
                    _ if to == from => {}
                    Some(edge) if edge.from == from => edge.bytes += child.bytes,
                    _ => {
                        last_edge_to[to.index()] = edges.len();
                        edges.push(Edge { from, to, bytes: child.bytes });
                    }
                }
            }
        }
        let dag = Dag::new(weight.len(), &edges).expect("edges follow the age of the clusters");
        Level { graph: Graph::new(dag, weight), cluster }
    }
}
