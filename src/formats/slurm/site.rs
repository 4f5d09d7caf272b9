//! How a site has set Slurm up, from `scontrol show config` and `scontrol show partitions`.

use std::collections::{BTreeMap, BTreeSet};

use super::{list, time};

/// The least of a node that Slurm gives to a job.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Grain {
    Cpu,
    #[default]
    Core,
    Socket,
    Node,
}

/// How Slurm turns a job's request into its allocation.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Selection {
    pub grain: Grain,
    /// Whether Slurm keeps the memory requests on a node within the node's memory.
    pub reserves_memory: bool,
    /// A job that asks for more gets more CPUs.
    pub max_mib_per_cpu: Option<u64>,
}

impl Selection {
    /// Applies `SelectTypeParameters`, where it names a grain.
    fn set_parameters(&mut self, parameters: &str) {
        let grains =
            [("CR_CPU", Grain::Cpu), ("CR_CORE", Grain::Core), ("CR_SOCKET", Grain::Socket)];
        for word in parameters.to_ascii_uppercase().split(',') {
            let name = word.trim_end_matches("_MEMORY");
            let grain = grains.iter().find(|(known, _)| *known == name).map(|&(_, grain)| grain);
            if grain.is_some() || word == "CR_MEMORY" {
                self.grain = grain.unwrap_or(Grain::Cpu);
                self.reserves_memory = word.ends_with("_MEMORY");
            }
        }
    }

    /// What holds for a job that may land under either.
    pub fn stricter(self, other: Self) -> Self {
        Self {
            grain: self.grain.max(other.grain),
            reserves_memory: self.reserves_memory && other.reserves_memory,
            max_mib_per_cpu: self.max_mib_per_cpu.into_iter().chain(other.max_mib_per_cpu).min(),
        }
    }
}

/// What a listing leaves out has Slurm's default.
#[derive(Debug, Clone, PartialEq)]
pub struct Config {
    pub cluster: String,
    pub selection: Selection,
    /// One more than the largest index of a job array.
    pub max_array_size: usize,
    /// The seconds for which Slurm remembers a job that has ended. Zero means for ever.
    pub min_job_age: u64,
    pub max_mib_per_node: Option<u64>,
    /// Whether `sacct` works.
    pub has_accounting: bool,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            cluster: String::new(),
            selection: Selection::default(),
            max_array_size: 1001,
            min_job_age: 300,
            max_mib_per_node: None,
            has_accounting: false,
        }
    }
}

impl Config {
    /// Reads the lines like `Key = value`, and passes over all others.
    pub fn read(text: &str) -> Self {
        let pairs = text.lines().filter_map(|line| line.split_once(" = "));
        let settings: BTreeMap<_, _> =
            pairs.map(|(key, value)| (key.trim(), value.trim())).collect();
        let get = |key| settings.get(key).copied().unwrap_or_default();
        let number = |key| get(key).split(' ').next()?.parse::<u64>().ok();
        let usual = Self::default();
        let max_mib_per_cpu = number("MaxMemPerCPU").filter(|&mib| mib > 0);
        let mut selection = Selection { max_mib_per_cpu, ..Selection::default() };
        selection.set_parameters(get("SelectTypeParameters"));
        if get("SelectType") == "select/linear" {
            selection.grain = Grain::Node;
        }
        Self {
            cluster: get("ClusterName").to_owned(),
            selection,
            max_array_size: number("MaxArraySize").map_or(usual.max_array_size, |it| it as usize),
            min_job_age: number("MinJobAge").unwrap_or(usual.min_job_age),
            max_mib_per_node: number("MaxMemPerNode").filter(|&mib| mib > 0),
            has_accounting: get("AccountingStorageType").ends_with("slurmdbd"),
        }
    }
}

#[derive(Debug, Clone, PartialEq)]
pub struct Partition {
    pub is_up: bool,
    pub is_default: bool,
    pub is_hidden: bool,
    /// Whether it is only for some groups, for root or for reservations.
    pub is_restricted: bool,
    pub selection: Selection,
    /// The longest time limit, if there is one.
    pub max_minutes: Option<u64>,
    /// That of a job which names none.
    pub default_minutes: Option<u64>,
    max_mib_per_node: Option<u64>,
    pub accounts: Access,
    pub qos: Access,
}

impl Partition {
    /// `field` looks up a key of the partition's record.
    pub(super) fn new<'a>(field: impl Fn(&str) -> Option<&'a str>, config: &Config) -> Self {
        let mut selection = config.selection;
        selection.set_parameters(field("SelectTypeParameters").unwrap_or_default());
        if field("OverSubscribe") == Some("EXCLUSIVE") || config.selection.grain == Grain::Node {
            selection.grain = Grain::Node;
        }
        let mib = |key| field(key).and_then(|mib| mib.parse().ok()).filter(|&mib: &u64| mib > 0);
        let minutes = |key| field(key).and_then(time::seconds).map(|seconds| seconds / 60);
        // These are two forms of one setting, so a partition's replaces the cluster's in either.
        let max_mib_per_node;
        (selection.max_mib_per_cpu, max_mib_per_node) =
            match (mib("MaxMemPerCPU"), mib("MaxMemPerNode")) {
                (None, None) => (selection.max_mib_per_cpu, config.max_mib_per_node),
                own => own,
            };
        let access = |allow, deny| Access {
            allowed: field(allow)
                .filter(|names| *names != "ALL")
                .map(|names| list(names).collect()),
            denied: list(field(deny).unwrap_or_default()).collect(),
        };
        Self {
            is_up: field("State").is_none_or(|state| state == "UP"),
            is_default: field("Default") == Some("YES"),
            is_hidden: field("Hidden") == Some("YES"),
            is_restricted: field("AllowGroups").is_some_and(|groups| groups != "ALL")
                || ["RootOnly", "ReqResv"].iter().any(|key| field(key) == Some("YES")),
            selection,
            max_minutes: minutes("MaxTime"),
            default_minutes: minutes("DefaultTime").or(minutes("MaxTime")),
            max_mib_per_node,
            accounts: access("AllowAccounts", "DenyAccounts"),
            qos: access("AllowQos", "DenyQos"),
        }
    }

    /// The most that one job can have of a node.
    pub fn max_mib(&self, node_mib: u64, node_cpus: u64) -> u64 {
        let by_cpus = self.selection.max_mib_per_cpu.map(|mib| mib.saturating_mul(node_cpus));
        by_cpus.or(self.max_mib_per_node).map_or(node_mib, |mib| mib.min(node_mib))
    }
}

/// The accounts or QOS that may use a partition.
#[derive(Debug, Clone, PartialEq)]
pub struct Access {
    allowed: Option<BTreeSet<String>>,
    denied: BTreeSet<String>,
}

impl Access {
    /// Whether it is known to admit `name`, or else the user's default, which only Slurm knows.
    pub fn admits(&self, name: Option<&str>) -> bool {
        let is_in = |names: &BTreeSet<String>| name.is_some_and(|name| names.contains(name));
        self.allowed.as_ref().is_none_or(is_in) && !is_in(&self.denied)
    }
}
