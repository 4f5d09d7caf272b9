//! Picks the writer for a format.

use std::io::Write;

use super::output::{Planned, WriteError, affinity, csv, dot, html, table, write_json};
use super::{argo, slurm};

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

impl Planned<'_> {
    /// Returns warnings about what the format could not express.
    pub fn write(&self, output: Output, out: &mut impl Write) -> Result<Vec<String>, WriteError> {
        match output {
            Output::Table => table::write(self, out)?,
            Output::Json => write_json(&self.message(), out)?,
            Output::Csv => csv::write(self, out)?,
            Output::Affinity => affinity::write(self, out)?,
            Output::Argo => {
                let (yaml, warnings) = argo::write(self, argo::PinTo::Node)?;
                out.write_all(yaml.as_bytes())?;
                return Ok(warnings);
            }
            Output::Dot => dot::write(self, out)?,
            Output::Slurm => return slurm::script::write(self, out),
            Output::Html => html::Page::of_plan(self).write(out)?,
        }
        Ok(Vec::new())
    }
}
