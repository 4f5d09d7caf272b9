//! The flags of `serve` that concern Kubernetes.

use crate::cli::Failure;
use crate::formats::{Import, units};
use crate::kubernetes::{self, Grouping, Settings};

#[derive(clap::Args)]
#[command(next_help_heading = "Kubernetes")]
pub struct Kubernetes {
    /// Watch the cluster's nodes, pods and Jobs, as the pod's service account or by KUBECONFIG
    #[arg(long, conflicts_with = "manual_clock")]
    pub kubernetes: bool,
    /// Use only the nodes with these labels, written as for kubectl --selector
    #[arg(long, value_name = "SELECTOR", requires = "kubernetes")]
    node_selector: Option<String>,
    /// Only score nodes, and never hold a pod back
    #[arg(long)]
    advisory: bool,
    /// What pods put into spec.schedulerName to choose dagstow
    #[arg(long, value_name = "NAME", default_value_t = Settings::default().scheduler_name)]
    scheduler_name: String,
    /// Take on Argo Workflows that name this scheduler, or have the label dagstow/schedule=true
    #[arg(long, requires = "kubernetes")]
    argo: bool,
    /// Group the pods of Nextflow and Airflow that name this scheduler into workflows
    #[arg(long, requires = "kubernetes")]
    group_pods: bool,
    /// The same for another engine: the labels that name a pod's workflow and its kind. Join
    /// several with +; may be repeated
    #[arg(long, value_name = "WORKFLOW=KIND", requires = "kubernetes", value_delimiter = ',')]
    group_by: Vec<Grouping>,
    /// How long a pod waits for room before its gate is lifted and it may go out of turn
    #[arg(long, value_name = "TIME", default_value_t = Settings::default().max_wait, value_parser = interval)]
    max_wait: f64,
    /// How often the metrics API is asked for the memory that pods use
    #[arg(long, value_name = "TIME", default_value_t = Settings::default().metrics_interval, value_parser = interval)]
    metrics_interval: f64,
}

impl Kubernetes {
    /// Lets a standby fail at its start, and not when it takes over.
    pub async fn check(&self) -> Result<(), Failure> {
        match self.kubernetes {
            true => kubernetes::client().await.map(drop).map_err(Failure::runtime),
            false => Ok(()),
        }
    }

    pub fn settings(&self, import: Import) -> Settings {
        let well_known = Grouping::well_known().filter(|_| self.group_pods);
        Settings {
            watch: self.kubernetes,
            node_selector: self.node_selector.clone(),
            advisory: self.advisory,
            argo: self.argo,
            scheduler_name: self.scheduler_name.clone(),
            groupings: self.group_by.iter().cloned().chain(well_known).collect(),
            max_wait: self.max_wait,
            metrics_interval: self.metrics_interval,
            import,
        }
    }
}

fn interval(text: &str) -> Result<f64, String> {
    let seconds = units::seconds(text).map_err(|error| error.to_string())?;
    let is_sane = (1.0..=1e9).contains(&seconds);
    is_sane.then_some(seconds).ok_or_else(|| "it must be from 1 second to 30 years".to_owned())
}
