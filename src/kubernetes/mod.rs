//! The scheduler extender, and a live view of the cluster.
//!
//! - [`extender`] answers kube-scheduler from the live state. It needs no access to the cluster.
//! - [`mirror`] is a plain data structure that holds the watched nodes and pods, and brings the live
//!   state in line with them. It compares states rather than following events, so a missed event
//!   or a restart loses nothing.
//! - [`watch`] feeds the mirror and wakes the pods that may start; [`argo`] takes on Workflows.

mod argo;
mod claim;
mod extender;
mod mirror;
mod pod;
mod watch;

use std::sync::{Arc, OnceLock};

use axum::Router;
use tokio::sync::watch::Receiver;
use tokio_util::sync::CancellationToken;

use self::extender::Extender;
use crate::formats::Import;
use crate::live::{Live, Snapshot};

#[derive(Debug, Clone, Default)]
pub struct Settings {
    /// Whether the inventory and the task reports come from the cluster.
    pub watch: bool,
    /// Only score nodes.
    pub advisory: bool,
    /// Take on the Argo Workflows that opt in.
    pub argo: bool,
    pub import: Import,
}

pub struct Adapter {
    pub routes: Router,
    /// Set once the live state reflects the cluster.
    pub synced: Arc<OnceLock<()>>,
}

#[derive(Debug, thiserror::Error)]
#[error("--kubernetes found no way to the cluster")]
pub struct NoCluster(#[from] kube::Error);

/// An API server that cannot be reached is no error: the watches keep trying.
pub async fn start(
    live: Arc<Live>,
    snapshots: Receiver<Arc<Snapshot>>,
    settings: Settings,
    shutdown: CancellationToken,
) -> Result<Adapter, NoCluster> {
    let (synced, intake) = (Arc::new(OnceLock::new()), Arc::new(argo::Intake::default()));
    if settings.watch {
        let client = kube::Client::try_default().await?;
        if settings.argo {
            let workflows =
                argo::follow(client.clone(), live.clone(), settings.import.clone(), intake.clone());
            tokio::spawn(shutdown.clone().run_until_cancelled_owned(workflows));
        }
        let cluster =
            watch::follow(client, live.clone(), snapshots, settings.clone(), synced.clone());
        tokio::spawn(shutdown.run_until_cancelled_owned(cluster));
    } else {
        synced.get_or_init(|| ());
    }
    let extender = Extender::new(live, &settings, synced.clone(), intake);
    Ok(Adapter { routes: extender.routes(), synced })
}
