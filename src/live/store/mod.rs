//! Makes snapshots durable: each is a set of keyed records, and only changed records are written.

mod codes;
mod disk;
#[cfg(test)]
mod fixture;
mod layout;
mod nodes;
mod progress;
mod spec;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;

pub use disk::Disk;

use super::Snapshot;

/// Every record of a store, by key.
pub type Records = BTreeMap<String, Vec<u8>>;
/// Records to write or, with `None`, to remove.
pub type Batch = BTreeMap<String, Option<Vec<u8>>>;

#[derive(Debug, thiserror::Error)]
pub enum StoreError {
    #[error("another dagstow is using it")]
    InUse,
    #[error(
        "it has format version {0}, but this dagstow reads only up to {max}; use a newer dagstow",
        max = layout::FORMAT
    )]
    Newer(u32),
    #[error("it is damaged ({0}); restore a backup, or move it away to start empty")]
    Damaged(String),
    #[error(transparent)]
    Io(#[from] std::io::Error),
}

/// A transactional map from keys to bytes.
pub trait Store: Send {
    fn read_all(&mut self) -> Result<Records, StoreError>;

    /// Applies all of `batch` durably. After an error, all of it or none of it has been applied.
    fn commit(&mut self, batch: &Batch) -> Result<(), StoreError>;
}

/// Keeps a store, if there is one, in step with a series of snapshots.
#[derive(Default)]
pub struct Journal {
    store: Option<Box<dyn Store>>,
    /// Takes back the failed commits, which may have got through, as part of the next one.
    undo: Batch,
}

impl Journal {
    pub fn open(mut store: Box<dyn Store>) -> Result<(Self, Snapshot), StoreError> {
        let mut records = store.read_all()?;
        if records.is_empty() {
            store.commit(&layout::blank())?;
            records = store.read_all()?;
        }
        let snapshot = layout::restore(&records)?;
        Ok((Self { store: Some(store), undo: Batch::new() }, snapshot))
    }

    /// Whether the last commit succeeded.
    pub fn is_healthy(&self) -> bool {
        self.undo.is_empty()
    }

    /// Goes from the `stored` snapshot to the `next`, and returns whether they differ.
    pub fn advance(&mut self, stored: &Snapshot, next: &Snapshot) -> Result<bool, StoreError> {
        let changes = layout::difference(stored, next);
        let differs = !changes.is_empty();
        let Some(store) = self.store.as_mut().filter(|_| differs) else { return Ok(differs) };
        let mut batch = self.undo.clone();
        batch.extend(changes);
        match store.commit(&batch) {
            Ok(()) => self.undo.clear(),
            Err(error) => {
                self.undo.extend(layout::difference(next, stored));
                return Err(error);
            }
        }
        Ok(true)
    }

    /// Tries an unhealthy store again, so that it recovers even if nobody writes.
    pub fn probe(&mut self) {
        if !self.is_healthy() && self.store.as_mut().is_some_and(|s| s.commit(&self.undo).is_ok()) {
            self.undo.clear();
        }
    }
}

fn damaged(what: impl ToString) -> StoreError {
    StoreError::Damaged(what.to_string())
}

/// A store that outlives its journal.
#[cfg(test)]
#[derive(Clone, Default)]
pub struct Memory(std::sync::Arc<std::sync::Mutex<Records>>);
