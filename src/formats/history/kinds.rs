//! What the service has learnt, as `dagstow kinds --output json` exports it.

use std::collections::HashMap;

use serde::Deserialize;

use super::tally::Needs;
use crate::formats::FormatError;
use crate::formats::budget::{Budget, Cost};
use crate::formats::document::Documents;
use crate::formats::native::Scalar;
use crate::formats::units::{self, UnitError};
use crate::model::limits;

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct Export {
    kinds: Option<Vec<Entry>>,
    #[serde(alias = "instance_types")]
    instance_types: Option<Vec<Entry>>,
    nodes: Option<Vec<Entry>>,
}

/// A kind, an instance type or a node. proto3 JSON leaves out what is zero.
#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct Entry {
    name: String,
    runs: Scalar,
    speed: Scalar,
    #[serde(alias = "work_seconds")]
    work_seconds: Scalar,
    #[serde(alias = "suggested_memory_bytes")]
    suggested_memory_bytes: Scalar,
    #[serde(alias = "typical_input_bytes")]
    typical_input_bytes: Scalar,
    #[serde(alias = "input_exponent")]
    input_exponent: Scalar,
}

#[derive(Debug)]
struct Kind {
    seconds: Option<f64>,
    memory: Option<u64>,
    typical_input_bytes: Option<i64>,
    input_exponent: f64,
}

/// Each value with the number of runs behind it.
type ByName<T> = HashMap<String, (f64, T)>;

#[derive(Debug, Default)]
pub struct Learnt {
    kinds: ByName<Kind>,
    instance_types: ByName<f64>,
    nodes: ByName<f64>,
}

impl Learnt {
    pub fn add(&mut self, documents: &Documents, budget: &Budget) -> Result<(), FormatError> {
        budget.spend(Cost::HistoryRows, documents.size().collections)?;
        let Export { kinds, instance_types, nodes } = documents.parse()?;
        insert(&mut self.kinds, "kind", kinds, |entry| entry.kind().map(Some))?;
        insert(&mut self.instance_types, "instance type", instance_types, Entry::speed)?;
        insert(&mut self.nodes, "node", nodes, Entry::speed)
    }

    pub fn has_kinds(&self) -> bool {
        !self.kinds.is_empty()
    }

    pub fn needs(&self, kind: &str, input_bytes: Option<i64>) -> Option<Needs> {
        let (_, kind) = self.kinds.get(kind)?;
        let sizes = input_bytes.filter(|&bytes| bytes >= 0).zip(kind.typical_input_bytes);
        let factor = sizes
            .map_or(1.0, |(own, typical)| (own as f64 / typical as f64).powf(kind.input_exponent));
        let seconds = kind.seconds.map(|seconds| (seconds * factor).min(*limits::WORK.end()));
        Some(Needs { seconds, memory: kind.memory, cores: None })
    }

    pub fn speed(&self, node: &str, instance_type: Option<&String>) -> Option<f64> {
        let known = self.nodes.get(node).or_else(|| self.instance_types.get(instance_type?));
        // More digits than these are noise, and would be printed.
        known.map(|&(_, speed)| format!("{speed:.2e}").parse().unwrap_or(speed))
    }
}

/// Where several tenants or files have one name, the entry with the most runs counts.
fn insert<T>(
    known: &mut ByName<T>,
    what: &str,
    entries: Option<Vec<Entry>>,
    read: impl Fn(&Entry) -> Result<Option<T>, String>,
) -> Result<(), FormatError> {
    for entry in entries.into_iter().flatten() {
        let blame = |problem| FormatError::field(format!("{what} {:?}", entry.name), problem);
        let runs = positive("runs", &entry.runs).map_err(blame)?.unwrap_or(0.0);
        let Some(value) = read(&entry).map_err(blame)? else { continue };
        if known.get(&entry.name).is_none_or(|&(most, _)| runs >= most) {
            known.insert(entry.name, (runs, value));
        }
    }
    Ok(())
}

impl Entry {
    fn kind(&self) -> Result<Kind, String> {
        let bytes = |field, size: &Scalar| {
            size.bytes().map(|size| size.filter(|&size| size > 0)).map_err(bad(field))
        };
        let memory = bytes("suggestedMemoryBytes", &self.suggested_memory_bytes)?;
        let exponent = self.input_exponent.real(units::number).map_err(bad("inputExponent"))?;
        Ok(Kind {
            seconds: positive("workSeconds", &self.work_seconds)?,
            memory: memory.map(|bytes| bytes as u64),
            typical_input_bytes: bytes("typicalInputBytes", &self.typical_input_bytes)?,
            input_exponent: exponent.unwrap_or(0.0),
        })
    }

    fn speed(&self) -> Result<Option<f64>, String> {
        match positive("speed", &self.speed)? {
            Some(speed) if !limits::SPEED.contains(&speed) => {
                Err(format!("speed is {speed:?}, but must be in {:?}", limits::SPEED))
            }
            speed => Ok(speed),
        }
    }
}

/// Zero stands for nothing known.
fn positive(field: &str, value: &Scalar) -> Result<Option<f64>, String> {
    match value.real(units::number).map_err(bad(field))? {
        Some(value) if value < 0.0 => Err(format!("{field} {value} is negative")),
        value => Ok(value.filter(|&value| value > 0.0)),
    }
}

fn bad(field: &str) -> impl Fn(UnitError) -> String {
    move |error| format!("{field} {error}")
}
