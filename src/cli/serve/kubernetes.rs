//! The flags of `serve` that concern Kubernetes.

use crate::formats::Import;
use crate::kubernetes::Settings;

#[derive(clap::Args)]
#[command(next_help_heading = "Kubernetes")]
pub struct Kubernetes {
    /// Watch the cluster's nodes and pods, as the pod's service account or by KUBECONFIG
    #[arg(long)]
    pub kubernetes: bool,
    /// Only score nodes, and never hold a pod back
    #[arg(long)]
    advisory: bool,
    /// Take on Argo Workflows with the label dagstow/schedule=true
    #[arg(long, requires = "kubernetes")]
    argo: bool,
}

impl Kubernetes {
    pub fn settings(&self, import: Import) -> Settings {
        Settings { watch: self.kubernetes, advisory: self.advisory, argo: self.argo, import }
    }
}
