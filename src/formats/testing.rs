//! Reads text as a file called `file`, and turns errors into their messages.

use super::{Import, Imported, Source, read_cluster, read_workflow};
use crate::model::{Cluster, Workflow};

pub fn workflow(text: &str) -> Result<Imported, String> {
    workflow_with(text, &Import::default())
}

pub fn workflow_with(text: &str, import: &Import) -> Result<Imported, String> {
    read_workflow(&Source::new("file", text), import).map_err(|error| error.to_string())
}

pub fn cluster(text: &str) -> Result<(Cluster, Vec<String>), String> {
    let mut warnings = Vec::new();
    let read = read_cluster(&Source::new("file", text), &Import::default(), &mut warnings);
    Ok((read.map_err(|error| error.to_string())?, warnings))
}

/// Every edge as `from>to:bytes`, sorted.
pub fn edges(workflow: &Workflow) -> Vec<String> {
    let id = |task| &workflow.task(task).id;
    let edges = workflow.dag().edges();
    let mut edges: Vec<_> =
        edges.map(|e| format!("{}>{}:{}", id(e.from), id(e.to), e.bytes)).collect();
    edges.sort();
    edges
}
