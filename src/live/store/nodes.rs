//! The records of the inventory.

use std::collections::BTreeMap;

use prost::Message;

use super::codes::Coded;
use super::error::{StoreError, damaged};
use super::values::{record_named, restore_cores, restore_named};
use crate::model::{Network, Node, Taint};

#[derive(Message)]
pub struct NetworkRecord {
    #[prost(double, tag = 1)]
    bandwidth: f64,
    #[prost(string, tag = 2)]
    zone_label: String,
    #[prost(double, optional, tag = 3)]
    cross_zone_bandwidth: Option<f64>,
}

#[derive(Message)]
pub struct NodeRecord {
    #[prost(string, tag = 1)]
    name: String,
    #[prost(double, tag = 2)]
    speed: f64,
    #[prost(uint64, tag = 3)]
    memory: u64,
    #[prost(uint64, tag = 4)]
    nanocores: u64,
    #[prost(double, optional, tag = 5)]
    bandwidth: Option<f64>,
    #[prost(btree_map = "string, string", tag = 6)]
    labels: BTreeMap<String, String>,
    #[prost(message, repeated, tag = 7)]
    taints: Vec<TaintRecord>,
    #[prost(bool, tag = 8)]
    cordoned: bool,
    #[prost(uint64, optional, tag = 9)]
    pods: Option<u64>,
    #[prost(btree_map = "string, uint64", tag = 10)]
    named: BTreeMap<String, u64>,
}

#[derive(Message)]
struct TaintRecord {
    #[prost(string, tag = 1)]
    key: String,
    #[prost(string, tag = 2)]
    value: String,
    #[prost(uint32, tag = 3)]
    effect: u32,
}

impl NetworkRecord {
    pub fn of(network: &Network) -> Self {
        let Network { bandwidth, zone_label, cross_zone_bandwidth } = network.clone();
        Self { bandwidth, zone_label, cross_zone_bandwidth }
    }

    pub fn restore(self) -> Result<Network, StoreError> {
        let Self { bandwidth, zone_label, cross_zone_bandwidth } = self;
        let network = Network { bandwidth, zone_label, cross_zone_bandwidth };
        network.validate().map_err(damaged)?;
        Ok(network)
    }
}

impl NodeRecord {
    pub fn of(node: &Node) -> Self {
        let Node { name, speed, memory, cores, bandwidth, labels, taints, cordoned, pods, named } =
            node.clone();
        let taint =
            |Taint { key, value, effect }| TaintRecord { key, value, effect: effect.code() };
        let taints = taints.into_iter().map(taint).collect();
        let (nanocores, named) = (cores.nanos(), record_named(&named));
        Self { name, speed, memory, nanocores, bandwidth, labels, taints, cordoned, pods, named }
    }

    pub fn restore(self) -> Result<Node, StoreError> {
        let Self {
            name,
            speed,
            memory,
            nanocores,
            bandwidth,
            labels,
            taints,
            cordoned,
            pods,
            named,
        } = self;
        let taint = |TaintRecord { key, value, effect }| {
            Coded::from_code(effect).map(|effect| Taint { key, value, effect })
        };
        let taints = taints.into_iter().map(taint).collect::<Result<_, _>>()?;
        let (cores, named) = (restore_cores(nanocores)?, restore_named(named)?);
        let node =
            Node { name, speed, memory, cores, bandwidth, labels, taints, cordoned, pods, named };
        node.validate().map_err(damaged)?;
        Ok(node)
    }
}
