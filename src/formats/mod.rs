//! Bytes to model and model to bytes. Knows nothing of files, the network or planning.
//!
//! [`read_workflow`] and [`read_cluster`] tell formats apart by their content.

pub mod argo;
mod cluster_csv;
mod document;
mod dot;
mod error;
pub mod kubernetes;
mod native;
mod nextflow;
pub mod output;
pub mod slurm;
mod table;
#[cfg(test)]
pub mod testing;
mod text;
pub mod units;
mod wfformat;

pub use error::{FileError, FormatError};
pub use native::{read_fragment, read_plan};
pub use text::Source;

use std::collections::BTreeMap;
use std::sync::Arc;

use self::document::{Documents, Syntax};
use crate::model::{Cluster, Storage, Workflow};
use crate::proto::{self, Defaults};

/// What completes a file.
#[derive(Debug, Clone, Default)]
pub struct Import {
    pub defaults: Defaults,
    /// Overrides the storage that the file states or its format implies.
    pub storage: Option<Storage>,
    /// Records of earlier runs: Nextflow traces or finished Argo Workflows.
    pub history: Vec<Source>,
    /// Files with the templates that an Argo Workflow refers to.
    pub templates: Vec<Source>,
    /// Values for the parameters of an Argo Workflow.
    pub parameters: BTreeMap<String, String>,
    /// How many items to expect of the Argo loops that only the run expands, by task.
    pub loop_lengths: BTreeMap<String, usize>,
    /// Whether Argo's `parallelism` adds edges. A live run would take them for dependencies.
    pub parallelism_as_edges: bool,
    /// Node speeds by Kubernetes instance type, or by Slurm feature, partition or node name.
    pub speeds: BTreeMap<String, f64>,
}

/// A workflow, and what its file says beyond the model.
#[derive(Debug, Clone)]
pub struct Imported {
    pub workflow: Workflow,
    /// One shell command for each task, empty where it has none; or none at all.
    pub commands: Vec<String>,
    /// The settings of those tasks that have any, by the task's position.
    pub slurm: BTreeMap<usize, Box<proto::SlurmSettings>>,
    /// What had to be assumed or left out.
    pub warnings: Vec<String>,
    /// Set if the file was an Argo Workflow.
    pub argo: Option<Arc<argo::Manifest>>,
}

impl Imported {
    /// `warnings` are the reader's own. Those about defaults are added.
    pub fn from_message(
        mut message: proto::Workflow,
        import: &Import,
        mut warnings: Vec<String>,
    ) -> Result<Self, FormatError> {
        if let Some(storage) = import.storage {
            message.set_storage(storage.into());
        }
        let commands = proto::take_commands(&mut message.tasks);
        let tasks = message.tasks.iter_mut().enumerate();
        let slurm = tasks.filter_map(|(at, task)| Some((at, task.slurm.take()?))).collect();
        let workflow = message.into_model(&import.defaults, &mut warnings)?;
        Ok(Self { workflow, commands, slurm, warnings, argo: None })
    }

    /// The workflow with its commands, and every default filled in.
    pub fn into_message(self) -> proto::Workflow {
        let mut message = proto::Workflow::from(&self.workflow);
        message
            .tasks
            .iter_mut()
            .zip(self.commands)
            .for_each(|(task, command)| task.command = command);
        self.slurm.into_iter().for_each(|(at, settings)| message.tasks[at].slurm = Some(settings));
        message
    }
}

/// Reads native JSON or YAML, WfFormat, Argo or DOT.
pub fn read_workflow(source: &Source, import: &Import) -> Result<Imported, FileError> {
    let text = source.text()?;
    let history =
        || import.history.iter().map(nextflow::Trace::read).collect::<Result<Vec<_>, _>>();
    if dot::is_dot(&text) {
        let graph = dot::Graph::parse(&text).map_err(|error| source.blame(error))?;
        let read = match nextflow::is_nextflow(&graph) || !import.history.is_empty() {
            true => nextflow::read(&graph, &history()?, import),
            false => dot::read(&graph, import),
        };
        return read.map_err(|error| source.blame(error));
    }
    let documents = Documents::scan(&text).map_err(|error| source.blame(error))?;
    let read = if documents.has_key("workflow") {
        wfformat::read(&documents, import)
    } else if documents.has_key("tasks") {
        native::read_workflow(&documents, import)
    } else if documents.has_key("kind") || documents.has_key("apiversion") {
        drop(documents);
        let read = argo::parse(&text).and_then(|documents| argo::read(documents, import));
        return read.map_err(|error| source.blame(error));
    } else {
        Err(FormatError::Unrecognised(
            "a workflow: dagstow's JSON or YAML with `tasks`, WfFormat, Argo or DOT",
        ))
    };
    let mut imported = read.map_err(|error| source.blame(error))?;
    if !import.history.is_empty() {
        imported
            .warnings
            .push("the history is ignored: it serves Argo and Nextflow only".to_owned());
    }
    Ok(imported)
}

/// Reads native JSON or YAML, the nodes of Kubernetes or Slurm, or CSV.
pub fn read_cluster(
    source: &Source,
    import: &Import,
    warnings: &mut Vec<String>,
) -> Result<Cluster, FileError> {
    let message = read_cluster_message(source, import, warnings)?;
    message.into_model(&import.defaults, warnings).map_err(|error| source.blame(error.into()))
}

/// Like [`read_cluster`], but leaves open what the file leaves open.
pub fn read_cluster_message(
    source: &Source,
    import: &Import,
    warnings: &mut Vec<String>,
) -> Result<proto::Cluster, FileError> {
    let text = source.text()?;
    cluster_from_text(&text, import, warnings).map_err(|error| source.blame(error))
}

fn cluster_from_text(
    text: &str,
    import: &Import,
    warnings: &mut Vec<String>,
) -> Result<proto::Cluster, FormatError> {
    if Syntax::of(text) == Syntax::Yaml {
        if let Some(cluster) = cluster_csv::read(text, warnings)? {
            return Ok(cluster);
        }
        if let Some(inventory) = slurm::read_text(text, warnings)? {
            return inventory.cluster(&import.speeds, warnings);
        }
    }
    let documents = Documents::scan(text)?;
    if documents.has_key("kind") || documents.has_key("items") {
        kubernetes::read_nodes(documents.values()?, &import.speeds, warnings)
    } else if slurm::json::is_slurm(&documents, text) {
        slurm::json::read(&documents)?.cluster(&import.speeds, warnings)
    } else if documents.has_key("nodes") {
        native::read_cluster(&documents)
    } else {
        Err(FormatError::Unrecognised(
            "a cluster: dagstow's JSON or YAML with `nodes`, the output of kubectl, scontrol or \
             sinfo, or CSV with the columns name and memory",
        ))
    }
}
