//! What no release may break, whoever's turn it is.
//!
//! - [`banker`]: data that waits in memory never deadlocks workflows.
//! - [`followers`]: a plan that was declared safe stays safe.
//! - [`lost_data`]: data that is gone is made again.

pub mod banker;
pub mod followers;
pub mod lost_data;
