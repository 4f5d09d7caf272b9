//! Wires the live scheduler, the ports and the cluster together, and takes them down in order.

mod args;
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
use crate::api::transport::{self, Address, Listener, Tls};
use crate::api::{self, Gatekeeper, Service, Tokens};
use crate::live::{Live, NodeUpdate};
use crate::model::Network;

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
        let (gatekeeper, live) = (
            Arc::new(Gatekeeper::new(tokens, self.security.open_extender)),
            Arc::new(self.open()?),
        );
        let mut terminate = signal(SignalKind::terminate()).map_err(Failure::runtime)?;
        let mut interrupt = signal(SignalKind::interrupt()).map_err(Failure::runtime)?;

        let (shutdown, (publisher, snapshots)) =
            (CancellationToken::new(), watch::channel(live.snapshot()));
        live.listen(move |snapshot| drop(publisher.send_replace(snapshot.clone())));
        let adapter = crate::kubernetes::start(
            live.clone(),
            snapshots.clone(),
            self.kubernetes(),
            shutdown.clone(),
        );
        let adapter = adapter.await.map_err(Failure::runtime)?;
        let service =
            Service::new(live.clone(), snapshots, self.import(), self.limits(), shutdown.clone());

        let grpc = api::grpc_router(service.clone(), gatekeeper.clone())
            .await
            .map_err(Failure::runtime)?;
        let http = api::http_router(service, gatekeeper.clone(), adapter.routes, move || {
            adapter.synced.get().is_some()
        });
        let limits = open_files::fit(self.connection_limits(), 1 + self.http_addr.iter().count());
        let ports = TaskTracker::new();
        for (protocol, address, router) in
            [("gRPC", Some(&self.grpc_addr), grpc), ("HTTP", self.http_addr.as_ref(), http)]
        {
            if let Some(address) = address {
                ports.spawn(transport::serve(
                    listen(protocol, address).await?,
                    router,
                    tls.clone(),
                    limits,
                    shutdown.clone(),
                ));
            }
        }
        let (clock, repairer, reviewer) = (live.clone(), live.clone(), live.clone());
        if !live.clock().is_manual() {
            repeat("keeping time", Duration::from_secs(1), &shutdown, move || clock.tick());
            repeat("repairing", Duration::from_millis(100), &shutdown, move || repairer.repair());
            repeat("reviewing", Duration::from_millis(100), &shutdown, move || reviewer.review());
        }
        repeat("reloading", Duration::from_secs(1), &shutdown, move || {
            gatekeeper.tokens.as_ref().map_or(Ok(()), Tokens::reload)
        });
        repeat("reloading", Duration::from_secs(10), &shutdown, move || {
            tls.as_deref().map_or(Ok(()), Tls::reload)
        });

        tokio::select! { _ = terminate.recv() => {}, _ = interrupt.recv() => {} }
        tracing::info!("draining");
        shutdown.cancel();
        ports.close();
        tokio::select! {
            () = ports.wait() => {}
            () = tokio::time::sleep(Duration::from_secs_f64(self.drain_timeout)) => tracing::warn!("calls were cut off"),
            _ = interrupt.recv() => {}
        }
        live.close();
        Ok(())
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
        let live = match &self.state_dir {
            Some(directory) => {
                Live::open(self.live(), directory, self.clock()).map_err(Failure::runtime)?
            }
            None => {
                tracing::warn!("there is no --state-dir, so workflows and nodes are lost at exit");
                Live::in_memory(self.live(), self.clock())
            }
        };
        if let Some(bandwidth) = self.bandwidth() {
            let network = Some(Network { bandwidth, ..live.snapshot().network().clone() });
            live.update_nodes_lazily(NodeUpdate { network, ..NodeUpdate::default() })
                .map_err(Failure::runtime)?;
        }
        Ok(live)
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

async fn listen(protocol: &str, address: &Address) -> Result<Listener, Failure> {
    let failure =
        |error| Failure::Runtime(format!("cannot serve {protocol} on {address}: {error}"));
    let listener = Listener::bind(address).await.map_err(failure)?;
    tracing::info!(address = %listener.address().map_err(failure)?, "serving {protocol}");
    Ok(listener)
}

/// Does `chore` on a thread of its own until shutdown. A lasting error is logged once.
fn repeat<E: Display>(
    what: &'static str,
    pause: Duration,
    shutdown: &CancellationToken,
    chore: impl Fn() -> Result<(), E> + Send + 'static,
) {
    let shutdown = shutdown.clone();
    std::thread::spawn(move || {
        let mut last = None;
        while !shutdown.is_cancelled() {
            let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(&chore));
            let error = outcome.map_or(Some("a crash".to_owned()), |done| {
                done.err().map(|error| error.to_string())
            });
            if let Some(error) =
                error.as_ref().filter(|_| error != last && !shutdown.is_cancelled())
            {
                tracing::error!(error, "{what} failed");
            }
            last = error;
            std::thread::sleep(pause);
        }
    });
}
