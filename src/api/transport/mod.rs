//! Sockets, TLS and connections, the same for both ports.

mod calls;
mod connections;
mod handshake;
mod listener;
mod pass;
mod tls;

pub use connections::{ConnectionLimits, SPARE_CONNECTIONS};
pub use handshake::Doors;
pub use listener::{Address, Listener};
pub use pass::{FromReplica, Pass, ReplicaDoor};
pub use tls::{Tls, TlsFiles};

use std::sync::Arc;
use std::time::Duration;

use axum::http::HeaderMap;
use axum::middleware::from_fn;
use axum::{Extension, Router};
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use hyper_util::server::conn::auto::Builder;
use hyper_util::service::TowerToHyperService;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::time::timeout;
use tokio_util::either::Either;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use tonic::Status;
use tower::Layer;

use super::refusal::Refusal;
use connections::{Connection, Connections};
use handshake::Greeted;
use listener::Socket;

const HANDSHAKE: Duration = Duration::from_secs(10);
/// Finds watchers that vanished without closing their connection.
const KEEP_ALIVE: Duration = Duration::from_secs(30);
/// An idle connection is asked to close, and is cut after this many idle times. Until then a slow
/// client can go on reading its last answer.
const IDLE_TIMES_UNTIL_CUT: u32 = 5;

type Outcome = Result<(), Box<dyn std::error::Error + Send + Sync>>;

/// What is known of the other end of a connection.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Peer {
    pub is_local: bool,
    pub has_certificate: bool,
}

/// What all connections of a port share.
#[derive(Clone)]
struct Port {
    router: Router,
    doors: Doors,
    shutdown: CancellationToken,
}

/// Serves until `shutdown`, and then until the calls under way are answered.
pub async fn serve(
    listener: Listener,
    router: Router,
    doors: Doors,
    limits: ConnectionLimits,
    shutdown: CancellationToken,
) {
    let port = Port { router: router.layer(from_fn(calls::follow)), doors, shutdown };
    let (tasks, connections) = (TaskTracker::new(), Connections::new(limits));
    while let Some(accepted) = port.shutdown.run_until_cancelled(listener.accept()).await {
        let (socket, is_local) = match accepted {
            Ok(accepted) => accepted,
            Err(error) => {
                tracing::warn!(%error, "a connection could not be accepted");
                tokio::time::sleep(Duration::from_millis(200)).await;
                continue;
            }
        };
        let (port, connection) = (port.clone(), connections.admit().await);
        tasks.spawn(async move {
            let conversation = port.greet(socket, is_local, &connection);
            if let Some(Err(error)) = connection.eviction.run_until_cancelled(conversation).await {
                tracing::debug!(%error, "a connection failed");
            }
            connection.close();
        });
    }
    drop(listener);
    tasks.close();
    tasks.wait().await;
}

impl Port {
    async fn greet(self, socket: Socket, is_local: bool, connection: &Arc<Connection>) -> Outcome {
        let mut peer = Peer { is_local, has_certificate: false };
        let (socket, router) = match timeout(HANDSHAKE, self.doors.handshake(socket)).await?? {
            Greeted::Plain(plain) if self.doors.tls.is_some() => {
                (Either::Left(plain), demand_tls())
            }
            Greeted::Plain(plain) => (Either::Left(plain), self.router),
            Greeted::Secured(secured) => {
                peer.has_certificate = secured.get_ref().1.peer_certificates().is_some();
                (Either::Right(secured), self.router)
            }
            Greeted::Replica(secured) => {
                (Either::Right(secured), self.router.layer(Extension(FromReplica)))
            }
        };
        converse(socket, router, peer, connection, &self.shutdown).await
    }
}

/// Tells a client without TLS what is wrong, in words that it can read.
fn demand_tls() -> Router {
    Router::new().fallback(async |headers: HeaderMap| {
        let cause = "this port demands TLS; use an https:// address, or give --server-ca";
        Refusal(Status::permission_denied(cause)).answer(&headers)
    })
}

async fn converse(
    socket: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
    router: Router,
    peer: Peer,
    connection: &Arc<Connection>,
    shutdown: &CancellationToken,
) -> Outcome {
    let service = Extension(connection.clone()).layer(Extension(peer).layer(router));
    let mut builder = Builder::new(TokioExecutor::new());
    // With a timer, a client that stalls in its headers is dropped.
    builder.http1().timer(TokioTimer::new());
    builder
        .http2()
        .timer(TokioTimer::new())
        .keep_alive_interval(KEEP_ALIVE)
        .max_concurrent_streams(2048);
    let mut conversation = std::pin::pin!(
        builder.serve_connection(TokioIo::new(socket), TowerToHyperService::new(service))
    );
    let idle = connection.limits().idle;
    tokio::select! {
        outcome = conversation.as_mut() => return outcome,
        () = shutdown.cancelled() => {}
        () = connection.idle_for(idle) => tracing::debug!("an idle connection is closed"),
    }
    conversation.as_mut().graceful_shutdown();
    tokio::select! {
        outcome = conversation => outcome,
        () = connection.idle_for(idle * IDLE_TIMES_UNTIL_CUT) => Err("it did not close".into()),
    }
}
