//! What every writer is given, and how it can fail.

use std::io;

use crate::formats::{FormatError, Imported};
use crate::model::{Cluster, Plan};
use crate::proto;

/// A plan and what it was made for.
pub struct Planned<'a> {
    pub input: &'a Imported,
    pub cluster: &'a Cluster,
    pub plan: &'a Plan,
    /// Whether JSON carries a node affinity for each task.
    pub node_affinities: bool,
}

#[derive(Debug, thiserror::Error)]
pub enum WriteError {
    /// The format cannot hold this plan.
    #[error(transparent)]
    Format(#[from] FormatError),
    #[error(transparent)]
    Io(#[from] io::Error),
}

impl Planned<'_> {
    pub fn has_further_resources(&self) -> bool {
        self.input.workflow.tasks().iter().any(|task| !task.named.is_empty())
    }

    pub fn message(&self) -> proto::Plan {
        proto::Plan::from_model(self.plan, &self.input.workflow, self.cluster, self.node_affinities)
    }
}
