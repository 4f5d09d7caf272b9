//! Wires the live scheduler, the ports and the cluster together, and takes them down in order.

mod args;
mod chores;
#[cfg(feature = "postgres")]
mod election;
#[cfg(feature = "kubernetes")]
mod kubernetes;
mod open_files;

pub use args::Args;

use std::fmt::Display;
use std::sync::Arc;
use std::time::Duration;

use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::Failure;
use crate::api::replica::{Role, Routes, Tenure};
use crate::api::transport::{self, Address, Doors, Listener, ReplicaDoor, Tls};
use crate::api::{self, Gatekeeper, Service, Tokens};
use crate::live::{Live, NodeUpdate};
use crate::model::Network;
use chores::repeat;

impl Args {
    pub fn run(self) -> Result<(), Failure> {
        rayon::ThreadPoolBuilder::new()
            .start_handler(|_| give_way())
            .build_global()
            .map_err(Failure::runtime)?;
        let runtime = tokio::runtime::Runtime::new().map_err(Failure::runtime)?;
        let outcome = runtime.block_on(self.serve());
        // Planners that are still at work have been told to stop, and hold nothing that is owed.
        runtime.shutdown_timeout(Duration::from_secs(1));
        outcome
    }

    async fn serve(self) -> Result<(), Failure> {
        self.check_exposure()?;
        let tls =
            self.security.tls_files().map(Tls::load).transpose().map_err(usage)?.map(Arc::new);
        let tokens =
            self.security.token_file.clone().map(Tokens::load).transpose().map_err(usage)?;
        let gatekeeper = Arc::new(Gatekeeper::new(tokens, self.security.open_extender));
        #[cfg(feature = "postgres")]
        let database = self.state.database.read()?;
        #[cfg(not(feature = "postgres"))]
        let database = None::<()>;
        #[cfg(feature = "kubernetes")]
        if database.is_some() {
            self.kubernetes.check().await?;
        }
        let live = database.is_none().then(|| self.open().map(Arc::new)).transpose()?;
        let mut terminate = signal(SignalKind::terminate()).map_err(Failure::runtime)?;
        let mut interrupt = signal(SignalKind::interrupt()).map_err(Failure::runtime)?;

        let (shutdown, (role, roles)) = (CancellationToken::new(), watch::channel(Role::Waiting));
        let routes = match &live {
            Some(live) => self.start(live.clone(), None, &gatekeeper, &shutdown).await?,
            None => Routes::of_replica(roles, &gatekeeper, &shutdown),
        };
        let door = Arc::new(ReplicaDoor::default());
        let doors = Doors { tls: tls.clone(), replicas: live.is_none().then(|| door.clone()) };
        let (ports, grpc_address) = self.open_ports(routes, doors, &shutdown).await?;
        let reloaded = gatekeeper.clone();
        repeat("reloading", Duration::from_secs(1), &shutdown, move || {
            reloaded.tokens.as_ref().map_or(Ok(()), Tokens::reload)
        });
        repeat("reloading", Duration::from_secs(10), &shutdown, move || {
            tls.as_deref().map_or(Ok(()), Tls::reload)
        });

        let election = async {
            #[cfg(feature = "postgres")]
            if let Some(database) = database {
                let address = election::advertised(&self, grpc_address)?;
                let (args, shutdown) = (&self, shutdown.clone());
                let replica =
                    election::Replica { args, database, address, door, gatekeeper, role, shutdown };
                replica.run().await?;
            }
            Ok::<_, Failure>(())
        };
        let drained = async {
            tokio::select! { _ = terminate.recv() => {}, _ = interrupt.recv() => {} }
            tracing::info!("draining");
            shutdown.cancel();
            ports.close();
            tokio::select! {
                () = ports.wait() => {}
                () = tokio::time::sleep(Duration::from_secs_f64(self.drain_timeout)) => tracing::warn!("calls were cut off"),
                _ = interrupt.recv() => {}
            }
            Ok(())
        };
        let outcome = tokio::try_join!(election, drained);
        shutdown.cancel();
        live.iter().for_each(|live| live.close());
        outcome.map(drop)
    }

    /// Sets a scheduler to work until `shutdown`: for the life of the process, or for one term.
    async fn start(
        &self,
        live: Arc<Live>,
        tenure: Option<Arc<Tenure>>,
        gatekeeper: &Arc<Gatekeeper>,
        shutdown: &CancellationToken,
    ) -> Result<Routes, Failure> {
        if let Some(bandwidth) = self.bandwidth() {
            let network = Some(Network { bandwidth, ..live.snapshot().network().clone() });
            live.update_nodes_lazily(NodeUpdate { network, ..NodeUpdate::default() })
                .map_err(Failure::runtime)?;
        }
        let (publisher, snapshots) = watch::channel(live.snapshot());
        live.listen(move |snapshot| drop(publisher.send_replace(snapshot.clone())));
        #[cfg(feature = "kubernetes")]
        let (extender, is_synced) = {
            let settings = self.kubernetes.settings(self.import());
            let leads = Arc::new(move || tenure.as_ref().is_none_or(|tenure| tenure.holds()));
            let adapter = crate::kubernetes::start(
                live.clone(),
                snapshots.clone(),
                settings,
                leads,
                shutdown.clone(),
            );
            let adapter = adapter.await.map_err(Failure::runtime)?;
            (adapter.routes, move || adapter.synced.get().is_some())
        };
        #[cfg(not(feature = "kubernetes"))]
        let (extender, is_synced) = (axum::Router::new(), || true);
        let service =
            Service::new(live.clone(), snapshots, self.import(), self.limits(), shutdown.clone());

        let grpc = api::grpc_router(service.clone(), gatekeeper.clone())
            .await
            .map_err(Failure::runtime)?;
        let http = api::http_router(service, gatekeeper.clone(), extender, is_synced);
        let (clock, repairer, reviewer) = (live.clone(), live.clone(), live.clone());
        if !live.clock().is_manual() {
            repeat("keeping time", Duration::from_secs(1), shutdown, move || clock.tick());
            repeat("repairing", Duration::from_millis(100), shutdown, move || repairer.repair());
            repeat("reviewing", Duration::from_millis(100), shutdown, move || reviewer.review());
        }
        Ok(Routes { grpc, http })
    }

    /// Also returns the address that the gRPC port got.
    async fn open_ports(
        &self,
        routes: Routes,
        doors: Doors,
        shutdown: &CancellationToken,
    ) -> Result<(TaskTracker, Address), Failure> {
        let limits = open_files::fit(self.connection_limits(), 1 + self.http_addr.iter().count());
        let (ports, (grpc, address)) = (TaskTracker::new(), listen("gRPC", &self.grpc_addr).await?);
        let serve = |listener, router, doors| {
            ports.spawn(transport::serve(listener, router, doors, limits, shutdown.clone()));
        };
        serve(grpc, routes.grpc, doors.clone());
        if let Some(address) = &self.http_addr {
            serve(listen("HTTP", address).await?.0, routes.http, Doors { replicas: None, ..doors });
        }
        Ok((ports, address))
    }

    fn check_exposure(&self) -> Result<(), Failure> {
        let security = &self.security;
        for address in
            std::iter::once(&self.grpc_addr).chain(&self.http_addr).filter(|one| !one.is_local())
        {
            match (security.tls_files().is_some(), security.authenticates()) {
                (false, false) if !security.allow_insecure => {
                    return Err(Failure::Usage(format!(
                        "{address} is open to other machines; give --token-file or --tls-cert, or else --allow-insecure"
                    )));
                }
                (_, false) => tracing::warn!("whoever reaches {address} can change every plan"),
                (false, true) => tracing::warn!("tokens travel to {address} without TLS"),
                (true, true) => {}
            }
        }
        Ok(())
    }

    fn open(&self) -> Result<Live, Failure> {
        match &self.state.state_dir {
            Some(directory) => {
                Live::open(self.live(), directory, self.clock()).map_err(Failure::runtime)
            }
            None => {
                tracing::warn!("there is no --state-dir, so workflows and nodes are lost at exit");
                Ok(Live::in_memory(self.live(), self.clock()))
            }
        }
    }
}

/// Lowers this thread's priority, so that a quick call need not wait for a search's time slice.
fn give_way() {
    // If this is not allowed, calls are only slower.
    #[cfg(target_os = "linux")]
    let _ = rustix::process::setpriority_process(Some(rustix::thread::gettid()), 10);
}

fn usage(error: impl Display) -> Failure {
    Failure::Usage(error.to_string())
}

async fn listen(protocol: &str, address: &Address) -> Result<(Listener, Address), Failure> {
    let failure =
        |error| Failure::Runtime(format!("cannot serve {protocol} on {address}: {error}"));
    let listener = Listener::bind(address).await.map_err(failure)?;
    let address = listener.address().map_err(failure)?;
    tracing::info!(%address, "serving {protocol}");
    Ok((listener, address))
}
