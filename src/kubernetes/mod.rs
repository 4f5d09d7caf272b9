//! The scheduler extender, and a live view of the cluster.
//!
//! Two rules shape it. Whatever ends under the default scheduler ends here, so the real pod
//! overrides what was planned for it. And every pod of a workflow is counted and released, so one
//! that no plan foresaw becomes a task too.
//!
//! | module | job |
//! |---|---|
//! | [`pod`], [`job`], [`claim`], [`argo`] | Read objects, and tell which task a pod is. |
//! | [`mirror`] | Holds them, brings the live state in line and judges each pod. It does no I/O. |
//! | [`watch`], [`perform`] | Listen to the API server, and carry out the mirror's [`action`]s. |
//! | [`follow`] | The loop that connects those. |
//! | [`extender`] | Gives kube-scheduler the [`verdict`]s. |

mod action;
mod argo;
mod claim;
mod extender;
mod follow;
mod job;
mod mirror;
mod object;
mod perform;
mod pod;
mod settings;
mod verdict;
mod watch;

pub use settings::{Grouping, Settings};

use std::sync::{Arc, OnceLock};

use axum::Router;
use tokio::sync::{mpsc, watch::Receiver};
use tokio_util::sync::CancellationToken;

use self::extender::Extender;
use self::follow::Follower;
use self::perform::Leads;
use crate::live::{Live, Snapshot};

/// The calls of kube-scheduler that may queue for the mirror.
const QUESTIONS: usize = 64;

pub struct Adapter {
    pub routes: Router,
    /// Set once the live state reflects the cluster.
    pub synced: Arc<OnceLock<()>>,
}

#[derive(Debug, thiserror::Error)]
#[error("--kubernetes found no way to the cluster")]
pub struct NoCluster(#[from] kube::Error);

/// Finds the cluster's address and credentials, without calling it.
pub async fn client() -> Result<kube::Client, NoCluster> {
    // The client panics if it has to choose, as it must where another crate brings a second one.
    #[allow(deprecated, reason = "ring has no post-quantum key exchange, but builds anywhere")]
    let _ = tokio_rustls::rustls::crypto::ring::default_provider().install_default();
    Ok(kube::Client::try_default().await?)
}

/// All that this starts ends with `shutdown`. An API server that cannot be reached is no error:
/// the watches keep trying.
pub async fn start(
    live: Arc<Live>,
    snapshots: Receiver<Arc<Snapshot>>,
    settings: Settings,
    leads: Leads,
    shutdown: CancellationToken,
) -> Result<Adapter, NoCluster> {
    let (synced, settings) = (Arc::new(OnceLock::new()), Arc::new(settings));
    let mirror = if settings.watch {
        let (sender, questions) = mpsc::channel(QUESTIONS);
        let follower = Follower {
            client: client().await?,
            live: live.clone(),
            settings: settings.clone(),
            synced: synced.clone(),
            leads,
            shutdown: shutdown.clone(),
        };
        tokio::spawn(shutdown.run_until_cancelled_owned(follower.run(snapshots, questions)));
        Some(sender)
    } else {
        synced.get_or_init(|| ());
        None
    };
    let extender = Extender { live, settings, synced: synced.clone(), mirror };
    Ok(Adapter { routes: extender.routes(), synced })
}
