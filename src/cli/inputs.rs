//! The files that commands read, and the flags that complete them.

use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use super::Failure;
use super::folder::{is_manifest, open_folders};
use crate::formats::{self, FormatError, Import, Imported, Source, units};
use crate::model::{Cluster, Storage, limits};
use crate::proto::Defaults;

const FILE_BYTES: u64 = 2 << 30;

/// Reads a file, or standard input for `-`.
pub fn load(path: &Path) -> Result<Source, Failure> {
    static STDIN_IS_READ: AtomicBool = AtomicBool::new(false);
    let is_stdin = path == Path::new("-");
    if is_stdin && STDIN_IS_READ.swap(true, Relaxed) {
        return Err(Failure::Usage("only one file can be standard input".to_owned()));
    }
    let name = if is_stdin { "standard input".to_owned() } else { path.display().to_string() };
    let mut source = Source::new(name, []);
    let mut read = || {
        if is_stdin {
            return io::stdin()
                .take(FILE_BYTES + 1)
                .read_to_end(&mut source.bytes)
                .map(|size| size as u64);
        }
        let file = File::open(path)?;
        match file.metadata()?.len() {
            size if size > FILE_BYTES => Ok(size),
            size => {
                source.bytes.reserve(size as usize + 1);
                file.take(FILE_BYTES + 1).read_to_end(&mut source.bytes).map(|size| size as u64)
            }
        }
    };
    match read() {
        Ok(0..=FILE_BYTES) => Ok(source),
        Ok(_) => Err(source.blame(FormatError::TooLarge { what: "a file", limit: "2 GiB" }).into()),
        Err(error) => Err(Failure::Unreadable { file: source.name, error }),
    }
}

#[derive(clap::Args)]
#[command(next_help_heading = "Input")]
pub struct WorkflowArgs {
    /// dagstow's JSON or YAML, WfFormat, Argo, DOT, or the graph of Nextflow, Snakemake or Airflow; `-` is standard input
    #[arg(help_heading = None)]
    workflow: PathBuf,
    /// Where the data on edges lives [default: as the file says; disk for other tools' formats]
    #[arg(long, value_enum)]
    storage: Option<StorageArg>,
    /// Runtimes, memory and speeds from `dagstow kinds --output json`, a Nextflow trace, `sacct`,
    /// Snakemake's benchmarks or a finished Argo Workflow; a folder gives all its files; repeatable
    #[arg(long, value_name = "PATH")]
    history: Vec<PathBuf>,
    /// A file or folder with templates that an Argo Workflow refers to; repeatable
    #[arg(long, value_name = "PATH")]
    templates: Vec<PathBuf>,
    /// A parameter of an Argo Workflow; repeatable
    #[arg(long, short, value_name = "NAME=VALUE", value_parser = pair)]
    parameter: Vec<(String, String)>,
    /// How many items an Argo loop will have, where only the run tells; repeatable
    #[arg(long, value_name = "TASK=COUNT", value_parser = loop_length)]
    items: Vec<(String, usize)>,
    #[command(flatten)]
    defaults: TaskDefaults,
}

impl WorkflowArgs {
    pub fn path(&self) -> &Path {
        &self.workflow
    }

    /// For a live run.
    pub fn read(&self) -> Result<Imported, Failure> {
        self.read_with(Import::default())
    }

    fn read_with(&self, base: Import) -> Result<Imported, Failure> {
        let load_all =
            |paths: &[PathBuf]| paths.iter().map(|path| load(path)).collect::<Result<_, _>>();
        let import = Import {
            defaults: self.defaults.apply(Defaults::default()),
            storage: self.storage.map(Into::into),
            history: load_all(&open_folders(&self.history, |_| true)?)?,
            templates: load_all(&open_folders(&self.templates, is_manifest)?)?,
            parameters: self.parameter.iter().cloned().collect(),
            loop_lengths: self.items.iter().cloned().collect(),
            ..base
        };
        Ok(formats::read_workflow(&load(&self.workflow)?, &import)?)
    }
}

#[derive(clap::Args)]
pub struct TaskDefaults {
    /// For tasks without a runtime [default: 60s]
    #[arg(long, value_name = "TIME", value_parser = units::seconds)]
    default_runtime: Option<f64>,
    /// For tasks without memory [default: 256Mi]
    #[arg(long, value_name = "SIZE", value_parser = units::bytes)]
    default_memory: Option<u64>,
}

impl TaskDefaults {
    pub fn apply(&self, defaults: Defaults) -> Defaults {
        Defaults {
            work: self.default_runtime.unwrap_or(defaults.work),
            memory: self.default_memory.unwrap_or(defaults.memory),
            ..defaults
        }
    }
}

#[derive(clap::Args)]
pub struct NodeDefaults {
    /// For nodes without a bandwidth [default: 125MB/s]
    #[arg(long, value_name = "RATE", value_parser = units::bandwidth)]
    pub default_bandwidth: Option<f64>,
    /// The speed of a node or instance type, or of a Slurm feature or partition; repeatable
    #[arg(long, value_name = "KEY=SPEED", value_parser = speed, value_delimiter = ',')]
    speed: Vec<(String, f64)>,
}

impl NodeDefaults {
    pub fn import(&self) -> Import {
        let mut import =
            Import { speeds: self.speed.iter().cloned().collect(), ..Import::default() };
        import.defaults.bandwidth = self.default_bandwidth.unwrap_or(import.defaults.bandwidth);
        import
    }
}

/// A workflow and a cluster.
#[derive(clap::Args)]
#[command(next_help_heading = "Input")]
pub struct ProblemArgs {
    /// dagstow's JSON or YAML, CSV, or the output of `kubectl get nodes`, `scontrol` or `sinfo`
    #[arg(long, short, value_name = "FILE")]
    cluster: PathBuf,
    #[command(flatten)]
    workflow: WorkflowArgs,
    #[command(flatten)]
    nodes: NodeDefaults,
}

impl ProblemArgs {
    /// Prints the warnings about both files, and keeps them with the workflow.
    pub fn read(&self) -> Result<(Imported, Cluster), Failure> {
        let mut input =
            self.workflow.read_with(Import { parallelism_as_edges: true, ..Import::default() })?;
        let import = Import { records: input.records.clone(), ..self.nodes.import() };
        let cluster = formats::read_cluster(&load(&self.cluster)?, &import, &mut input.warnings)?;
        let cluster = input.adapt_to(cluster)?;
        super::warn(&input.warnings);
        Ok((input, cluster))
    }
}

#[derive(Clone, Copy, clap::ValueEnum)]
pub enum StorageArg {
    /// A task needs its own memory plus all of its edges
    Memory,
    /// Edges cost time only
    Disk,
}

impl From<StorageArg> for Storage {
    fn from(storage: StorageArg) -> Self {
        match storage {
            StorageArg::Memory => Self::Memory,
            StorageArg::Disk => Self::Disk,
        }
    }
}

fn pair(text: &str) -> Result<(String, String), &'static str> {
    let (key, value) = text.split_once('=').ok_or("it has no `=`")?;
    Ok((key.to_owned(), value.to_owned()))
}

fn loop_length(text: &str) -> Result<(String, usize), &'static str> {
    let (task, count) = pair(text)?;
    Ok((task, count.parse().map_err(|_| "the count must be a whole number")?))
}

fn speed(text: &str) -> Result<(String, f64), &'static str> {
    let (key, value) = text.rsplit_once('=').ok_or("it has no `=`")?;
    let speed = units::number(value).ok().filter(|speed| limits::SPEED.contains(speed));
    Ok((key.to_owned(), speed.ok_or("the speed must be a positive number")?))
}
