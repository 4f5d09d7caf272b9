use std::collections::{BTreeMap, HashMap, HashSet};

use index_vec::index_vec;

use super::error::{check_bytes, check_count, check_name, check_range};
use super::{Cores, InputError, NamedResources, NodeId, PerNode, Resources, limits};

#[derive(Debug, Clone, PartialEq)]
pub struct Node {
    pub name: String,
    /// A task takes `work / speed` seconds here.
    pub speed: f64,
    pub memory: u64,
    pub cores: Cores,
    /// How many tasks may run at once, if that is limited.
    pub pods: Option<u64>,
    pub named: NamedResources,
    /// Bytes per second of this node's link, where it differs from the cluster's.
    pub bandwidth: Option<f64>,
    pub labels: BTreeMap<String, String>,
    pub taints: Vec<Taint>,
    /// A cordoned node takes no new task.
    pub cordoned: bool,
}

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Taint {
    pub key: String,
    pub value: String,
    pub effect: TaintEffect,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum TaintEffect {
    NoSchedule,
    /// Only a wish, so it excludes no task.
    PreferNoSchedule,
    NoExecute,
}

impl Node {
    /// Nodes that agree in this label are the same hardware.
    pub const INSTANCE_TYPE: &str = "node.kubernetes.io/instance-type";

    /// A node with one core, no labels and no taints.
    pub fn new(name: impl Into<String>, speed: f64, memory: u64) -> Self {
        Self {
            name: name.into(),
            speed,
            memory,
            cores: Cores::ONE,
            pods: None,
            named: NamedResources::default(),
            bandwidth: None,
            labels: BTreeMap::new(),
            taints: Vec::new(),
            cordoned: false,
        }
    }

    pub fn instance_type(&self) -> Option<&str> {
        self.labels.get(Self::INSTANCE_TYPE).map(String::as_str).filter(|name| !name.is_empty())
    }

    /// All that tasks may use here.
    #[inline]
    pub fn capacity(&self) -> Resources {
        Resources {
            memory: self.memory.into(),
            cores: self.cores.nanos().into(),
            pods: self.pods.map_or(Resources::UNLIMITED_PODS, i128::from),
            named: self.named.clone(),
        }
    }

    /// The same node with another capacity. Amounts below zero count as zero.
    pub fn with_capacity(&self, capacity: &Resources) -> Self {
        let whole = |amount: i128| amount.clamp(0, u64::MAX.into()) as u64;
        let Resources { memory, cores, pods, named } = capacity.max(&Resources::default());
        Self {
            memory: whole(memory),
            cores: Cores::from_nanos(whole(cores)),
            pods: self.pods.map(|_| whole(pods)),
            named,
            ..self.clone()
        }
    }

    /// The seconds that `work` takes here. Nothing else turns work into time.
    #[inline]
    pub fn runtime(&self, work: f64) -> f64 {
        work / self.speed
    }

    /// Checks the numbers against [`limits`].
    pub fn validate(&self) -> Result<(), InputError> {
        let owner = || format!("node {:?}", self.name);
        check_range(owner, "speed", self.speed, limits::SPEED)?;
        check_bytes(owner, "its memory", self.memory)?;
        self.bandwidth
            .map_or(Ok(()), |value| check_range(owner, "bandwidth", value, limits::BANDWIDTH))
    }
}

/// How fast data moves between nodes.
#[derive(Debug, Clone, PartialEq)]
pub struct Network {
    /// Bytes per second of every node without a bandwidth of its own.
    pub bandwidth: f64,
    /// Nodes that differ in this label, or in having it, are in different zones.
    pub zone_label: String,
    /// The most bytes per second between two zones.
    pub cross_zone_bandwidth: Option<f64>,
}

impl Network {
    pub const DEFAULT_ZONE_LABEL: &str = "topology.kubernetes.io/zone";

    pub fn uniform(bandwidth: f64) -> Self {
        Self {
            bandwidth,
            zone_label: Self::DEFAULT_ZONE_LABEL.to_owned(),
            cross_zone_bandwidth: None,
        }
    }

    /// Bytes per second between two different nodes. [`Cluster::bandwidth`] is the same, by id.
    pub fn between(&self, from: &Node, to: &Node) -> f64 {
        let [one, other] = [from, to].map(|node| node.bandwidth.unwrap_or(self.bandwidth));
        let crosses =
            |_: &f64| from.labels.get(&self.zone_label) != to.labels.get(&self.zone_label);
        one.min(other).min(self.cross_zone_bandwidth.filter(crosses).unwrap_or(f64::INFINITY))
    }

    /// Checks the numbers against [`limits`].
    pub fn validate(&self) -> Result<(), InputError> {
        let check = |field, value| {
            check_range(|| "the cluster".to_owned(), field, value, limits::BANDWIDTH)
        };
        check("bandwidth", self.bandwidth)?;
        self.cross_zone_bandwidth.map_or(Ok(()), |value| check("cross-zone bandwidth", value))
    }
}

/// A node's way into the network.
#[derive(Debug, Clone, Copy, PartialEq)]
struct Uplink {
    bandwidth: f64,
    zone: usize,
}

/// At least one node, with unique names and numbers within [`limits`].
#[derive(Debug, Clone, PartialEq)]
pub struct Cluster {
    nodes: PerNode<Node>,
    network: Network,
    uplinks: PerNode<Uplink>,
}

impl Cluster {
    pub fn new(nodes: Vec<Node>, network: Network) -> Result<Self, InputError> {
        if nodes.is_empty() {
            return Err(InputError::NoNodes);
        }
        check_count("nodes", nodes.len(), limits::NODES)?;
        network.validate()?;
        let mut names = HashSet::new();
        let mut zones = HashMap::new();
        let mut uplinks = PerNode::with_capacity(nodes.len());
        for (index, node) in nodes.iter().enumerate() {
            check_name("node", index, &node.name)?;
            node.validate()?;
            if !names.insert(&node.name) {
                return Err(InputError::Duplicate { kind: "node", name: node.name.clone() });
            }
            let zone = network.cross_zone_bandwidth.and(node.labels.get(&network.zone_label));
            let zone = *zones.entry(zone).or_insert(index);
            uplinks.push(Uplink { bandwidth: node.bandwidth.unwrap_or(network.bandwidth), zone });
        }
        Ok(Self { nodes: PerNode::from_vec(nodes), network, uplinks })
    }

    pub fn nodes(&self) -> &PerNode<Node> {
        &self.nodes
    }

    #[inline]
    pub fn node(&self, node: NodeId) -> &Node {
        &self.nodes[node]
    }

    pub fn network(&self) -> &Network {
        &self.network
    }

    /// Looks nodes up by name.
    pub fn ids(&self) -> HashMap<&str, NodeId> {
        self.nodes.iter_enumerated().map(|(index, node)| (node.name.as_str(), index)).collect()
    }

    /// A table with `value` for every node.
    pub fn per_node<T: Clone>(&self, value: T) -> PerNode<T> {
        index_vec![value; self.nodes.len()]
    }

    /// Bytes per second of the node's own link.
    #[inline]
    pub fn link_bandwidth(&self, node: NodeId) -> f64 {
        self.uplinks[node].bandwidth
    }

    /// Bytes per second between two different nodes: the slower link, and less between zones.
    #[inline]
    pub fn bandwidth(&self, from: NodeId, to: NodeId) -> f64 {
        let (from, to) = (self.uplinks[from], self.uplinks[to]);
        let slower = from.bandwidth.min(to.bandwidth);
        match self.network.cross_zone_bandwidth {
            Some(cap) if from.zone != to.zone => slower.min(cap),
            _ => slower,
        }
    }

    /// How long `bytes` delay a consumer on `to` whose producer ran on `from`.
    #[inline]
    pub fn transfer_seconds(&self, from: NodeId, to: NodeId, bytes: u64) -> f64 {
        if from == to { 0.0 } else { bytes as f64 / self.bandwidth(from, to) }
    }

    /// For each node, the first node that all others reach at the same bandwidths.
    pub fn link_classes(&self) -> PerNode<NodeId> {
        let mut first = HashMap::new();
        let class = |(node, link): (NodeId, &Uplink)| {
            *first.entry((link.bandwidth.to_bits(), link.zone)).or_insert(node)
        };
        self.uplinks.iter_enumerated().map(class).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_transfer_goes_at_the_slowest_link_on_its_way() {
        let node = |name, zone: &str, bandwidth| Node {
            bandwidth,
            labels: BTreeMap::from([(Network::DEFAULT_ZONE_LABEL.to_owned(), zone.to_owned())]),
            ..Node::new(name, 1.0, 1)
        };
        let nodes = vec![
            node("a", "x", Some(100.0)),
            node("b", "x", Some(50.0)),
            node("c", "x", None),
            node("d", "y", None),
        ];
        let network = Network { cross_zone_bandwidth: Some(4.0), ..Network::uniform(10.0) };
        let cluster = Cluster::new(nodes, network).unwrap();
        let seconds =
            [0, 1, 2, 3].map(|to| cluster.transfer_seconds(NodeId::new(0), NodeId::new(to), 100));
        assert_eq!(seconds, [0.0, 2.0, 10.0, 25.0]);
    }

    #[test]
    fn refusals_name_the_culprit() {
        let refusal = |nodes, bandwidth| {
            Cluster::new(nodes, Network::uniform(bandwidth)).unwrap_err().to_string()
        };
        assert_eq!(refusal(vec![], 1.0), "the cluster has no nodes");
        assert_eq!(refusal(vec![Node::new("n", 1.0, 1); 2], 1.0), r#"node "n" is listed twice"#);
        assert!(
            refusal(vec![Node::new("n", -1.0, 1)], 1.0).starts_with(r#"node "n": speed is -1.0"#)
        );
        assert!(
            refusal(vec![Node::new("n", 1.0, 1)], f64::NAN)
                .starts_with("the cluster: bandwidth is NaN")
        );
    }
}
