//! Makes snapshots durable: each is a set of keyed records, and only changed records are written.

mod backup;
mod codes;
#[cfg(test)]
pub mod contract;
mod disk;
mod error;
#[cfg(test)]
mod fixture;
#[cfg(any(test, fuzzing))]
mod fuzz;
mod journal;
mod layout;
mod learnt;
mod nodes;
mod progress;
mod records;
mod spec;
#[cfg(test)]
mod tests;
mod values;

pub use backup::Backup;
#[cfg(test)]
use backup::BackupError;
pub use disk::Disk;
pub use error::StoreError;
#[cfg(fuzzing)]
pub use fuzz::fuzz_store;
pub use journal::Journal;
pub use records::{Batch, Records, Store};
#[cfg(test)]
pub use tests::Memory;
