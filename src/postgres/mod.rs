//! PostgreSQL as the store of several replicas, and as the judge of which one leads.
//!
//! Every change is one statement, so a replica that freezes never leaves a transaction open.

mod database;
mod error;
mod lease;
mod store;
#[cfg(test)]
mod tests;
mod tls;

pub use database::{Connection, Database};
pub use error::DatabaseError;
pub use lease::{LEASE, Leader};
pub use store::Fenced;
