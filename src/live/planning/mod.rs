//! Makes and repairs plans.
//!
//! A [`Job`] owns all that it reads, so it runs while the engine goes on; [`adopt`] takes its result
//! back into a state that may have moved on. A workflow that is placed late gets a first plan too,
//! but after that only [`advice`], which costs no planning.

pub mod adopt;
pub mod advice;
mod job;
pub mod misfit;
mod occupancy;
mod proposal;
mod residual;

pub use job::Job;
pub use occupancy::Occupancy;
pub use proposal::{Proposal, rederive};
