//! Where a job may run if it is not pinned: its tasks' selectors, in Slurm's terms.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::rc::Rc;
use std::sync::Arc;

use super::labels;
use crate::model::{Constraints, Node, Resources, TaskId, Workflow};

#[derive(Debug)]
pub struct Scope {
    /// For `--constraint`: the node must have them all.
    pub features: BTreeSet<String>,
    /// Whether the tasks select partitions.
    pub selects_partition: bool,
    /// Whether features and partitions say less than the tasks do, so that nodes must be excluded.
    pub needs_exclusion: bool,
    /// The positions of the nodes that admit the tasks.
    pub nodes: Vec<usize>,
    /// For each partition that the tasks may use, the sizes of its nodes that admit them.
    sizes: BTreeMap<String, Vec<Resources>>,
}

impl Scope {
    fn new(wishes: &[Arc<Constraints>], all: &[Node]) -> Self {
        let admits = |node: &Node| wishes.iter().all(|wish| wish.admit(node));
        let nodes: Vec<_> = (0..all.len()).filter(|&at| admits(&all[at])).collect();
        let selectors = wishes.iter().flat_map(|wish| wish.selector.keys());
        let terms = wishes.iter().flat_map(|wish| &wish.terms);
        let mut keys =
            selectors.clone().chain(terms.clone().flat_map(|it| &it.labels).map(|it| &it.key));
        let selects_partition = keys.any(|key| key.starts_with(labels::PARTITION));
        let is_spelled = |key: &String| {
            [labels::FEATURE, labels::PARTITION, labels::NODE].iter().any(|it| key.starts_with(it))
        };
        let mut sizes = BTreeMap::<_, Vec<_>>::new();
        for node in nodes.iter().map(|&at| &all[at]) {
            let suffices = |&name: &&str| !selects_partition || admits(&only_in(node, name));
            for partition in labels::partitions(node).filter(suffices) {
                let known = sizes.entry(partition.to_owned()).or_default();
                if !known.contains(&node.capacity()) {
                    known.push(node.capacity());
                }
            }
        }
        let features = selectors.clone().filter_map(|key| key.strip_prefix(labels::FEATURE));
        let is_narrower = terms.count() > 0 || !selectors.clone().all(is_spelled);
        Self {
            features: features.map(str::to_owned).collect(),
            selects_partition,
            needs_exclusion: is_narrower || all.iter().any(|node| !node.taints.is_empty()),
            nodes,
            sizes,
        }
    }

    /// The partitions that have a node for `demand`.
    pub fn partitions(&self, demand: &Resources) -> Vec<&str> {
        let sizes = self.sizes.iter();
        let fitting = sizes.filter(|(_, sizes)| sizes.iter().any(|size| size.holds(demand)));
        fitting.map(|(name, _)| name.as_str()).collect()
    }

    /// The value of `--constraint`, with the user's own if there is one.
    pub fn constraint(&self, given: Option<&str>) -> Option<String> {
        let features = Vec::from_iter(self.features.iter().map(String::as_str)).join("&");
        match given {
            Some(given) if features.is_empty() => Some(given.to_owned()),
            Some(given) if given.contains('|') && !given.contains(['(', '[']) => {
                Some(format!("({given})&{features}"))
            }
            Some(given) => Some(format!("{given}&{features}")),
            None => Some(features).filter(|features| !features.is_empty()),
        }
    }
}

/// The node as if it were in one partition only.
fn only_in(node: &Node, partition: &str) -> Node {
    let mut only = node.clone();
    only.labels
        .retain(|key, _| key.strip_prefix(labels::PARTITION).is_none_or(|it| it == partition));
    only
}

/// Finds each scope once, since most tasks of a workflow repeat a few selectors.
pub struct Scopes<'n> {
    nodes: &'n [Node],
    known: HashMap<Vec<Arc<Constraints>>, Rc<Scope>>,
}

impl<'n> Scopes<'n> {
    /// `nodes` have their whole size, whatever runs on them now.
    pub fn new(nodes: &'n [Node]) -> Self {
        Self { nodes, known: HashMap::new() }
    }

    /// For one job that runs all of `tasks`.
    pub fn of(&mut self, workflow: &Workflow, tasks: &[TaskId]) -> Rc<Scope> {
        let mut wishes = Vec::new();
        for &task in tasks {
            let wish = workflow.task(task).constraints.clone().unwrap_or_default();
            if !wishes.contains(&wish) {
                wishes.push(wish);
            }
        }
        let scope = self.known.entry(wishes);
        scope.or_insert_with_key(|wishes| Rc::new(Scope::new(wishes, self.nodes))).clone()
    }
}
