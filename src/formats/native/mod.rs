//! dagstow's own files: proto3 JSON or the same in YAML, with units and forgiving keys.

mod cluster;
mod fields;
mod slurm;
#[cfg(test)]
mod tests;
mod workflow;

pub use cluster::read as read_cluster;
pub use fields::Scalar;
pub use workflow::read as read_workflow;

use super::document::Documents;
use super::{FileError, Source};
use crate::proto;

/// Reads tasks and edges that need not make up a whole workflow.
pub fn read_fragment(source: &Source) -> Result<proto::Workflow, FileError> {
    let text = source.text()?;
    let fragment = Documents::scan(&text).and_then(|documents| workflow::read_message(&documents));
    fragment.map_err(|error| source.blame(error))
}

/// Reads a plan, alone or as the `plan` of a response.
pub fn read_plan(source: &Source) -> Result<proto::Plan, FileError> {
    #[derive(serde::Deserialize)]
    struct Response {
        plan: proto::Plan,
    }
    let text = source.text()?;
    let plan = Documents::scan(&text).and_then(|documents| match documents.has_key("plan") {
        true => documents.parse().map(|response: Response| response.plan),
        false => documents.parse(),
    });
    plan.map_err(|error| source.blame(error))
}
