//! A plan for people and for other programs.

mod affinity;
mod csv;
mod dot;
pub mod html;
pub mod learnt;
mod table;
#[cfg(test)]
mod tests;
pub mod text;

use std::io::{self, Write};

use super::{FormatError, Imported};
use crate::model::{Cluster, Plan};
use crate::proto;

#[derive(Debug, Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Output {
    /// For people
    Table,
    /// The message dagstow.v1.Plan
    Json,
    /// One row for each task
    Csv,
    /// A Kubernetes node affinity for each task, as YAML
    Affinity,
    /// The Argo Workflow that was read, with its tasks pinned and its waits enforced
    Argo,
    /// For Graphviz, grouped by node
    Dot,
    /// A self-contained page with a Gantt chart
    Html,
    /// A bash script that submits the plan to Slurm
    Slurm,
}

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
    /// Returns warnings about what the format could not express.
    pub fn write(&self, output: Output, out: &mut impl Write) -> Result<Vec<String>, WriteError> {
        match output {
            Output::Table => table::write(self, out)?,
            Output::Json => write_json(&self.message(), out)?,
            Output::Csv => csv::write(self, out)?,
            Output::Affinity => affinity::write(self, out)?,
            Output::Argo => {
                let (yaml, warnings) = super::argo::write(self, super::argo::PinTo::Node)?;
                out.write_all(yaml.as_bytes())?;
                return Ok(warnings);
            }
            Output::Dot => dot::write(self, out)?,
            Output::Slurm => return super::slurm::script::write(self, out),
            Output::Html => html::Page::of_plan(self).write(out)?,
        }
        Ok(Vec::new())
    }

    pub fn message(&self) -> proto::Plan {
        proto::Plan::from_model(self.plan, &self.input.workflow, self.cluster, self.node_affinities)
    }
}

/// One line of JSON.
pub fn write_json(value: &impl serde::Serialize, out: &mut impl Write) -> io::Result<()> {
    serde_json::to_writer(&mut *out, value)?;
    writeln!(out)
}
