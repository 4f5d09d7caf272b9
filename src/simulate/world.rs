//! The simulated cluster. It runs whatever it is told to, and counts what goes wrong.

use std::collections::BTreeMap;

use super::fate::Fate;
use crate::model::{Cluster, NodeId, PerNode, PerTask, Resources, TaskId, Workflow};

/// A workflow's index, and one of its tasks.
pub type Key = (usize, TaskId);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Event {
    Ended(Key),
    Failed(NodeId),
    Returned(NodeId),
}

#[derive(Debug, Clone, Copy, Default)]
pub struct Tally {
    pub makespan: f64,
    pub overflows: u64,
    pub reruns: u64,
    pub moves: u64,
}

/// The latest start of a task.
#[derive(Clone, Copy)]
struct Attempt {
    node: NodeId,
    finish: f64,
}

pub struct World<'a> {
    pub workflows: &'a [Workflow],
    pub cluster: &'a Cluster,
    pub now: f64,
    pub tally: Tally,
    fate: &'a Fate,
    /// By the bits of their time, which sort like the time itself, and then by age.
    events: BTreeMap<(u64, usize), Event>,
    scheduled: usize,
    attempts: Vec<PerTask<Option<Attempt>>>,
    running: PerNode<Vec<Key>>,
    /// By the running tasks.
    used: PerNode<Resources>,
    /// How many outages each node is in.
    outages: PerNode<usize>,
}

impl<'a> World<'a> {
    pub fn new(workflows: &'a [Workflow], cluster: &'a Cluster, fate: &'a Fate) -> Self {
        let mut world = Self {
            workflows,
            cluster,
            now: 0.0,
            tally: Tally::default(),
            fate,
            events: BTreeMap::new(),
            scheduled: 0,
            attempts: workflows.iter().map(|workflow| workflow.dag().per_task(None)).collect(),
            running: cluster.per_node(Vec::new()),
            used: cluster.per_node(Resources::default()),
            outages: cluster.per_node(0),
        };
        for outage in &fate.outages {
            world.schedule(outage.from, Event::Failed(outage.node));
            world.schedule(outage.until, Event::Returned(outage.node));
        }
        world
    }

    pub fn is_up(&self, node: NodeId) -> bool {
        self.outages[node] == 0
    }

    /// Where the task was last started.
    pub fn node_of(&self, (index, task): Key) -> Option<NodeId> {
        self.attempts[index][task].map(|attempt| attempt.node)
    }

    /// The shares of the node's memory and cores in use with the task on it, added up, if it fits.
    pub fn allocation_with(&self, key: Key, node: NodeId) -> Option<f64> {
        let (total, capacity) =
            (&self.used[node] + &self.demand(key), self.cluster.node(node).capacity());
        let share = |used: i128, whole: i128| used as f64 / whole.max(1) as f64;
        capacity
            .holds(&total)
            .then(|| share(total.memory, capacity.memory) + share(total.cores, capacity.cores))
    }

    /// The task takes its room at once, and computes when its inputs have arrived. `held` is the
    /// memory that data for other tasks takes up on the node.
    pub fn start(&mut self, key @ (index, task): Key, node: NodeId, held: u64) {
        let arrivals = self.workflows[index].dag().parents(task).iter().filter_map(|input| {
            let source = self.attempts[index][input.task]?;
            Some(source.finish + self.cluster.transfer_seconds(source.node, node, input.bytes))
        });
        let host = self.cluster.node(node);
        let finish = arrivals.fold(self.now, f64::max) + host.runtime(self.fate.work[index][task]);
        let earlier = self.attempts[index][task].replace(Attempt { node, finish });
        self.tally.reruns += u64::from(earlier.is_some());
        self.schedule(finish, Event::Ended(key));
        self.running[node].push(key);
        let demand = self.demand(key);
        self.used[node] += &demand;
        let fits = host.capacity().holds(&(&self.used[node] + &Resources::of_memory(held)))
            && self.is_up(node);
        self.tally.overflows += u64::from(!fits);
    }

    pub fn next_event_at(&self) -> Option<f64> {
        self.events.first_key_value().map(|(&(bits, _), _)| f64::from_bits(bits))
    }

    /// Lets time pass until the next event. With it come the tasks that it killed.
    pub fn advance(&mut self) -> Option<(Event, Vec<Key>)> {
        let ((bits, _), event) = self.events.pop_first()?;
        self.now = f64::from_bits(bits);
        let mut killed = Vec::new();
        match event {
            Event::Ended(key) => {
                let (node, demand) = (self.node_of(key)?, self.demand(key));
                self.running[node].retain(|&other| other != key);
                self.used[node] -= &demand;
                self.tally.makespan = self.now;
            }
            Event::Failed(node) => {
                killed = std::mem::take(&mut self.running[node]);
                self.events.retain(|_, e| !matches!(e, Event::Ended(key) if killed.contains(key)));
                self.used[node] = Resources::default();
                self.outages[node] += 1;
            }
            Event::Returned(node) => self.outages[node] -= 1,
        }
        Some((event, killed))
    }

    fn demand(&self, (index, task): Key) -> Resources {
        self.workflows[index].demand(task)
    }

    fn schedule(&mut self, at: f64, event: Event) {
        self.scheduled += 1;
        self.events.insert((at.to_bits(), self.scheduled), event);
    }
}
