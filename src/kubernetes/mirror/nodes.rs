//! The nodes, and the pods that take up room on them.

use std::collections::{BTreeSet, HashMap};

use crate::kubernetes::object::Uid;
use crate::live::{Live, LiveError, NodeUpdate, Snapshot};
use crate::model::{Node, Resources};

#[derive(Default)]
pub struct Nodes {
    /// Each with all of its allocatable room.
    known: HashMap<String, Node>,
    /// Also of nodes that are not known.
    residents: HashMap<String, HashMap<Uid, Resources>>,
    /// When each known node last changed, or a pod came to it or left.
    changed_at: HashMap<String, f64>,
    stale: BTreeSet<String>,
    /// The inventory may have nodes that the cluster has not.
    needs_resync: bool,
}

impl Nodes {
    pub fn has(&self, name: &str) -> bool {
        self.known.contains_key(name)
    }

    pub fn put(&mut self, node: Node, now: f64) {
        if self.known.get(&node.name) != Some(&node) {
            self.changed_at.insert(node.name.clone(), now);
            self.touch(&node.name);
            self.known.insert(node.name.clone(), node);
        }
    }

    pub fn remove(&mut self, name: &str) {
        self.known.remove(name);
        self.changed_at.remove(name);
        self.touch(name);
    }

    pub fn replace(&mut self, nodes: Vec<Node>, now: f64) {
        (self.known, self.changed_at, self.needs_resync) = (HashMap::new(), HashMap::new(), true);
        nodes.into_iter().for_each(|node| self.put(node, now));
    }

    /// Notes what a pod takes up on a node, or that it has left.
    pub fn set_resident(&mut self, node: &str, pod: &str, need: Option<Resources>, now: f64) {
        let residents = self.residents.entry(node.to_owned()).or_default();
        let before = match need.clone() {
            Some(need) => residents.insert(pod.to_owned(), need),
            None => residents.remove(pod),
        };
        if residents.is_empty() {
            self.residents.remove(node);
        }
        if before != need {
            self.changed_at.get_mut(node).into_iter().for_each(|at| *at = now);
            self.touch(node);
        }
    }

    pub fn residents(&self, node: &str) -> impl Iterator<Item = (&Uid, &Resources)> {
        self.residents.get(node).into_iter().flatten()
    }

    /// Zero for a node that is not known.
    pub fn seconds_unchanged(&self, node: &str, now: f64) -> f64 {
        self.changed_at.get(node).map_or(0.0, |at| now - at)
    }

    /// Whether the pods on the node leave this much memory, by what they really need.
    pub fn has_memory(&self, node: &str, bytes: i128) -> bool {
        let taken: i128 = self.residents(node).map(|(_, need)| need.memory).sum();
        self.known.get(node).is_some_and(|node| taken + bytes <= node.memory.into())
    }

    /// Has the node's room worked out again.
    pub fn touch(&mut self, node: &str) {
        if !node.is_empty() {
            self.stale.insert(node.to_owned());
        }
    }

    /// Gives the live state each node less what its pods need beyond the room that is `held` there
    /// for their tasks.
    pub fn publish(
        &mut self,
        live: &Live,
        held: impl Fn(&Snapshot, &str, &str) -> Option<Resources>,
    ) -> Result<(), LiveError> {
        let (snapshot, resync) = (live.snapshot(), self.needs_resync);
        let mut update = NodeUpdate { resync, ..NodeUpdate::default() };
        for name in &self.stale {
            let Some(node) = self.known.get(name) else {
                update.remove.extend(snapshot.node(name).map(|_| name.clone()));
                continue;
            };
            let mut room = node.capacity();
            for (pod, need) in self.residents(name) {
                let held = held(&snapshot, pod, name).unwrap_or_default();
                room -= &(need - &held).max(&Resources::default());
            }
            let node = node.with_capacity(&room);
            if resync || snapshot.node(name).is_none_or(|known| **known != node) {
                update.upsert.push(node);
            }
        }
        if update != NodeUpdate::default() {
            live.update_nodes_lazily(update)?;
        }
        (self.stale, self.needs_resync) = (BTreeSet::new(), false);
        Ok(())
    }
}
