//! What earlier runs tell of tasks and nodes, for a workflow of any format.
//!
//! [`History::read`] tells the files apart by content. An [`Estimator`] then completes each task.

mod benchmark;
mod estimator;
mod folded;
mod kinds;
mod records;
mod sacct;
mod tally;
#[cfg(test)]
mod tests;
mod trace;

pub use estimator::Estimator;
pub use records::Records;
pub use trace::TracedTask;

use self::trace::Traces;
use super::budget::Budget;
use super::document::{Documents, Syntax};
use super::{FileError, FormatError, Source};

const UNRECOGNISED: FormatError = FormatError::Unrecognised(
    "a history: the JSON of `dagstow kinds`, a Nextflow trace with the column name or process, \
     the output of sacct, a benchmark of Snakemake or a finished Argo Workflow",
);

#[derive(Default)]
pub struct History {
    pub records: Records,
    pub traces: Traces,
    /// Left to Argo's reader, since only it can tell which task a pod was.
    pub argo_runs: Vec<Source>,
    pub warnings: Vec<String>,
}

impl History {
    pub fn read(sources: &[Source], budget: &Budget) -> Result<Self, FileError> {
        let mut history = Self::default();
        for source in sources {
            history.add(source, &source.text()?, budget).map_err(|error| source.blame(error))?;
        }
        if let Some(cut) = history.records.cut_names.first() {
            history.warnings.push(format!(
                "sacct has cut job names after {cut} letters, so they count for every task that \
                 starts alike; use --parsable2"
            ));
        }
        Ok(history)
    }

    fn add(&mut self, source: &Source, text: &str, budget: &Budget) -> Result<(), FormatError> {
        let records = &mut self.records;
        if let Some(benchmark) = benchmark::read(&source.name, text, budget)? {
            match benchmark.is_empty() {
                true => self.warnings.push(format!("{} has a header, but no row", source.name)),
                false => records.benchmarks.push(benchmark),
            }
            return Ok(());
        }
        let is_list = text.trim_start().starts_with('[');
        if Syntax::of(text) == Syntax::Yaml
            && !is_list
            && (sacct::read(text, records, budget)? || self.traces.read(text, records, budget)?)
        {
            return Ok(());
        }
        let documents = Documents::scan(text)?;
        let has_any = |keys: &[&str]| keys.iter().any(|key| documents.has_key(key));
        if is_list || has_any(&["apiversion", "kind", "metadata", "status", "items"]) {
            self.argo_runs.push(source.clone());
            Ok(())
        } else if has_any(&["kinds", "instancetypes", "nodes"]) || text.trim() == "{}" {
            records.learnt.add(&documents, budget)
        } else {
            Err(UNRECOGNISED)
        }
    }
}
