//! When a task's inputs can be on each node, without going through them once per node.

use super::schedule::Schedule;
use crate::model::{Cluster, Link, NodeId, PerNode};

/// The input that is last to reach a node from outside.
#[derive(Debug, Clone, Copy, Default)]
pub struct Latest {
    pub at: f64,
    /// Only this node can do better, since it has that input already.
    pub source: Option<NodeId>,
}

pub struct Arrivals<'a> {
    cluster: &'a Cluster,
    link_class: PerNode<NodeId>,
    /// By link class, with the turn that it was worked out in.
    known: PerNode<(u64, Latest)>,
    turn: u64,
}

impl<'a> Arrivals<'a> {
    pub fn new(cluster: &'a Cluster) -> Self {
        Self {
            cluster,
            link_class: cluster.link_classes(),
            known: cluster.per_node((0, Latest::default())),
            turn: 0,
        }
    }

    /// Turns to another task. No node but the returned source has its inputs any sooner.
    pub fn begin(&mut self, inputs: &[Link], schedule: &Schedule) -> Latest {
        self.turn += 1;
        latest(inputs, schedule, |source| self.cluster.link_bandwidth(source))
    }

    /// When the inputs of the task last begun are all on `node`.
    pub fn on(&mut self, node: NodeId, inputs: &[Link], schedule: &Schedule) -> f64 {
        let known = &mut self.known[self.link_class[node]];
        if known.0 != self.turn {
            *known = (
                self.turn,
                latest(inputs, schedule, |source| self.cluster.bandwidth(source, node)),
            );
        }
        if known.1.source == Some(node) {
            self.exactly_on(node, inputs, schedule)
        } else {
            known.1.at
        }
    }

    pub fn exactly_on(&self, node: NodeId, inputs: &[Link], schedule: &Schedule) -> f64 {
        let arrival = |input: &Link| {
            schedule.finish[input.task]
                + self.cluster.transfer_seconds(schedule.node[input.task], node, input.bytes)
        };
        inputs.iter().map(arrival).fold(0.0, f64::max)
    }
}

fn latest(inputs: &[Link], schedule: &Schedule, bandwidth_from: impl Fn(NodeId) -> f64) -> Latest {
    inputs.iter().fold(Latest::default(), |latest, input| {
        let source = schedule.node[input.task];
        let at = schedule.finish[input.task] + input.bytes as f64 / bandwidth_from(source);
        if at > latest.at { Latest { at, source: Some(source) } } else { latest }
    })
}
