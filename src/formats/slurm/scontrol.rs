//! `scontrol show nodes`, with or without `-o`.

use std::collections::HashMap;

use super::inventory::{Host, Inventory, Share};
use super::{PREAMBLE_LINES, list};
use crate::formats::FormatError;

const START: &str = "NodeName=";
/// People write these, so they may hold anything. No key of interest comes after them.
const FREE_TEXT: [&str; 3] = ["Reason", "Comment", "Extra"];

/// Returns `None` unless a record starts near the top.
pub fn read(text: &str) -> Result<Option<Inventory>, FormatError> {
    let first = text.lines().take(PREAMBLE_LINES).find(|line| line.trim_start().starts_with(START));
    let Some(first) = first else { return Ok(None) };
    // Lines of free text are indented further than the records are.
    let start = &first[..first.len() - first.trim_start().len() + START.len()];
    let mut lines = text.lines().skip_while(|line| !line.starts_with(start)).peekable();
    let mut inventory = Inventory::default();
    while let Some(first) = lines.next() {
        let rest = std::iter::from_fn(|| lines.next_if(|line| !line.starts_with(start)));
        let record = Record::new(&std::iter::once(first).chain(rest).collect::<Vec<_>>());
        let name = record.get("NodeName").unwrap_or_default();
        let host =
            record.host().map_err(|why| FormatError::field(format!("node {name:?}"), why))?;
        inventory.add(name.to_owned(), &host)?;
    }
    Ok(Some(inventory))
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
        Ok(Host {
            whole: Share {
                mib: required("RealMemory")?.saturating_sub(optional("MemSpecLimit")?),
                cpus: self.number("CPUEfctv")?.map_or_else(|| required("CPUTot"), Ok)?,
            },
            allocated: Share { mib: optional("AllocMem")?, cpus: optional("CPUAlloc")? },
            state: self.get("State").ok_or_else(|| lacks("State"))?.to_owned(),
            partitions: items("Partitions"),
            features: items("AvailableFeatures"),
        })
    }
}
