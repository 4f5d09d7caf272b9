//! Nodes as Slurm describes them, whichever command did, and the cluster that they make.

use std::collections::{BTreeMap, BTreeSet};

use super::allocation::{self, Rule};
use super::gres::{self, Gres};
use super::hostlist::MAX_HOSTS;
use super::site::{Config, Grain, Partition, Selection};
use super::{labels, state};
use crate::formats::output::text::some_of;
use crate::formats::{FormatError, units};
use crate::model::limits;
use crate::proto::{self, counted};

/// What Slurm reports for a node whose memory was never configured.
const UNCONFIGURED_MIB: u64 = 1;
/// Bounds the work on a short file that repeats long hostlists.
const MAX_MENTIONS: usize = 16 * MAX_HOSTS;
/// Bounds the memory for a row that gives many features or partitions to many nodes.
const MAX_COPIED_BYTES: usize = 256 << 20;
/// Each is a resource of every task and node, and those are limited.
const MAX_RULES: usize = 16;
const TYPE_LETTERS: usize = 200;

/// Memory, CPUs and GRES in Slurm's units.
#[derive(Debug, Clone, Default, PartialEq, Eq, Hash)]
pub struct Share {
    pub mib: u64,
    pub cpus: u64,
    pub gres: Gres,
}

impl Share {
    pub fn less(&self, other: &Self) -> Self {
        Self {
            mib: self.mib.saturating_sub(other.mib),
            cpus: self.cpus.saturating_sub(other.cpus),
            gres: self.gres.less(&other.gres),
        }
    }

    pub fn is_nothing(&self) -> bool {
        *self == Self::default()
    }
}

#[derive(Debug, Clone, Default, PartialEq)]
pub struct Host {
    /// All that jobs can have, so without what is set aside for the system.
    pub whole: Share,
    /// What jobs have now.
    pub allocated: Share,
    /// Whether the listing would have shown GRES that jobs have.
    pub shows_gres_use: bool,
    /// `TmpDisk`. Slurm compares requests with it, but does not count what jobs have of it.
    pub scratch_mib: u64,
    /// How many of Slurm's CPUs a core and a socket have; zero if that is not known.
    pub cpus_per_core: u64,
    pub cpus_per_socket: u64,
    pub state: String,
    pub partitions: BTreeSet<String>,
    pub features: BTreeSet<String>,
}

impl Host {
    /// A node with as many CPUs as cores hides its threads from Slurm.
    pub(super) fn with_layout(self, cpus: u64, [sockets, cores, threads]: [u64; 3]) -> Self {
        let counts_threads = cpus > sockets.saturating_mul(cores);
        let cpus_per_core = if counts_threads { threads } else { 1 };
        Self { cpus_per_core, cpus_per_socket: cores.saturating_mul(cpus_per_core), ..self }
    }

    /// Such as `32c-256g-gpux4-ssd-xeon`. Nodes with different stated speeds differ in it too.
    fn instance_type(&self, speed: Option<f64>) -> String {
        let size = format!("{}c-{}g", self.whole.cpus, (self.whole.mib + 512) / 1024);
        let gres = self.whole.gres.0.iter().map(|(name, count)| format!("{name}x{count}"));
        let traits = gres.chain(self.features.iter().cloned());
        let words = [size].into_iter().chain(speed.map(|speed| format!("speed{speed}")));
        words.chain(traits).collect::<Vec<_>>().join("-").chars().take(TYPE_LETTERS).collect()
    }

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
    pub config: Config,
    /// Those whose settings were listed.
    pub partitions: BTreeMap<String, Partition>,
    /// The partitions that the user has asked for.
    pub chosen: BTreeSet<String>,
    /// Nodes that were listed in a group with larger ones, and have the figures of its smallest.
    pub(super) understated: BTreeSet<String>,
    mentions: usize,
    copied_bytes: usize,
}

impl Inventory {
    /// `sinfo` mentions a node once for each of its partitions.
    pub(super) fn add(&mut self, name: String, host: &Host) -> Result<(), FormatError> {
        self.mentions += 1;
        if self.hosts.len() > MAX_HOSTS || self.mentions > MAX_MENTIONS {
            let limit = "65,536 nodes in 16 partitions each";
            return Err(FormatError::TooLarge { what: "a Slurm cluster", limit });
        }
        let resources = host.whole.gres.0.keys().chain(host.allocated.gres.0.keys());
        let names = host.partitions.iter().chain(&host.features).chain(resources);
        self.copied_bytes += names.chain([&host.state]).map(|name| 64 + name.len()).sum::<usize>();
        if self.copied_bytes > MAX_COPIED_BYTES {
            let limit = "256 MiB of features, partitions and GRES";
            return Err(FormatError::TooLarge { what: "a Slurm cluster", limit });
        }
        if host.whole.mib.max(host.scratch_mib) > limits::BYTES >> 20 {
            return Err(FormatError::field(
                format!("node {name:?}"),
                "its memory or disk is over 1 EiB",
            ));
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

    /// Whether only a reservation keeps jobs off the node.
    pub fn is_reserved(&self, host: &Host) -> bool {
        state::is_reserved(&host.state)
            && self.hindrance(&Host { state: "idle".to_owned(), ..host.clone() }).is_none()
    }

    /// Opens the nodes of the user's reservation, and closes all others.
    pub fn keep_to_reservation(&mut self, nodes: &BTreeSet<String>) {
        for (name, host) in &mut self.hosts {
            if !nodes.contains(name) {
                host.state = "reserved".to_owned();
            } else if state::is_reserved(&host.state) {
                host.state = "idle".to_owned();
            }
        }
    }

    /// How Slurm allocates on a node: as in the chosen partitions, or else the default one, or else
    /// the strictest.
    pub fn selection(&self, host: &Host) -> Selection {
        let strictest = |counts: &dyn Fn(&String) -> bool| {
            let own = host.partitions.iter().filter(|name| counts(name));
            own.filter_map(|name| Some(self.partitions.get(name)?.selection))
                .reduce(Selection::stricter)
        };
        strictest(&|name| self.chosen.contains(name))
            .or_else(|| strictest(&|name| self.default_partition.as_ref() == Some(name)))
            .or_else(|| strictest(&|_| true))
            .unwrap_or(self.config.selection)
    }

    fn rule(&self, host: &Host) -> Rule {
        let Selection { grain, max_mib_per_cpu, .. } = self.selection(host);
        match grain {
            Grain::Cpu => Rule { step: 1, max_mib_per_cpu },
            Grain::Core => Rule { step: host.cpus_per_core.max(1), max_mib_per_cpu },
            Grain::Socket => Rule { step: host.cpus_per_socket.max(1), max_mib_per_cpu },
            Grain::Node => Rule::AS_ASKED,
        }
    }

    /// The node's resources besides memory and cores, while jobs have `allocated` of it.
    fn resources(&self, host: &Host, allocated: &Share, rules: &[Rule]) -> BTreeMap<String, f64> {
        let (free, own_rule) = (host.whole.less(allocated), self.rule(host));
        let mut resources: BTreeMap<_, _> = free.gres.resources().collect();
        for &rule in rules {
            let cpus = if rule == own_rule { free.cpus as f64 } else { allocation::PLENTY };
            resources.insert(rule.resource(), cpus);
        }
        if host.scratch_mib > 0 {
            resources.insert(gres::SCRATCH.to_owned(), (host.scratch_mib << 20) as f64);
        }
        if self.selection(host).grain == Grain::Node {
            resources.insert("pods".to_owned(), f64::from(allocated.is_nothing()));
        }
        resources.values_mut().for_each(|amount| *amount = amount.min(*limits::AMOUNT.end()));
        resources
    }

    /// The rules of allocation that some node has.
    fn rules(&self) -> Vec<Rule> {
        let rules: BTreeSet<_> = self.hosts.values().map(|host| self.rule(host)).collect();
        rules.into_iter().filter(|&rule| rule != Rule::AS_ASKED).take(MAX_RULES).collect()
    }

    /// Every node with what is not allocated on it. Those that take no job are cordoned.
    pub fn nodes(&self, speeds: &BTreeMap<String, f64>) -> Vec<proto::Node> {
        let rules = self.rules();
        let node = |(name, host): (&String, &Host)| {
            let partitions = host.partitions.iter().map(|name| [labels::PARTITION, name].concat());
            let features = host.features.iter().map(|name| [labels::FEATURE, name].concat());
            let keys = partitions.chain(features).chain([labels::NODE.to_owned()]);
            let default = self.default_partition.clone().filter(|it| host.partitions.contains(it));
            let default = default.map(|name| (labels::DEFAULT_PARTITION.to_owned(), name));
            let (free, speed) = (host.whole.less(&host.allocated), host.speed(name, speeds));
            let hardware = (labels::INSTANCE_TYPE.to_owned(), host.instance_type(speed));
            let flags = keys.map(|key| (key, labels::YES.to_owned()));
            proto::Node {
                name: name.clone(),
                speed,
                memory_bytes: Some((free.mib << 20) as i64),
                cores: Some(free.cpus as f64),
                resources: self.resources(host, &host.allocated, &rules),
                labels: flags.chain(default).chain([hardware]).collect(),
                cordoned: self.hindrance(host).is_some(),
                ..proto::Node::default()
            }
        };
        self.hosts.iter().map(node).collect()
    }

    /// The value of [`labels::ALLOCATED`]: what `node` lacks of all that `host` has.
    fn taken(&self, host: &Host, node: &proto::Node, rules: &[Rule]) -> String {
        let Share { mib, cpus, .. } = host.whole.less(&host.whole.less(&host.allocated));
        let whole = self.resources(host, &Share::default(), rules).into_iter();
        let taken =
            whole.map(|(name, all)| (all - node.resources.get(&name).unwrap_or(&0.0), name));
        let taken = taken.filter(|&(amount, _)| amount > 0.0);
        let entries: String = taken.map(|(amount, name)| format!(" {name}={amount}")).collect();
        format!("cpu={cpus} mem={mib}{entries}")
    }

    /// The nodes that take jobs, and those that would with a reservation, which are cordoned.
    pub fn cluster(
        &self,
        speeds: &BTreeMap<String, f64>,
        warnings: &mut Vec<String>,
    ) -> Result<proto::Cluster, FormatError> {
        let total = self.hosts.len();
        let explain = |(name, host)| Some(format!("{name} ({})", self.hindrance(host)?));
        let closed: Vec<_> = self.hosts.iter().filter_map(explain).collect();
        let named = some_of(closed.iter().map(String::as_str), 5, ", ");
        if closed.len() == total && total > 0 && !self.hosts.values().any(|it| self.is_reserved(it))
        {
            return Err(FormatError::field("the cluster", format!("no node takes jobs: {named}")));
        }
        if !closed.is_empty() {
            warnings
                .push(format!("{} been left out: {named}", counted(closed.len(), total, "node")));
        }
        self.check_figures(warnings);
        self.check_speeds(speeds, warnings);
        let rules = self.rules();
        let describe = |(mut node, host): (proto::Node, &Host)| {
            if !host.allocated.is_nothing() {
                node.labels.insert(labels::ALLOCATED.to_owned(), self.taken(host, &node, &rules));
            }
            if self.is_reserved(host) {
                node.labels.insert(labels::RESERVED.to_owned(), labels::YES.to_owned());
            }
            (!node.cordoned || self.is_reserved(host)).then_some(node)
        };
        let nodes = self.nodes(speeds).into_iter().zip(self.hosts.values()).filter_map(describe);
        Ok(proto::Cluster { nodes: nodes.collect(), ..proto::Cluster::default() })
    }

    fn check_figures(&self, warnings: &mut Vec<String>) {
        let open = self.hosts.values().filter(|host| self.hindrance(host).is_none());
        let busy = open.clone().filter(|host| !host.allocated.is_nothing()).count();
        if busy > 0 {
            let subject = counted(busy, self.hosts.len(), "node");
            warnings.push(format!("{subject} jobs; the plan uses what they leave free, if it can"));
        }
        let hides_use = |host: &Host| !host.shows_gres_use && !host.whole.gres.is_empty();
        if open.clone().any(|host| hides_use(host) && state::has_jobs(&host.state)) {
            let cure = "use `scontrol --details show nodes`";
            warnings.push(format!(
                "the GRES that jobs have is not shown, so it counts as free; {cure}"
            ));
        }
        if !self.understated.is_empty() {
            warnings.push(format!(
                "sinfo lists unequal nodes as one group, so each counts as the smallest: {}; use \
                 `scontrol show nodes` or `sinfo -N`",
                some_of(self.understated.iter().map(String::as_str), 5, ", ")
            ));
        }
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
