//! What each kind of event does to the cache. The cycle that follows draws the consequences.

pub mod front_end;
pub mod nodes;
pub mod reports;
mod tasks;
pub mod time;
pub mod workflows;
