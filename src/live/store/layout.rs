//! Which record holds which part of a snapshot. docs/live.md lists the keys.

use std::collections::BTreeSet;
use std::str::FromStr;
use std::sync::Arc;

use prost::Message;

use super::nodes::{NetworkRecord, NodeRecord};
use super::progress::{HeadRecord, Names, PageRecord, RevisionRecord};
use super::spec::SpecRecord;
use super::{Batch, Records, StoreError, damaged};
use crate::live::pages::Pages;
use crate::live::state::{Inventory, Serial};
use crate::live::{Run, Snapshot};
use crate::model::TaskId;

/// Raised whenever an older dagstow would misread the records.
pub const FORMAT: u32 = 1;

/// The records of a store that holds the default snapshot.
pub fn blank() -> Batch {
    Batch::from([
        ("format".to_owned(), Some(FORMAT.to_string().into_bytes())),
        ("serial".to_owned(), Some(b"0".to_vec())),
        ("network".to_owned(), encoded(NetworkRecord::of(&Inventory::default().network))),
    ])
}

/// What turns the records of `old` into those of `new`. Parts that they share are not looked at.
pub fn difference(old: &Snapshot, new: &Snapshot) -> Batch {
    let mut batch = Batch::new();
    if old.last_serial != new.last_serial {
        batch.insert("serial".to_owned(), Some(new.last_serial.to_string().into_bytes()));
    }
    if !Arc::ptr_eq(&old.inventory, &new.inventory) {
        compare_inventories(&old.inventory, &new.inventory, &mut batch);
    }
    for run in old.runs.values().filter(|run| !new.runs.contains_key(&run.serial)) {
        batch.extend(keys_of(run).map(|key| (key, None)));
    }
    for run in new.runs.values() {
        let before = old.runs.get(&run.serial);
        if !before.is_some_and(|before| Arc::ptr_eq(before, run)) {
            compare_runs(before.map(Arc::as_ref), run, &mut batch);
        }
    }
    batch
}

fn compare_inventories(old: &Inventory, new: &Inventory, batch: &mut Batch) {
    if old.network != new.network {
        batch.insert("network".to_owned(), encoded(NetworkRecord::of(&new.network)));
    }
    for name in old.nodes.keys().filter(|&name| !new.nodes.contains_key(name)) {
        batch.insert(format!("node/{name}"), None);
    }
    for (name, node) in &new.nodes {
        if !old.nodes.get(name).is_some_and(|old| Arc::ptr_eq(old, node) || old == node) {
            batch.insert(format!("node/{name}"), encoded(NodeRecord::of(node)));
        }
    }
}

fn compare_runs(old: Option<&Run>, new: &Run, batch: &mut Batch) {
    let serial = new.serial;
    let same_spec = old.is_some_and(|old| Arc::ptr_eq(&old.spec, &new.spec));
    if let Some(old) = old.filter(|old| !same_spec || !Arc::ptr_eq(&old.history, &new.history)) {
        let kept: BTreeSet<_> = keys_of(new).collect();
        batch.extend(keys_of(old).filter(|key| !kept.contains(key)).map(|key| (key, None)));
    }
    if !same_spec {
        batch.insert(key(serial, "spec"), encoded(SpecRecord::of(&new.spec)));
    }
    if old.is_none_or(|old| old.head != new.head) {
        batch.insert(key(serial, "head"), encoded(HeadRecord::of(&new.head)));
    }
    let none = Pages::default();
    for (first, rows) in new.rows.changed_since(old.map_or(&none, |old| &old.rows)) {
        batch.insert(page_key(serial, first), encoded(PageRecord::of(rows)));
    }
    let stored = old.and_then(|old| Some(old.history.first()?.number..=old.head.revision));
    for revision in new.history.iter() {
        if !stored.as_ref().is_some_and(|stored| stored.contains(&revision.number)) {
            let record = RevisionRecord::of(revision);
            batch.insert(revision_key(serial, revision.number), encoded(record));
        }
    }
}

fn keys_of(run: &Run) -> impl Iterator<Item = String> {
    let pages = run.rows.page_starts().map(|first| page_key(run.serial, first));
    let revisions = run.history.iter().map(|revision| revision_key(run.serial, revision.number));
    ["spec", "head"].map(|part| key(run.serial, part)).into_iter().chain(pages).chain(revisions)
}

fn key(serial: Serial, part: &str) -> String {
    format!("run/{serial:016x}/{part}")
}

fn page_key(serial: Serial, first: TaskId) -> String {
    key(serial, &format!("rows/{:08x}", first.raw()))
}

fn revision_key(serial: Serial, number: u64) -> String {
    key(serial, &format!("revision/{number:016x}"))
}

fn encoded(record: impl Message) -> Option<Vec<u8>> {
    Some(record.encode_to_vec())
}

pub fn restore(records: &Records) -> Result<Snapshot, StoreError> {
    let format = number(records, "format")?;
    if format > FORMAT {
        return Err(StoreError::Newer(format));
    }
    let network = read::<NetworkRecord>(records, "network")?.restore()?;
    let mut inventory = Inventory { network, ..Inventory::default() };
    for key in keys_under(records, "node/") {
        let node = read::<NodeRecord>(records, key)?.restore()?;
        inventory.nodes.insert(node.name.as_str().into(), Arc::new(node));
    }
    let (inventory, last_serial) = (Arc::new(inventory), number(records, "serial")?);
    let mut snapshot = Snapshot { inventory, last_serial, ..Snapshot::default() };
    let serial_in = |key: &str| Serial::from_str_radix(key.split('/').nth(1)?, 16).ok();
    let serials: BTreeSet<_> = keys_under(records, "run/").filter_map(serial_in).collect();
    let mut names = Names::default();
    for serial in serials {
        let run = restore_run(records, serial, &mut names)?;
        Arc::make_mut(&mut snapshot.names).insert(run.workflow().name().into(), serial);
        snapshot.runs.insert(serial, Arc::new(run));
    }
    Ok(snapshot)
}

fn restore_run(records: &Records, serial: Serial, names: &mut Names) -> Result<Run, StoreError> {
    let spec = read::<SpecRecord>(records, &key(serial, "spec"))?.restore()?;
    let head = read::<HeadRecord>(records, &key(serial, "head"))?.restore()?;
    let (tasks, mut run) = (spec.submission.workflow.tasks().len(), Run::new(serial, spec, head));
    for key in keys_under(records, &key(serial, "rows/")) {
        let rows = read::<PageRecord>(records, key)?.restore(tasks, names)?;
        rows.into_iter().for_each(|row| run.push(row));
    }
    if run.counts.iter().sum::<usize>() != tasks {
        return Err(damaged(format!("workflow {:?} lacks rows", run.workflow().name())));
    }
    for key in keys_under(records, &key(serial, "revision/")) {
        let revision = read::<RevisionRecord>(records, key)?.restore(names)?;
        Arc::make_mut(&mut run.history).push(Arc::new(revision));
    }
    Ok(run)
}

fn keys_under<'a>(records: &'a Records, prefix: &'a str) -> impl Iterator<Item = &'a str> {
    let later = records.range(prefix.to_owned()..).map(|(key, _)| key.as_str());
    later.take_while(move |key| key.starts_with(prefix))
}

fn read<R: Message + Default>(records: &Records, key: &str) -> Result<R, StoreError> {
    records.get(key).and_then(|bytes| R::decode(&**bytes).ok()).ok_or_else(|| unreadable(key))
}

fn number<N: FromStr>(records: &Records, key: &str) -> Result<N, StoreError> {
    let text = records.get(key).and_then(|bytes| str::from_utf8(bytes).ok());
    text.and_then(|text| text.parse().ok()).ok_or_else(|| unreadable(key))
}

fn unreadable(key: &str) -> StoreError {
    damaged(format!("record {key:?} is missing or unreadable"))
}
