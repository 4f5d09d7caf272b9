use std::collections::BTreeMap;

use serde::de::MapAccess;

use super::fields::{Loose, Record, Scalar, amounts, bad, value};
use crate::formats::document::Documents;
use crate::formats::{FormatError, units};
use crate::proto;

const BANDWIDTH: &str = "bandwidthBytesPerSecond";
const CROSS_ZONE: &str = "crossZoneBandwidthBytesPerSecond";

pub fn read(documents: &Documents) -> Result<proto::Cluster, FormatError> {
    let Loose(file): Loose<Cluster> = documents.parse()?;
    let rate =
        |field, rate: &Scalar| rate.real(units::bandwidth).map_err(bad(field, || file.owner()));
    Ok(proto::Cluster {
        bandwidth_bytes_per_second: rate(BANDWIDTH, &file.bandwidth)?,
        cross_zone_bandwidth_bytes_per_second: rate(CROSS_ZONE, &file.cross_zone)?,
        zone_label: file.zone_label,
        nodes: file
            .nodes
            .into_iter()
            .map(|node| node.0.into_message())
            .collect::<Result<_, _>>()?,
    })
}

#[derive(Default)]
struct Cluster {
    nodes: Vec<Loose<Node>>,
    bandwidth: Scalar,
    cross_zone: Scalar,
    zone_label: String,
}

impl<'de> Record<'de> for Cluster {
    const FIELDS: &'static [(&'static str, &'static [&'static str])] = &[
        ("nodes", &["nodes"]),
        (BANDWIDTH, &["bandwidthbytespersecond", "bandwidth"]),
        (CROSS_ZONE, &["crosszonebandwidthbytespersecond", "crosszonebandwidth"]),
        ("zoneLabel", &["zonelabel"]),
    ];

    fn read<A: MapAccess<'de>>(&mut self, field: &str, map: &mut A) -> Result<(), A::Error> {
        match field {
            "nodes" => self.nodes = value(map)?,
            BANDWIDTH => self.bandwidth = value(map)?,
            CROSS_ZONE => self.cross_zone = value(map)?,
            _ => self.zone_label = value(map)?,
        }
        Ok(())
    }

    fn owner(&self) -> String {
        "the cluster".to_owned()
    }
}

#[derive(Default)]
struct Node {
    speed: Scalar,
    memory: Scalar,
    cores: Scalar,
    bandwidth: Scalar,
    resources: BTreeMap<String, Scalar>,
    rest: proto::Node,
}

impl Node {
    fn into_message(self) -> Result<proto::Node, FormatError> {
        let owner = || self.owner();
        Ok(proto::Node {
            speed: self.speed.real(units::number).map_err(bad("speed", owner))?,
            memory_bytes: self.memory.bytes().map_err(bad("memoryBytes", owner))?,
            cores: self.cores.real(units::cores).map_err(bad("cores", owner))?,
            bandwidth_bytes_per_second: (self.bandwidth.real(units::bandwidth))
                .map_err(bad(BANDWIDTH, owner))?,
            resources: amounts(&self.resources, owner)?,
            ..self.rest
        })
    }
}

impl<'de> Record<'de> for Node {
    const FIELDS: &'static [(&'static str, &'static [&'static str])] = &[
        ("name", &["name"]),
        ("speed", &["speed"]),
        ("memoryBytes", &["memorybytes", "memory"]),
        ("cores", &["cores"]),
        (BANDWIDTH, &["bandwidthbytespersecond", "bandwidth"]),
        ("resources", &["resources"]),
        ("labels", &["labels"]),
        ("taints", &["taints"]),
        ("cordoned", &["cordoned"]),
    ];

    fn read<A: MapAccess<'de>>(&mut self, field: &str, map: &mut A) -> Result<(), A::Error> {
        match field {
            "name" => self.rest.name = value(map)?,
            "speed" => self.speed = value(map)?,
            "memoryBytes" => self.memory = value(map)?,
            "cores" => self.cores = value(map)?,
            BANDWIDTH => self.bandwidth = value(map)?,
            "resources" => self.resources = value(map)?,
            "labels" => self.rest.labels = value(map)?,
            "taints" => self.rest.taints = value(map)?,
            _ => self.rest.cordoned = value(map)?,
        }
        Ok(())
    }

    fn owner(&self) -> String {
        format!("node {:?}", self.rest.name)
    }
}
