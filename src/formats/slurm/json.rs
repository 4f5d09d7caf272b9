//! `scontrol show nodes --json`, and both shapes of `sinfo --json`.

use serde::Deserialize;
use serde_json::Value;

use super::gres::Gres;
use super::inventory::{Host, Inventory, Share};
use super::list;
use crate::formats::FormatError;
use crate::formats::document::Documents;

/// dagstow's own clusters have `nodes` too.
pub fn is_slurm(documents: &Documents, text: &str) -> bool {
    let has_marks = || documents.has_key("errors") || text.contains("\"real_memory\"");
    documents.has_key("sinfo") || (documents.has_key("nodes") && has_marks())
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Answer {
    nodes: Vec<Value>,
    /// Since 23.02: groups of like nodes in one partition.
    sinfo: Vec<Value>,
    errors: Vec<Value>,
}

pub fn read(documents: &Documents) -> Result<Inventory, FormatError> {
    let answer: Answer = documents.parse()?;
    if let Some(error) = answer.errors.first() {
        let said = ["/description", "/error"].iter().find_map(|path| error.pointer(path));
        return Err(FormatError::field(
            "Slurm's answer",
            format!("it failed: {}", said.unwrap_or(error)),
        ));
    }
    let mut inventory = Inventory::default();
    let nodes = answer.nodes.iter().map(|node| (node, "/name", false));
    let groups = answer.sinfo.iter().map(|group| (group, "/nodes/nodes", true));
    for (position, (entry, names, is_group)) in (1..).zip(nodes.chain(groups)) {
        let entry = Entry(entry);
        let names: Vec<_> = entry.words(names);
        let host = match names.len() as u64 {
            0 if is_group => continue,
            0 => {
                return Err(FormatError::field(
                    format!("node number {position}"),
                    "it has no name",
                ));
            }
            size if is_group => entry.group(size),
            _ => entry.node(),
        };
        let host = host.map_err(|why| FormatError::field(format!("node {:?}", names[0]), why))?;
        if entry.words::<Vec<_>>("/partition/flags").iter().any(|flag| flag == "DEFAULT") {
            inventory.default_partition = host.partitions.first().cloned();
        }
        inventory.lists_partitions |= is_group;
        if is_group && entry.is_uneven() {
            inventory.understated.extend(names.iter().cloned());
        }
        names.into_iter().try_for_each(|name| inventory.add(name, &host))?;
    }
    Ok(inventory)
}

/// Releases differ in whether a list is an array or a string, and a number bare or wrapped.
struct Entry<'a>(&'a Value);

impl Entry<'_> {
    fn node(&self) -> Result<Host, String> {
        let host = Host {
            whole: Share {
                mib: self.required("/real_memory")?.saturating_sub(self.set_aside()?),
                cpus: self.number("/effective_cpus")?.map_or_else(|| self.required("/cpus"), Ok)?,
                gres: self.gres("/gres")?,
            },
            allocated: Share {
                mib: self.optional("/alloc_memory")?,
                cpus: self.optional("/alloc_cpus")?,
                gres: self.gres("/gres_used")?,
            },
            shows_gres_use: self.0.get("gres_used").is_some(),
            scratch_mib: self.optional("/temporary_disk")?,
            state: self.state(&["/state", "/state_flags"])?,
            partitions: self.words("/partitions"),
            features: self.words("/features"),
            ..Host::default()
        };
        Ok(host.with_layout(self.optional("/cpus")?, self.layout("")?))
    }

    fn group(&self, size: u64) -> Result<Host, String> {
        let partition_state: Vec<_> = self.words("/partition/partition/state");
        let is_up = partition_state.iter().all(|state| state == "UP");
        let average = || self.required("/cpus/total").map(|total| total / size);
        let host = Host {
            whole: Share {
                mib: self.required("/memory/minimum")?.saturating_sub(self.set_aside()?),
                cpus: self.number("/cpus/minimum")?.map_or_else(average, Ok)?,
                gres: self.gres("/gres/total")?,
            },
            allocated: Share {
                mib: self.optional("/memory/allocated")?,
                cpus: self.optional("/cpus/allocated")?.div_ceil(size),
                gres: self.gres("/gres/used")?,
            },
            shows_gres_use: self.0.pointer("/gres/used").is_some(),
            scratch_mib: self.optional("/disk/minimum")?,
            state: self.state(&["/node/state"])?,
            partitions: if is_up { self.words("/partition/name") } else { Default::default() },
            features: self.words("/features/total"),
            ..Host::default()
        };
        let cpus = host.whole.cpus;
        Ok(host.with_layout(cpus, self.layout("/minimum")?))
    }

    /// Whether a group's nodes differ in size.
    fn is_uneven(&self) -> bool {
        let at = |what, end| self.number(&format!("/{what}/{end}")).ok().flatten();
        ["memory", "cpus"].iter().any(|what| at(what, "maximum") > at(what, "minimum"))
    }

    /// `MemSpecLimit`, under either of its names.
    fn set_aside(&self) -> Result<u64, String> {
        Ok(self.optional("/specialized_memory")?.max(self.optional("/resource_spec/memory")?))
    }

    fn layout(&self, suffix: &str) -> Result<[u64; 3], String> {
        let count = |name| self.optional(&format!("/{name}{suffix}"));
        Ok([count("sockets")?, count("cores")?, count("threads")?])
    }

    fn gres(&self, path: &str) -> Result<Gres, String> {
        Gres::parse(self.0.pointer(path).and_then(Value::as_str).unwrap_or_default())
    }

    fn state(&self, paths: &[&str]) -> Result<String, String> {
        let words: Vec<_> = paths.iter().flat_map(|path| self.words::<Vec<_>>(path)).collect();
        if words.is_empty() { Err("it has no state".to_owned()) } else { Ok(words.join("+")) }
    }

    fn words<T: FromIterator<String>>(&self, path: &str) -> T {
        let items = match self.0.pointer(path) {
            Some(Value::Array(items)) => items.as_slice(),
            other => other.map(std::slice::from_ref).unwrap_or_default(),
        };
        items.iter().filter_map(Value::as_str).flat_map(list).collect()
    }

    fn number(&self, path: &str) -> Result<Option<u64>, String> {
        let value = self.0.pointer(path).filter(|value| !value.is_null() && value["set"] != false);
        let unwrap = |value: &Value| {
            let number = value.get("number").unwrap_or(value).as_u64();
            let finite = number.filter(|_| value["infinite"] != true);
            finite.ok_or_else(|| format!("{} is not a count", &path[1..]))
        };
        value.map(unwrap).transpose()
    }

    fn optional(&self, path: &str) -> Result<u64, String> {
        self.number(path).map(Option::unwrap_or_default)
    }

    fn required(&self, path: &str) -> Result<u64, String> {
        self.number(path)?.ok_or_else(|| format!("it has no {}", &path[1..]))
    }
}
