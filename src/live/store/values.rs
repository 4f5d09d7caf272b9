//! Reads and writes the values that several records hold.

use std::collections::{BTreeMap, HashSet};

use super::error::{StoreError, damaged};
use crate::live::state::Name;
use crate::model::{Cores, NamedResources, TaskId, limits};

/// Lets all that is restored share one copy of each name.
#[derive(Clone, Default)]
pub struct Names(HashSet<Name>);

impl Names {
    pub fn share(&mut self, name: String) -> Name {
        self.0.get(name.as_str()).cloned().unwrap_or_else(|| {
            let name = Name::from(name);
            self.0.insert(name.clone());
            name
        })
    }
}

/// Restores each of the records.
pub fn each<R, T>(
    records: Vec<R>,
    restore: impl FnMut(R) -> Result<T, StoreError>,
) -> Result<Vec<T>, StoreError> {
    records.into_iter().map(restore).collect()
}

/// Checks an index into a workflow of `count` tasks.
pub fn task_id(index: u32, count: usize) -> Result<TaskId, StoreError> {
    let id = ((index as usize) < count).then(|| TaskId::from_raw(index));
    id.ok_or_else(|| damaged(format!("task number {index} is named among {count} tasks")))
}

pub fn check_finite(numbers: impl IntoIterator<Item = f64>) -> Result<(), StoreError> {
    numbers
        .into_iter()
        .all(f64::is_finite)
        .then_some(())
        .ok_or_else(|| damaged("a number is not finite"))
}

pub fn restore_cores(nanocores: u64) -> Result<Cores, StoreError> {
    let cores =
        Some(Cores::from_nanos(nanocores)).filter(|cores| limits::CORES.contains(&cores.get()));
    cores.ok_or_else(|| damaged("a number of cores is out of range"))
}

/// In thousandths.
pub fn record_named(named: &NamedResources) -> BTreeMap<String, u64> {
    named.iter().map(|(name, amount)| (name.to_string(), amount as u64)).collect()
}

pub fn restore_named(named: BTreeMap<String, u64>) -> Result<NamedResources, StoreError> {
    if named.values().any(|&amount| !limits::AMOUNT.contains(&((amount / 1000) as f64))) {
        return Err(damaged("the amount of a resource is out of range"));
    }
    Ok(named.into_iter().map(|(name, amount)| (name.into(), amount.into())).collect())
}
