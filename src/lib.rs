//! Memory-safe, speed-aware placement of workflow DAGs on heterogeneous clusters.

mod api;
#[doc(hidden)]
pub mod cli;
mod formats;
mod generate;
mod live;
mod model;
mod planner;
pub mod proto;
mod simulate;
