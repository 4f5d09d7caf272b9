//! Further resources in formats that have only columns or attributes to name them by.

use std::collections::BTreeMap;

use super::budget::{Budget, Cost};
use super::text::same_word;
use super::{FormatError, units};
use crate::model::{NamedResources, limits};

/// What each resource counts on top of its name.
const ENTRY_BYTES: usize = 64;

/// What Kubernetes calls the resource that a column or attribute stands for, if it stands for one.
pub fn name(word: &str) -> Option<String> {
    let usual = [
        ("gpu", "nvidia.com/gpu"),
        ("gpus", "nvidia.com/gpu"),
        ("nvidia.com/gpu", "nvidia.com/gpu"),
        ("pods", "pods"),
        ("ephemeralstorage", "ephemeral-storage"),
    ];
    let known = usual.into_iter().find(|(spelling, _)| same_word(word, spelling));
    // Kubernetes keeps its own domain for labels, which a table may have as columns too.
    let is_extended = word.split_once('/').is_some_and(|(domain, _)| {
        domain.contains('.') && !domain.contains(' ') && !domain.ends_with("kubernetes.io")
    });
    let own = (is_extended || word.starts_with("hugepages-")).then_some(word);
    known.map(|(_, name)| name).or(own).map(str::to_owned)
}

/// Resources of any name, as in `licence=2 nvidia.com/gpu=1`.
pub fn list(text: &str) -> Result<BTreeMap<String, f64>, String> {
    if pairs(text).count() > limits::RESOURCES {
        return Err(format!("it lists more than {} resources", limits::RESOURCES));
    }
    let entry = |(word, amount): (&str, &str)| match units::amount(amount) {
        Ok(amount) => Ok((word.to_owned(), amount)),
        Err(error) => Err(format!("the resource {word:?}: {error}")),
    };
    pairs(text).map(entry).collect()
}

/// What [`list`] reads.
pub fn write_list(named: &NamedResources) -> String {
    let items = named.to_units().into_iter().map(|(name, amount)| format!("{name}={amount}"));
    items.collect::<Vec<_>>().join(" ")
}

/// Counts one task's or node's resources as copied text, since a short name may stand for many.
pub fn count(amounts: &BTreeMap<String, f64>, budget: &Budget) -> Result<(), FormatError> {
    budget.spend(Cost::TextBytes, amounts.keys().map(|name| ENTRY_BYTES + name.len()).sum())
}

/// The items of `a=1 b=2`, `a=1,b=2` or `a=1;b`.
pub fn pairs(text: &str) -> impl Iterator<Item = (&str, &str)> + Clone {
    let items = text.split([' ', ',', ';']).filter(|item| !item.is_empty());
    items.map(|item| item.split_once('=').unwrap_or((item, "")))
}
