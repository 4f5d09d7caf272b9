//! What a store is: a transactional map from keys to bytes.

use std::collections::BTreeMap;

use super::error::StoreError;

/// Every record of a store, by key.
pub type Records = BTreeMap<String, Vec<u8>>;
/// Records to write or, with `None`, to remove.
pub type Batch = BTreeMap<String, Option<Vec<u8>>>;

pub trait Store: Send {
    fn read_all(&mut self) -> Result<Records, StoreError>;

    /// Applies all of `batch` durably. After an error, all of it or none of it has been applied.
    fn commit(&mut self, batch: &Batch) -> Result<(), StoreError>;
}
