//! Sockets, TLS and connections, the same for both ports.

mod listener;
mod tls;

pub use listener::{Address, Listener};
pub use tls::{Tls, TlsFiles};

use std::sync::Arc;
use std::time::Duration;

use axum::{Extension, Router};
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use hyper_util::server::conn::auto::Builder;
use hyper_util::service::TowerToHyperService;
use tokio::sync::Semaphore;
use tokio_util::either::Either;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use listener::Socket;

/// Further connections wait in the kernel's queue.
const CONNECTIONS: usize = 4096;
const HANDSHAKE: Duration = Duration::from_secs(10);
/// Finds watchers that vanished without closing their connection.
const KEEP_ALIVE: Duration = Duration::from_secs(30);

/// What is known of the other end of a connection.
#[derive(Debug, Clone, Copy)]
pub struct Peer {
    pub is_local: bool,
    pub has_certificate: bool,
}

/// Serves until `shutdown`, and then until the calls under way are answered.
pub async fn serve(
    listener: Listener,
    router: Router,
    tls: Option<Arc<Tls>>,
    shutdown: CancellationToken,
) {
    let (connections, places) = (TaskTracker::new(), Arc::new(Semaphore::new(CONNECTIONS)));
    let next = || async { (places.clone().acquire_owned().await, listener.accept().await) };
    while let Some((place, accepted)) = shutdown.run_until_cancelled(next()).await {
        let (socket, is_local) = match accepted {
            Ok(accepted) => accepted,
            Err(error) => {
                tracing::warn!(%error, "a connection could not be accepted");
                tokio::time::sleep(Duration::from_millis(200)).await;
                continue;
            }
        };
        let (router, tls, shutdown) = (router.clone(), tls.clone(), shutdown.clone());
        connections.spawn(async move {
            let _place = place;
            if let Err(error) = converse(socket, is_local, router, tls, shutdown).await {
                tracing::debug!(%error, "a connection failed");
            }
        });
    }
    drop(listener);
    connections.close();
    connections.wait().await;
}

async fn converse(
    socket: Socket,
    is_local: bool,
    router: Router,
    tls: Option<Arc<Tls>>,
    shutdown: CancellationToken,
) -> Result<(), Box<dyn std::error::Error + Send + Sync>> {
    let (has_certificate, socket) = match tls {
        None => (false, Either::Left(socket)),
        Some(tls) => {
            let secured = tokio::time::timeout(HANDSHAKE, tls.acceptor().accept(socket)).await??;
            (secured.get_ref().1.peer_certificates().is_some(), Either::Right(secured))
        }
    };
    let service = tower::Layer::layer(&Extension(Peer { is_local, has_certificate }), router);
    let mut builder = Builder::new(TokioExecutor::new());
    // With a timer, a client that stalls in its headers is dropped.
    builder.http1().timer(TokioTimer::new());
    builder
        .http2()
        .timer(TokioTimer::new())
        .keep_alive_interval(KEEP_ALIVE)
        .max_concurrent_streams(2048);
    let mut connection = std::pin::pin!(
        builder.serve_connection(TokioIo::new(socket), TowerToHyperService::new(service))
    );
    if let Some(outcome) = shutdown.run_until_cancelled(connection.as_mut()).await {
        return outcome;
    }
    connection.as_mut().graceful_shutdown();
    connection.await
}
