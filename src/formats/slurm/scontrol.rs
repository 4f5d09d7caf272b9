//! `scontrol show nodes`, with or without `-o`. The text may also hold `scontrol show partitions`
//! and `scontrol show config`.

use std::collections::HashMap;

use super::gres::Gres;
use super::inventory::{Host, Inventory, Share};
use super::site::{Config, Partition};
use super::{PREAMBLE_LINES, list};
use crate::formats::FormatError;

const NODE: &str = "NodeName=";
const PARTITION: &str = "PartitionName=";
const CONFIG: &str = "Configuration data as of";
/// People write these, so they may hold anything. No key of interest comes after them.
const FREE_TEXT: [&str; 3] = ["Reason", "Comment", "Extra"];

/// Returns `None` unless one of the three listings starts near the top.
pub fn read(text: &str) -> Result<Option<Inventory>, FormatError> {
    let starts = |line: &str| [NODE, PARTITION, CONFIG].iter().any(|it| line.starts_with(it));
    if !text.lines().take(PREAMBLE_LINES).map(str::trim_start).any(starts) {
        return Ok(None);
    }
    let mut inventory = Inventory::default();
    inventory.config = Config::read(text);
    for lines in records(text) {
        let record = Record::new(&lines);
        if lines[0].trim_start().starts_with(PARTITION) {
            let name = record.get("PartitionName").unwrap_or_default().to_owned();
            let partition = Partition::new(|key| record.get(key), &inventory.config);
            if partition.is_default {
                inventory.default_partition = Some(name.clone());
            }
            inventory.partitions.insert(name, partition);
            continue;
        }
        let name = record.get("NodeName").unwrap_or_default();
        let host =
            record.host().map_err(|why| FormatError::field(format!("node {name:?}"), why))?;
        inventory.add(name.to_owned(), &host)?;
    }
    let is_up = |name: &String| inventory.partitions.get(name).is_none_or(|it| it.is_up);
    inventory.hosts.values_mut().for_each(|host| host.partitions.retain(is_up));
    if inventory.hosts.is_empty() {
        let problem = "it shows no nodes; add the output of `scontrol show nodes`";
        return Err(FormatError::field("this output of scontrol", problem));
    }
    Ok(Some(inventory))
}

/// The lines of each node and partition.
///
/// A record may be indented in any way. But a further line of a node's free text starts none,
/// unless it has a record's other keys too.
fn records(text: &str) -> Vec<Vec<&str>> {
    let has_key = |line: &str, keys: &[&str]| {
        let mut pairs = line.split_whitespace().filter_map(|word| word.split_once('='));
        pairs.any(|(key, _)| keys.contains(&key))
    };
    let (mut records, mut in_free_text) = (Vec::<Vec<_>>::new(), false);
    for line in text.lines() {
        let looks_like_one = [NODE, PARTITION].iter().any(|it| line.trim_start().starts_with(it));
        let is_text = in_free_text
            && line.starts_with(char::is_whitespace)
            && !has_key(line, &["CoresPerSocket", "CPUTot", "AllowGroups"]);
        if looks_like_one && !is_text {
            records.push(Vec::new());
            in_free_text = false;
        }
        in_free_text = (in_free_text || has_key(line, &FREE_TEXT)) && !line.trim().is_empty();
        records.last_mut().into_iter().for_each(|record| record.push(line));
    }
    records
}

struct Record<'a>(HashMap<&'a str, &'a str>);

impl<'a> Record<'a> {
    fn new(lines: &[&'a str]) -> Self {
        let words = lines.iter().flat_map(|line| line.split_whitespace());
        let pairs = words.filter_map(|word| word.split_once('='));
        let mut fields = HashMap::new();
        for (key, value) in pairs.take_while(|(key, _)| !FREE_TEXT.contains(key)) {
            fields.entry(key).or_insert(value);
        }
        Self(fields)
    }

    fn get(&self, key: &str) -> Option<&'a str> {
        self.0.get(key).copied().filter(|value| list(value).next().is_some())
    }

    fn number(&self, key: &str) -> Result<Option<u64>, String> {
        let parse = |text: &str| text.parse().map_err(|_| format!("{key} {text:?} is not a count"));
        self.get(key).map(parse).transpose()
    }

    fn host(&self) -> Result<Host, String> {
        let lacks =
            |key| format!("it has no {key}; give the whole output of `scontrol show nodes`");
        let required = |key| self.number(key)?.ok_or_else(|| lacks(key));
        let optional = |key| self.number(key).map(Option::unwrap_or_default);
        let items = |key| list(self.get(key).unwrap_or_default()).collect();
        let gres = |key| Gres::parse(self.get(key).unwrap_or_default());
        let tres = |key| Gres::of_tres(self.get(key).unwrap_or_default());
        // Only `--details` shows GresUsed, and the TRES list only the GRES that a site accounts for.
        let has_details = self.0.contains_key("GresUsed");
        let host = Host {
            whole: Share {
                mib: required("RealMemory")?.saturating_sub(optional("MemSpecLimit")?),
                cpus: self.number("CPUEfctv")?.map_or_else(|| required("CPUTot"), Ok)?,
                gres: gres("Gres")?,
            },
            allocated: Share {
                mib: optional("AllocMem")?,
                cpus: optional("CPUAlloc")?,
                gres: if has_details { gres("GresUsed")? } else { tres("AllocTRES") },
            },
            shows_gres_use: has_details || !tres("CfgTRES").is_empty(),
            scratch_mib: optional("TmpDisk")?,
            state: self.get("State").ok_or_else(|| lacks("State"))?.to_owned(),
            partitions: items("Partitions"),
            features: items("AvailableFeatures"),
            ..Host::default()
        };
        let layout =
            [optional("Sockets")?, optional("CoresPerSocket")?, optional("ThreadsPerCore")?];
        Ok(host.with_layout(optional("CPUTot")?, layout))
    }
}
