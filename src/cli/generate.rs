use std::path::PathBuf;

use clap::builder::{PossibleValuesParser, TypedValueParser};

use super::inputs::{self, StorageArg};
use super::{Failure, print};
use crate::formats::output::write_json;
use crate::formats::{Import, read_workflow, units};
use crate::generate::{self, ClusterKind, ClusterSpec, Headroom, Shape, WorkflowSpec};
use crate::model::Cores;
use crate::proto;

#[derive(clap::Subcommand)]
pub enum Command {
    /// A workflow with the paper's random weights
    Workflow {
        /// The form of its graph
        #[arg(long, default_value = "layered", value_parser = by_name(&Shape::ALL, Shape::name))]
        shape: Shape,
        /// How many tasks it has
        #[arg(long, default_value_t = 200)]
        tasks: usize,
        /// The same seed gives the same workflow
        #[arg(long, default_value_t = 0)]
        seed: u64,
        /// Where the data on edges lives
        #[arg(long, value_enum, default_value_t = StorageArg::Memory)]
        storage: StorageArg,
        /// Multiplies every task's work
        #[arg(long, default_value_t = 1.0)]
        work_factor: f64,
        /// The share of the tasks that need one GPU, from 0 to 1
        #[arg(long, value_name = "SHARE", default_value_t = 0.0)]
        gpu_share: f64,
    },
    /// A cluster of the paper's machines
    Cluster {
        /// The mix of machines
        #[arg(long, default_value = "default", value_parser = by_name(&ClusterKind::ALL, ClusterKind::name))]
        kind: ClusterKind,
        /// How many nodes it has
        #[arg(long, default_value_t = 36)]
        nodes: usize,
        /// The cores of each node
        #[arg(long, default_value_t = 1.0)]
        cores: f64,
        /// Give this many GPUs to every other node of each type
        #[arg(long, default_value_t = 0)]
        gpus: u32,
        /// Between any two nodes
        #[arg(long, value_name = "RATE", default_value = "1Gi", value_parser = units::bandwidth)]
        bandwidth: f64,
        /// Grow all memories in proportion until this workflow fits
        #[arg(long = "for", value_name = "WORKFLOW")]
        suited_to: Option<PathBuf>,
        /// Grow them only until its hungriest task fits
        #[arg(long, requires = "suited_to")]
        tight: bool,
    },
}

impl Command {
    pub fn run(self) -> Result<(), Failure> {
        match self {
            Self::Workflow { shape, tasks, seed, storage, work_factor, gpu_share } => {
                let spec = WorkflowSpec {
                    storage: storage.into(),
                    work_factor,
                    gpu_share,
                    ..WorkflowSpec::new(shape, tasks, seed)
                };
                let workflow = proto::Workflow::from(&generate::workflow(&spec)?);
                print(|out| write_json(&workflow, out))
            }
            Self::Cluster { kind, nodes, cores, gpus, bandwidth, suited_to, tight } => {
                let source = suited_to.as_deref().map(inputs::load).transpose()?;
                let input =
                    source.map(|source| read_workflow(&source, &Import::default())).transpose()?;
                let cores = Cores::new(cores, || "the cluster".to_owned())?;
                let headroom = if tight { Headroom::Tight } else { Headroom::Roomy };
                let spec = ClusterSpec { kind, nodes, cores, gpus, bandwidth, headroom };
                let cluster =
                    generate::cluster(&spec, input.as_ref().map(|input| &input.workflow))?;
                print(|out| write_json(&proto::Cluster::from(&cluster), out))
            }
        }
    }
}

fn by_name<T: Copy + Send + Sync>(
    all: &'static [T],
    name: fn(T) -> &'static str,
) -> impl TypedValueParser<Value = T> {
    PossibleValuesParser::new(all.iter().copied().map(name))
        .try_map(move |word| all.iter().copied().find(|&item| name(item) == word).ok_or("unknown"))
}
