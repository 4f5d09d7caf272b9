//! What an operator may choose.

use std::str::FromStr;

use crate::formats::Import;

/// Times are in seconds.
#[derive(Debug, Clone)]
pub struct Settings {
    /// Whether the inventory and the task reports come from the cluster.
    pub watch: bool,
    /// The labels of the nodes that are watched, if not all are.
    pub node_selector: Option<String>,
    /// Only score nodes.
    pub advisory: bool,
    /// Take on Argo Workflows.
    pub argo: bool,
    /// What pods put into `spec.schedulerName` to choose dagstow.
    pub scheduler_name: String,
    /// The first that a pod has all the workflow labels of applies to it.
    pub groupings: Vec<Grouping>,
    /// How long a pod may wait for room before dagstow stops being choosy.
    pub max_wait: f64,
    pub metrics_interval: f64,
    pub import: Import,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            watch: false,
            node_selector: None,
            advisory: false,
            argo: false,
            scheduler_name: "dagstow".to_owned(),
            groupings: Vec::new(),
            max_wait: 300.0,
            metrics_interval: 15.0,
            import: Import::default(),
        }
    }
}

/// The labels whose values name a pod's workflow, and those that name its kind.
#[derive(Debug, Clone, PartialEq)]
pub struct Grouping {
    pub workflow: Vec<String>,
    pub kind: Vec<String>,
}

impl Grouping {
    /// Those of Nextflow and Airflow.
    pub fn well_known() -> impl Iterator<Item = Self> {
        ["nextflow.io/runName=nextflow.io/processName", "dag_id+run_id=dag_id+task_id"]
            .into_iter()
            .flat_map(str::parse)
    }
}

impl FromStr for Grouping {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let labels = |list: &str| {
            let labels: Vec<_> = list.split('+').map(|label| label.trim().to_owned()).collect();
            let is_label = |label: &String| !label.is_empty() && !label.contains(['=', ' ']);
            labels.iter().all(is_label).then_some(labels)
        };
        let sides = text.split_once('=').and_then(|(left, right)| labels(left).zip(labels(right)));
        let (workflow, kind) = sides.ok_or("it must be two labels, such as run=step")?;
        Ok(Self { workflow, kind })
    }
}
