use std::collections::HashSet;
use std::path::PathBuf;

use super::{Call, Client, show};
use crate::cli::inputs::{self, NodeDefaults};
use crate::cli::{Failure, warn};
use crate::formats::output::text::columns;
use crate::formats::read_cluster_message;
use crate::model::DisplayBytes;
use crate::proto::{ListNodesRequest, NodeStatus, UpdateNodesRequest};

#[derive(clap::Args)]
pub struct Args {
    /// Add or update the nodes of a cluster file
    #[arg(long, value_name = "FILE")]
    apply: Option<PathBuf>,
    /// Also remove every node that the file lacks
    #[arg(long, requires = "apply")]
    resync: bool,
    /// Remove a node; repeatable
    #[arg(long, value_name = "NAME")]
    remove: Vec<String>,
    #[command(flatten)]
    defaults: NodeDefaults,
    #[command(flatten)]
    call: Call,
}

impl Args {
    pub async fn run(self) -> Result<(), Failure> {
        if self.apply.is_none() && self.remove.is_empty() {
            let answer = self.call.connect().await?.list_nodes(ListNodesRequest {}).await?;
            return self.call.show(answer.get_ref(), |answer, out| {
                let header = ["NODE", "SPEED", "MEMORY", "CORES", "ACTIVE", "PENDING", "STATE"];
                columns(header, answer.nodes.iter().map(row), out)
            });
        }
        let mut request = UpdateNodesRequest::default();
        if let Some(path) = &self.apply {
            let mut warnings = Vec::new();
            request.merge(read_cluster_message(
                &inputs::load(path)?,
                &self.defaults.import(),
                &mut warnings,
            )?);
            request.bandwidth_bytes_per_second =
                request.bandwidth_bytes_per_second.or(self.defaults.default_bandwidth);
            warn(&warnings);
        }
        let mut client = self.call.connect().await?;
        let unknown = unknown_nodes(&mut client, &self.remove).await?;
        let changes_something = self.apply.is_some() || unknown.len() < self.remove.len();
        (request.remove, request.resync) = (self.remove, self.resync);
        let answer = client.update_nodes(request).await?;
        // Only a warning, so that the command can be repeated.
        unknown.iter().for_each(|name| tracing::warn!("there is no node {name:?} to remove"));
        if changes_something {
            let revised = answer.get_ref().revisions.iter().map(|revision| &revision.workflow);
            let plans = revised.collect::<HashSet<_>>().len();
            let plural = if plans == 1 { "" } else { "s" };
            tracing::info!("the nodes are updated; {plans} plan{plural} changed");
        }
        self.call.show(answer.get_ref(), |answer, out| show::revisions(&answer.revisions, out))
    }
}

async fn unknown_nodes(client: &mut Client, names: &[String]) -> Result<Vec<String>, Failure> {
    if names.is_empty() {
        return Ok(Vec::new());
    }
    let nodes = client.list_nodes(ListNodesRequest {}).await?.into_inner().nodes;
    let known: HashSet<_> = nodes.into_iter().filter_map(|one| Some(one.node?.name)).collect();
    Ok(names.iter().filter(|&name| !known.contains(name)).cloned().collect())
}

fn row(status: &NodeStatus) -> [String; 7] {
    let node = status.node.clone().unwrap_or_default();
    let [used, memory] =
        [status.used_memory_bytes, node.memory_bytes()].map(|bytes| DisplayBytes(bytes as u64));
    [
        node.name.clone(),
        node.speed().to_string(),
        format!("{used} of {memory}"),
        format!("{} of {}", status.used_cores, node.cores()),
        status.active_tasks.to_string(),
        status.pending_tasks.to_string(),
        if node.cordoned { "cordoned" } else { "open" }.to_owned(),
    ]
}
