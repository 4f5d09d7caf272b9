//! Memory-safe, speed-aware placement of workflow DAGs on heterogeneous clusters.
//!
//! The library speaks the service's messages: [`plan`] is the `Plan` call without a server, and
//! [`proto`] has the messages and a gRPC client.
//!
//! ```
//! use dagstow::proto::PlanRequest;
//!
//! let request: PlanRequest = serde_json::from_str(
//!     r#"{"workflow": {"tasks": [{"id": "a", "work": 120, "memoryBytes": 4000}]},
//!         "cluster": {"nodes": [{"name": "fast", "speed": 4, "memoryBytes": 2000},
//!                               {"name": "large", "speed": 2, "memoryBytes": 8000}]}}"#,
//! )?;
//! let plan = dagstow::plan(request.clone())?;
//! assert_eq!((plan.placements[0].node.as_str(), plan.makespan_seconds), ("large", 60.0));
//! dagstow::check(request, &plan)?;
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

// What only a feature uses is left to the linker. The full build finds what nothing uses.
#![cfg_attr(not(all(feature = "kubernetes", feature = "postgres")), allow(unused))]

mod api;
#[doc(hidden)]
pub mod cli;
mod formats;
mod generate;
#[cfg(feature = "kubernetes")]
mod kubernetes;
mod learn;
mod live;
mod model;
mod planner;
#[cfg(feature = "postgres")]
mod postgres;
pub mod proto;
mod shared;
mod simulate;
mod slurm;

#[cfg(fuzzing)]
pub use formats::fuzz;
#[cfg(fuzzing)]
pub use live::fuzz_store;

use api::{ApiError, planning};
use formats::Import;

/// Plans a workflow on an idle cluster. The plan has passed the verifier.
///
/// This blocks, and uses rayon's current thread pool.
pub fn plan(request: proto::PlanRequest) -> Result<proto::Plan, Error> {
    let control =
        planner::Control::default().with_deadline(planning::deadline(&request).map_err(Error)?);
    planning::plan(request, &Import::default(), &control).map_err(Error)
}

/// Proves that a plan from any planner stays within every node, whatever the runtimes.
pub fn check(request: proto::PlanRequest, plan: &proto::Plan) -> Result<(), Error> {
    planning::check(request, plan, &Import::default()).map_err(Error)
}

/// Why there is no plan, or why a plan is invalid. Its message names the task or node.
#[derive(Debug, Clone, thiserror::Error)]
#[error(transparent)]
pub struct Error(ApiError);

impl Error {
    /// Whether the input is malformed, rather than well-formed and without a valid plan.
    pub fn is_bad_input(&self) -> bool {
        self.0.code() == tonic::Code::InvalidArgument
    }
}
