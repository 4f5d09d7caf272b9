//! Keeps a store in step with a series of snapshots.

use super::error::StoreError;
use super::layout;
use super::records::{Batch, Store};
use crate::live::state::Snapshot;

/// Without a store, it keeps nothing.
#[derive(Default)]
pub struct Journal {
    store: Option<Box<dyn Store>>,
    /// Takes back the failed commits, which may have got through, as part of the next one.
    undo: Batch,
}

impl Journal {
    /// Reads the store, and brings it to the current format.
    pub fn open(mut store: Box<dyn Store>) -> Result<(Self, Snapshot), StoreError> {
        let records = store.read_all()?;
        let snapshot = layout::restore_or_start(&records)?;
        let upgrade = layout::upgrade(&records);
        if !upgrade.is_empty() {
            store.commit(&upgrade)?;
        }
        Ok((Self { store: Some(store), undo: Batch::new() }, snapshot))
    }

    /// Whether the last commit succeeded.
    pub fn is_healthy(&self) -> bool {
        self.undo.is_empty()
    }

    /// Goes from the `stored` snapshot to the `next`, and returns whether they differ.
    pub fn advance(&mut self, stored: &Snapshot, next: &Snapshot) -> Result<bool, StoreError> {
        let Some(store) = &mut self.store else { return Ok(next.differs_from(stored)) };
        let changes = layout::difference(stored, next);
        if changes.is_empty() {
            return Ok(false);
        }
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
