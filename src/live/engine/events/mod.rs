//! What each kind of event does to the cache. The cycle that follows draws the consequences.

pub mod front_end;
mod leases;
pub mod nodes;
pub mod reports;
mod tasks;
pub mod time;
pub mod workflows;
