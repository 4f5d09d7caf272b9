//! Bytes to model and model to bytes. Knows nothing of files, the network or planning.
//!
//! [`read_workflow`] and [`read_cluster`] tell formats apart by their content.

mod airflow;
pub mod argo;
mod budget;
mod builder;
mod cluster_csv;
mod document;
mod dot;
mod error;
mod foreign;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod history;
pub mod kubernetes;
mod mermaid;
mod native;
mod nextflow;
mod outline;
pub mod output;
mod paths;
mod resources;
pub mod slurm;
mod snakemake;
pub mod speeds;
mod table;
#[cfg(test)]
pub mod testing;
#[cfg(test)]
mod tests;
mod text;
pub mod units;
mod wfformat;
mod write;

pub use error::{FileError, FormatError};
pub use native::{read_fragment, read_plan};
pub use outline::Size;
pub use text::Source;
pub use write::Output;

use std::collections::BTreeMap;
use std::sync::Arc;

use self::budget::Budget;
use self::document::{Documents, Syntax};
use self::history::{Estimator, History, Records, TracedTask};
use crate::model::{Cluster, Storage, Workflow};
use crate::proto::{self, Defaults};

/// What completes a file.
#[derive(Debug, Clone, Default)]
pub struct Import {
    pub defaults: Defaults,
    /// Overrides the storage that the file states or its format implies.
    pub storage: Option<Storage>,
    /// Files about earlier runs, of any format that [`History`] reads.
    pub history: Vec<Source>,
    /// What those files tell. [`read_workflow`] sets it, and hands it on for the cluster.
    pub records: Arc<Records>,
    /// Files with the templates that an Argo Workflow refers to.
    pub templates: Vec<Source>,
    /// Values for the parameters of an Argo Workflow.
    pub parameters: BTreeMap<String, String>,
    /// How many items to expect of the Argo loops that only the run expands, by task.
    pub loop_lengths: BTreeMap<String, usize>,
    /// Whether Argo's `parallelism` adds edges. A live run would take them for dependencies.
    pub parallelism_as_edges: bool,
    /// Node speeds by name or instance type, or by Slurm feature or partition.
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
    /// What the history tells, which may include the speeds of nodes.
    pub records: Arc<Records>,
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
        let names = message.tasks.iter().map(|task| (&*task.id, &*task.kind));
        let mut estimator = Estimator::new(&import.records, &import.defaults, names);
        message.tasks.iter_mut().for_each(|task| estimator.complete(task));
        estimator.finish(&mut warnings);
        let commands = proto::take_commands(&mut message.tasks);
        let tasks = message.tasks.iter_mut().enumerate();
        let slurm = tasks.filter_map(|(at, task)| Some((at, task.slurm.take()?))).collect();
        let workflow = message.into_model(&import.defaults, &mut warnings)?;
        Ok(Self {
            workflow,
            commands,
            slurm,
            warnings,
            records: import.records.clone(),
            argo: None,
        })
    }

    /// For a plan made in advance: allows for how Slurm allocates nodes, and how Argo shares volumes.
    pub fn adapt_to(&mut self, cluster: Cluster) -> Result<Cluster, FormatError> {
        let cluster = slurm::allocation::adapt(self, cluster)?;
        if let Some(manifest) = &self.argo {
            manifest.keep_volumes_together(&mut self.workflow, &cluster)?;
        }
        Ok(cluster)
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

/// Reads a workflow of any format, and completes it from the history.
pub fn read_workflow(source: &Source, import: &Import) -> Result<Imported, FileError> {
    let text = source.text()?;
    let sources = import.history.iter().chain(&import.templates).chain([source]);
    let budget = Budget::for_input(sources.map(|source| source.bytes.len()).sum());
    let History { records, traces, argo_runs, warnings } = History::read(&import.history, &budget)?;
    let import = &Import { history: argo_runs, records: Arc::new(records), ..import.clone() };
    let read = match read_drawing(&text, &traces.tasks, import, &budget).transpose() {
        Some(read) => read,
        None => read_document(&text, import, &budget),
    };
    let mut imported = read.map_err(|error| source.blame(error))?;
    imported.warnings.splice(..0, warnings);
    if let Some(run) = import.history.first().filter(|_| imported.argo.is_none()) {
        imported.warnings.push(format!("{} is ignored: it is a history for Argo only", run.name));
    }
    Ok(imported)
}

/// Returns `None` unless the text is Mermaid or DOT.
fn read_drawing(
    text: &str,
    traced: &[TracedTask],
    import: &Import,
    budget: &Budget,
) -> Result<Option<Imported>, FormatError> {
    if Syntax::of(text) == Syntax::Json {
        return Ok(None);
    }
    let read = if let Some(chart) = mermaid::Flowchart::parse(text, budget)? {
        if let Some(jobs) = snakemake::Jobs::from_mermaid(&chart) {
            snakemake::read(&jobs, import, budget)
        } else if let Some(pipeline) = nextflow::Pipeline::from_mermaid(&chart, budget)? {
            nextflow::read(&pipeline, traced, import, budget)
        } else {
            mermaid::read(&chart, import)
        }
    } else if let Some(graph) = dot::Graph::parse(text, budget)? {
        if let Some(jobs) = snakemake::Jobs::from_dot(&graph)? {
            snakemake::read(&jobs, import, budget)
        } else if airflow::is_airflow(&graph) {
            airflow::read(&graph, import, budget)
        } else if nextflow::is_nextflow(&graph) || !traced.is_empty() {
            nextflow::read(&nextflow::Pipeline::from_dot(&graph), traced, import, budget)
        } else {
            dot::read(&graph, import, budget)
        }
    } else {
        return Ok(None);
    };
    read.map(Some)
}

/// Reads JSON or YAML.
fn read_document(text: &str, import: &Import, budget: &Budget) -> Result<Imported, FormatError> {
    let unless_foreign = |error| foreign::recognise(text).unwrap_or(error);
    let documents = Documents::scan(text).map_err(unless_foreign)?;
    if documents.has_key("workflow") {
        wfformat::read(&documents, import, budget)
    } else if documents.has_key("tasks") {
        native::read_workflow(&documents, import)
    } else if documents.has_key("kind") || documents.has_key("apiversion") {
        drop(documents);
        argo::read(argo::parse(text)?, import)
    } else if documents.has_key("nodes") && documents.has_key("edges") {
        snakemake::read(&snakemake::Jobs::from_d3(&documents)?, import, budget)
    } else {
        Err(unless_foreign(FormatError::Unrecognised(
            "a workflow: dagstow's JSON or YAML with `tasks`, WfFormat, Argo, DOT, Mermaid, or the \
             graph of Nextflow, Snakemake or Airflow",
        )))
    }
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
    let mut cluster =
        cluster_from_text(&text, import, warnings).map_err(|error| source.blame(error))?;
    speeds::rate(&mut cluster.nodes, import, warnings);
    Ok(cluster)
}

fn cluster_from_text(
    text: &str,
    import: &Import,
    warnings: &mut Vec<String>,
) -> Result<proto::Cluster, FormatError> {
    if Syntax::of(text) == Syntax::Yaml {
        // Lines of Slurm's configuration can pass for the header of a table.
        if let Some(inventory) = slurm::scontrol::read(text)? {
            return inventory.cluster(&import.speeds, warnings);
        }
        if let Some(cluster) = cluster_csv::read(text, warnings)? {
            speeds::warn_of_unused(&cluster.nodes, import, warnings);
            return Ok(cluster);
        }
        if let Some(inventory) = slurm::sinfo::read(text, warnings)? {
            return inventory.cluster(&import.speeds, warnings);
        }
    }
    let documents = Documents::scan(text)?;
    documents.check_tree()?;
    let cluster = if documents.has_key("kind") || documents.has_key("items") {
        kubernetes::read_nodes(documents.values()?, &import.speeds, warnings)?
    } else if slurm::json::is_slurm(&documents, text) {
        return slurm::json::read(&documents)?.cluster(&import.speeds, warnings);
    } else if documents.has_key("nodes") {
        native::read_cluster(&documents)?
    } else {
        return Err(FormatError::Unrecognised(
            "a cluster: dagstow's JSON or YAML with `nodes`, the output of kubectl, scontrol or \
             sinfo, or CSV with the columns name and memory",
        ));
    };
    speeds::warn_of_unused(&cluster.nodes, import, warnings);
    Ok(cluster)
}
