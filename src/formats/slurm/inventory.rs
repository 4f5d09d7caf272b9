//! Nodes as Slurm describes them, whichever command did, and the cluster that they make.

use std::collections::{BTreeMap, BTreeSet};

use super::hostlist::MAX_HOSTS;
use super::{labels, state};
use crate::formats::output::text::some_of;
use crate::formats::{FormatError, units};
use crate::model::limits;
use crate::proto::{self, counted};

/// What Slurm reports for a node whose memory was never configured.
const UNCONFIGURED_MIB: u64 = 1;
/// Bounds the work on a short file that repeats long hostlists.
const MAX_MENTIONS: usize = 16 * MAX_HOSTS;

/// Memory and CPUs in Slurm's units.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Share {
    pub mib: u64,
    pub cpus: u64,
}

impl Share {
    pub fn less(self, other: Self) -> Self {
        Self { mib: self.mib.saturating_sub(other.mib), cpus: self.cpus.saturating_sub(other.cpus) }
    }
}

#[derive(Debug, Clone, Default, PartialEq)]
pub struct Host {
    /// All that jobs can have, so without what is set aside for the system.
    pub whole: Share,
    /// What jobs have now.
    pub allocated: Share,
    pub state: String,
    pub partitions: BTreeSet<String>,
    pub features: BTreeSet<String>,
}

impl Host {
    /// From `--speed` for its name, or else for its features, from a feature like `speed-1.5`, or
    /// from `--speed` for its partitions. Of several that apply alike, the slowest counts.
    fn speed(&self, name: &str, speeds: &BTreeMap<String, f64>) -> Option<f64> {
        let listed = |keys: &BTreeSet<String>| {
            keys.iter().filter_map(|key| speeds.get(key).copied()).reduce(f64::min)
        };
        let stated = |feature: &String| {
            let number = feature.strip_prefix("speed")?.trim_start_matches(['-', '_', '=', ':']);
            units::number(number).ok().filter(|speed| limits::SPEED.contains(speed))
        };
        (speeds.get(name).copied())
            .or_else(|| listed(&self.features))
            .or_else(|| self.features.iter().filter_map(stated).reduce(f64::min))
            .or_else(|| listed(&self.partitions))
    }
}

#[derive(Debug, Clone, Default, PartialEq)]
pub struct Inventory {
    pub hosts: BTreeMap<String, Host>,
    pub default_partition: Option<String>,
    /// Whether a node without a partition is known to have none that is up.
    pub lists_partitions: bool,
    mentions: usize,
}

impl Inventory {
    /// `sinfo` mentions a node once for each of its partitions.
    pub(super) fn add(&mut self, name: String, host: &Host) -> Result<(), FormatError> {
        self.mentions += 1;
        if self.hosts.len() > MAX_HOSTS || self.mentions > MAX_MENTIONS {
            let limit = "65,536 nodes in 16 partitions each";
            return Err(FormatError::TooLarge { what: "a Slurm cluster", limit });
        }
        if host.whole.mib > limits::BYTES >> 20 {
            return Err(FormatError::field(format!("node {name:?}"), "its memory is over 1 EiB"));
        }
        self.lists_partitions |= !host.partitions.is_empty();
        let known = self.hosts.entry(name).or_insert_with(|| host.clone());
        known.partitions.extend(host.partitions.iter().cloned());
        // A row for several nodes has the least memory among them, so the largest figure is nearest.
        known.whole.mib = known.whole.mib.max(host.whole.mib);
        known.whole.cpus = known.whole.cpus.max(host.whole.cpus);
        Ok(())
    }

    /// Why a node takes no job.
    pub fn hindrance<'h>(&self, host: &'h Host) -> Option<&'h str> {
        if !state::takes_jobs(&host.state) {
            Some(&host.state)
        } else if host.whole.mib == UNCONFIGURED_MIB {
            Some("no RealMemory in slurm.conf")
        } else {
            (self.lists_partitions && host.partitions.is_empty()).then_some("in no open partition")
        }
    }

    /// Every node with what is not allocated on it. Those that take no job are cordoned.
    pub fn nodes(&self, speeds: &BTreeMap<String, f64>) -> Vec<proto::Node> {
        let node = |(name, host): (&String, &Host)| {
            let partitions = host.partitions.iter().map(|name| [labels::PARTITION, name].concat());
            let features = host.features.iter().map(|name| [labels::FEATURE, name].concat());
            let keys = partitions.chain(features).chain([labels::NODE.to_owned()]);
            let default = self.default_partition.clone().filter(|it| host.partitions.contains(it));
            let default = default.map(|name| (labels::DEFAULT_PARTITION.to_owned(), name));
            let free = host.whole.less(host.allocated);
            proto::Node {
                name: name.clone(),
                speed: Some(host.speed(name, speeds).unwrap_or(1.0)),
                memory_bytes: Some((free.mib << 20) as i64),
                cores: Some(free.cpus as f64),
                labels: keys.map(|key| (key, labels::YES.to_owned())).chain(default).collect(),
                cordoned: self.hindrance(host).is_some(),
                ..proto::Node::default()
            }
        };
        self.hosts.iter().map(node).collect()
    }

    /// The nodes that take jobs.
    pub fn cluster(
        &self,
        speeds: &BTreeMap<String, f64>,
        warnings: &mut Vec<String>,
    ) -> Result<proto::Cluster, FormatError> {
        let total = self.hosts.len();
        let explain = |(name, host)| Some(format!("{name} ({})", self.hindrance(host)?));
        let closed: Vec<_> = self.hosts.iter().filter_map(explain).collect();
        let named = some_of(closed.iter().map(String::as_str), 5, ", ");
        if closed.len() == total && total > 0 {
            return Err(FormatError::field("the cluster", format!("no node takes jobs: {named}")));
        }
        if !closed.is_empty() {
            warnings
                .push(format!("{} been left out: {named}", counted(closed.len(), total, "node")));
        }
        let open = self.hosts.values().filter(|host| self.hindrance(host).is_none());
        let busy = open.filter(|host| host.allocated != Share::default()).count();
        if busy > 0 {
            let subject = counted(busy, total, "node");
            warnings.push(format!("{subject} jobs; only what they leave free is planned with"));
        }
        self.check_speeds(speeds, warnings);
        let nodes = self.nodes(speeds).into_iter().filter(|node| !node.cordoned).collect();
        Ok(proto::Cluster { nodes, ..proto::Cluster::default() })
    }

    pub fn check_speeds(&self, speeds: &BTreeMap<String, f64>, warnings: &mut Vec<String>) {
        let is_used = |key: &String| {
            let has_it = |host: &Host| host.features.contains(key) || host.partitions.contains(key);
            self.hosts.contains_key(key) || self.hosts.values().any(has_it)
        };
        for key in speeds.keys().filter(|key| !is_used(key)) {
            warnings.push(format!("the speed of {key:?} fits no node, feature or partition"));
        }
        let open = self.hosts.iter().filter(|(_, host)| self.hindrance(host).is_none());
        let lacking = open.clone().filter(|(name, host)| host.speed(name, speeds).is_none());
        if let (lacking @ 1.., total @ 2..) = (lacking.count(), open.count()) {
            let subject = counted(lacking, total, "node");
            warnings.push(format!("{subject} no speed; assuming 1 (--speed FEATURE=SPEED)"));
        }
    }
}
