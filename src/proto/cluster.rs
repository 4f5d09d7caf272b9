use super::error::unsigned;
use super::{Cluster, Defaults, MessageError, Node, Taint, UpdateNodesRequest, counted};
use crate::model::{self, Cores, NamedResources, Network, Resource};

impl Node {
    pub(crate) fn into_model(self) -> Result<model::Node, MessageError> {
        let owner = || format!("node {:?}", self.name);
        let memory = self
            .memory_bytes
            .ok_or_else(|| MessageError::field(owner(), "memoryBytes is missing"))?;
        let taints = self.taints.into_iter().map(Taint::into_model).collect::<Result<_, _>>();
        let (named, pods) = NamedResources::of_node(&self.resources, owner)?;
        let node = model::Node {
            pods,
            named,
            speed: self.speed.unwrap_or(1.0),
            memory: unsigned(memory, "memoryBytes", owner)?,
            cores: Cores::new(self.cores.unwrap_or(1.0), owner)?,
            bandwidth: self.bandwidth_bytes_per_second,
            labels: self.labels,
            taints: taints.map_err(|problem| MessageError::field(owner(), problem))?,
            cordoned: self.cordoned,
            name: self.name,
        };
        node.validate()?;
        Ok(node)
    }
}

impl Cluster {
    pub(crate) fn into_model(
        self,
        defaults: &Defaults,
        warnings: &mut Vec<String>,
    ) -> Result<model::Cluster, MessageError> {
        let nodes = self.nodes.into_iter().map(Node::into_model).collect::<Result<Vec<_>, _>>()?;
        let unlinked = nodes.iter().filter(|node| node.bandwidth.is_none()).count();
        if self.bandwidth_bytes_per_second.is_none() && unlinked > 0 && nodes.len() > 1 {
            warnings.push(format!(
                "{} no bandwidth; assuming {} MB/s (--default-bandwidth)",
                counted(unlinked, nodes.len(), "node"),
                defaults.bandwidth / 1e6
            ));
        }
        let mut network =
            Network::uniform(self.bandwidth_bytes_per_second.unwrap_or(defaults.bandwidth));
        network.cross_zone_bandwidth = self.cross_zone_bandwidth_bytes_per_second;
        if !self.zone_label.is_empty() {
            network.zone_label = self.zone_label;
        }
        Ok(model::Cluster::new(nodes, network)?)
    }
}

impl UpdateNodesRequest {
    /// Adds a cluster's nodes, and what it says of the network where the request says nothing.
    pub(crate) fn merge(&mut self, cluster: Cluster) {
        self.upsert.extend(cluster.nodes);
        let cross_zone = &mut self.cross_zone_bandwidth_bytes_per_second;
        *cross_zone = cross_zone.or(cluster.cross_zone_bandwidth_bytes_per_second);
        let bandwidth = &mut self.bandwidth_bytes_per_second;
        *bandwidth = bandwidth.or(cluster.bandwidth_bytes_per_second);
        if self.zone_label.is_empty() {
            self.zone_label = cluster.zone_label;
        }
    }
}

impl From<&model::Node> for Node {
    fn from(node: &model::Node) -> Self {
        let mut resources = node.named.to_units();
        resources.extend(node.pods.map(|pods| (Resource::Pods.to_string(), pods as f64)));
        Self {
            resources,
            name: node.name.clone(),
            speed: Some(node.speed),
            memory_bytes: Some(node.memory as i64),
            cores: Some(node.cores.get()),
            bandwidth_bytes_per_second: node.bandwidth,
            labels: node.labels.clone(),
            taints: node.taints.iter().map(Into::into).collect(),
            cordoned: node.cordoned,
        }
    }
}

impl From<&model::Cluster> for Cluster {
    fn from(cluster: &model::Cluster) -> Self {
        let Network { bandwidth, zone_label, cross_zone_bandwidth } = cluster.network();
        let own_label = (zone_label != Network::DEFAULT_ZONE_LABEL).then(|| zone_label.clone());
        Self {
            nodes: cluster.nodes().iter().map(Into::into).collect(),
            bandwidth_bytes_per_second: Some(*bandwidth),
            zone_label: own_label.unwrap_or_default(),
            cross_zone_bandwidth_bytes_per_second: *cross_zone_bandwidth,
        }
    }
}
