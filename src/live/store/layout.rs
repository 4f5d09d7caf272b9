//! Which record holds which part of a snapshot. docs/store.md lists the keys.

use std::collections::{BTreeMap, BTreeSet};
use std::str::FromStr;
use std::sync::Arc;

use prost::Message;
use rayon::prelude::*;

use super::error::{FORMAT, StoreError, damaged};
use super::learnt::{KindRecord, OffsetRecord};
use super::nodes::{NetworkRecord, NodeRecord};
use super::progress::{HeadRecord, PageRecord, RevisionRecord};
use super::records::{Batch, Records};
use super::spec::{EditRecord, SpecRecord};
use super::values::Names;
use crate::learn::Knowledge;
use crate::live::state::{Inventory, Pages, Run, Serial, Snapshot, Spec, changes};
use crate::model::TaskId;
use crate::shared::Shared;

/// What brings `records` to the current format. Format 2 only adds to format 1, so that is its number.
pub fn upgrade(records: &Records) -> Batch {
    let mut batch = Batch::new();
    if records.is_empty() {
        batch.insert("serial".to_owned(), Some(b"0".to_vec()));
        batch.insert(
            "network".to_owned(),
            encoded(NetworkRecord::of(&Inventory::default().network)),
        );
    }
    if number(records, "format").ok() != Some(FORMAT) {
        batch.insert("format".to_owned(), Some(FORMAT.to_string().into_bytes()));
    }
    batch
}

/// A store without any record is a new one.
pub fn restore_or_start(records: &Records) -> Result<Snapshot, StoreError> {
    if records.is_empty() { Ok(Snapshot::default()) } else { restore(records) }
}

/// What turns the records of `old` into those of `new`. Parts that they share are not looked at.
pub fn difference(old: &Snapshot, new: &Snapshot) -> Batch {
    let mut batch = Batch::new();
    if old.last_serial != new.last_serial {
        batch.insert("serial".to_owned(), Some(new.last_serial.to_string().into_bytes()));
    }
    if old.network() != new.network() {
        batch.insert("network".to_owned(), encoded(NetworkRecord::of(new.network())));
    }
    for (name, _, node) in changes(&old.inventory.nodes, &new.inventory.nodes) {
        batch.insert(format!("node/{name}"), node.and_then(|node| encoded(NodeRecord::of(node))));
    }
    for (_, before, after) in changes(&old.runs, &new.runs) {
        match after {
            Some(run) => compare_runs(before.map(|run| &**run), run, &mut batch),
            None => {
                batch.extend(before.into_iter().flat_map(|run| keys_of(run)).map(|key| (key, None)))
            }
        }
    }
    for (tenant, ..) in changes(&old.knowledge, &new.knowledge) {
        compare_knowledge(tenant, old.knowledge(tenant), new.knowledge(tenant), &mut batch);
    }
    batch
}

fn compare_knowledge(tenant: &str, old: &Knowledge, new: &Knowledge, batch: &mut Batch) {
    // With the length, no two pairs of names make the same key.
    let key = |what, name: &str| format!("{what}/{}/{tenant}/{name}", tenant.len());
    for (name, _, kind) in changes(old.kinds(), new.kinds()) {
        batch.insert(
            key("kind", name),
            kind.and_then(|kind| encoded(KindRecord::of(tenant, name, kind))),
        );
    }
    for (name, _, own) in changes(old.nodes(), new.nodes()) {
        batch.insert(
            key("speed", name),
            own.and_then(|own| encoded(OffsetRecord::of(tenant, name, own))),
        );
    }
}

/// A run only ever gains tasks, so its spec and its pages are never removed.
fn compare_runs(old: Option<&Run>, new: &Run, batch: &mut Batch) {
    let serial = new.serial;
    if old.is_none() {
        batch.insert(key(serial, "spec"), encoded(SpecRecord::of(&new.spec)));
    }
    let (no_edits, no_rows) = (Default::default(), Pages::default());
    for (&task, _, edit) in changes(old.map_or(&no_edits, |old| &old.spec.edits), &new.spec.edits) {
        batch.insert(
            task_key(serial, "task", task),
            edit.and_then(|edit| encoded(EditRecord::of(edit))),
        );
    }
    if old.is_none_or(|old| old.head != new.head) {
        batch.insert(key(serial, "head"), encoded(HeadRecord::of(&new.head)));
    }
    let old_rows = old.map_or(&no_rows, |old| &old.rows);
    for (first, rows) in new.rows.changed_since(old_rows) {
        batch.insert(task_key(serial, "rows", first), encoded(PageRecord::of(rows)));
    }
    // Only the batch that takes back a failed one goes to fewer rows.
    for first in old_rows.page_starts().skip(new.rows.page_starts().len()) {
        batch.insert(task_key(serial, "rows", first), None);
    }
    if old.is_some_and(|old| old.history.is(&new.history)) {
        return;
    }
    let numbers =
        |run: &Run| run.history.iter().map(|revision| revision.number).collect::<BTreeSet<_>>();
    let (stored, kept) = (old.map(numbers).unwrap_or_default(), numbers(new));
    batch.extend(stored.difference(&kept).map(|&number| (revision_key(serial, number), None)));
    for revision in new.history.iter().filter(|revision| !stored.contains(&revision.number)) {
        batch.insert(revision_key(serial, revision.number), encoded(RevisionRecord::of(revision)));
    }
}

fn keys_of(run: &Run) -> impl Iterator<Item = String> {
    let pages = run.rows.page_starts().map(|first| task_key(run.serial, "rows", first));
    let edits = run.spec.edits.keys().map(|&task| task_key(run.serial, "task", task));
    let revisions = run.history.iter().map(|revision| revision_key(run.serial, revision.number));
    ["spec", "head"]
        .map(|part| key(run.serial, part))
        .into_iter()
        .chain(pages)
        .chain(edits)
        .chain(revisions)
}

fn key(serial: Serial, part: &str) -> String {
    format!("run/{serial:016x}/{part}")
}

fn task_key(serial: Serial, part: &str, task: TaskId) -> String {
    key(serial, &format!("{part}/{:08x}", task.raw()))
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
    let (mut inventory, mut names) =
        (Inventory { network, ..Inventory::default() }, Names::default());
    for key in keys_under(records, "node/") {
        let node = read::<NodeRecord>(records, key)?.restore()?;
        inventory.nodes.insert(names.share(node.name.clone()), Shared::new(node));
    }
    let (inventory, last_serial) = (Shared::new(inventory), number(records, "serial")?);
    let mut snapshot = Snapshot { inventory, last_serial, ..Snapshot::default() };
    for run in restore_runs(records, &names)? {
        let serial = run.serial;
        if serial > last_serial || snapshot.names.insert(run.name().into(), serial).is_some() {
            return Err(damaged(format!(
                "workflow {:?} has a name or a number that is taken",
                run.name()
            )));
        }
        snapshot.runs.insert(serial, Shared::new(run));
    }
    for key in keys_under(records, "kind/") {
        let (tenant, name, kind) = read::<KindRecord>(records, key)?.restore(&mut names)?;
        snapshot.knowledge.entry(tenant).or_default().edit().set_kind(name, Some(kind));
    }
    for key in keys_under(records, "speed/") {
        let (tenant, node, offset) = read::<OffsetRecord>(records, key)?.restore(&mut names)?;
        snapshot.knowledge.entry(tenant).or_default().edit().set_node(node, offset);
    }
    Ok(snapshot)
}

/// On all cores, since this is much of the time that a takeover needs.
fn restore_runs(records: &Records, names: &Names) -> Result<Vec<Run>, StoreError> {
    let serial_in = |key: &str| Serial::from_str_radix(key.split('/').nth(1)?, 16).ok();
    let serials: BTreeSet<_> = keys_under(records, "run/").filter_map(serial_in).collect();
    let restore = |names: &mut Names, serial| restore_run(records, serial, names);
    let runs = Vec::from_iter(serials).into_par_iter().map_init(|| names.clone(), restore);
    // In order, so that the same damage always gets the same message.
    runs.collect::<Vec<_>>().into_iter().collect()
}

fn restore_run(records: &Records, serial: Serial, names: &mut Names) -> Result<Run, StoreError> {
    let spec = restore_spec(records, serial, names)?;
    let head = read::<HeadRecord>(records, &key(serial, "head"))?.restore()?;
    let (tasks, mut run) = (spec.len(), Run::new(serial, spec, head));
    for key in keys_under(records, &key(serial, "rows/")) {
        let rows = read::<PageRecord>(records, key)?.restore(tasks, names)?;
        rows.into_iter().for_each(|row| run.push(row));
    }
    if run.counts.iter().sum::<usize>() != tasks {
        return Err(damaged(format!("workflow {:?} lacks rows or tasks", run.name())));
    }
    for key in keys_under(records, &key(serial, "revision/")) {
        let revision = read::<RevisionRecord>(records, key)?.restore(names)?;
        run.history.edit().push(Arc::new(revision));
    }
    Ok(run)
}

fn restore_spec(records: &Records, serial: Serial, names: &mut Names) -> Result<Spec, StoreError> {
    let spec = read::<SpecRecord>(records, &key(serial, "spec"))?.restore(names)?;
    let (prefix, mut keys) = (key(serial, "task/"), BTreeMap::new());
    for key in keys_under(records, &prefix) {
        let index = u32::from_str_radix(&key[prefix.len()..], 16).map_err(|_| unreadable(key))?;
        keys.insert(TaskId::from_raw(index), key);
    }
    let (tasks, mut edits) =
        (spec.len() + keys.range(TaskId::new(spec.len())..).count(), BTreeMap::new());
    for (task, key) in keys {
        let edit = read::<EditRecord>(records, key)?.restore(tasks, names)?;
        if task.index() < spec.len() && !spec.is_extended_by(task, &edit) {
            return Err(unreadable(key));
        }
        edits.insert(task, edit);
    }
    spec.edited(edits).map_err(damaged)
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
