//! The ports of one replica among several. It answers a call itself while it leads, and otherwise
//! relays it to the one that does. Knows nothing of how that is decided.

mod relay;
mod tenure;

pub use relay::Relay;
pub use tenure::Tenure;

use std::sync::Arc;
use std::time::Duration;

use axum::extract::Request;
use axum::middleware::from_fn_with_state;
use axum::response::Response;
use axum::routing::get;
use axum::{Extension, Router};
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;
use tonic::Status;
use tower::ServiceExt;

use super::gatekeeper::{self, Gatekeeper};
use super::metrics;
use super::refusal::Refusal;

/// How long a call waits for a leader, which bridges an orderly handover.
const PATIENCE: Duration = Duration::from_secs(2);
/// What each replica says of itself.
const OWN_PATHS: [&str; 3] = ["/healthz", "/readyz", "/metrics"];

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Port {
    Grpc,
    Http,
}

#[derive(Clone, Default)]
pub enum Role {
    /// No replica is known to lead.
    #[default]
    Waiting,
    Leading(Arc<Tenure>, Routes),
    Following(Arc<Relay>),
}

/// The two ports of a service.
#[derive(Clone)]
pub struct Routes {
    pub grpc: Router,
    pub http: Router,
}

impl Routes {
    /// Ports that answer by whatever `role` is at the time.
    pub fn of_replica(
        role: watch::Receiver<Role>,
        gatekeeper: &Arc<Gatekeeper>,
        shutdown: &CancellationToken,
    ) -> Self {
        let router = |port| {
            let (role, standby) =
                (role.clone(), standby(port, gatekeeper.clone(), shutdown.clone()));
            Router::new().fallback(move |request: Request| answer(port, role, standby, request))
        };
        Self { grpc: router(Port::Grpc), http: router(Port::Http) }
    }
}

async fn answer(
    port: Port,
    mut roles: watch::Receiver<Role>,
    standby: Router,
    mut request: Request,
) -> Response {
    // A call that has been relayed once is never relayed again.
    let relayed_from = relay::unwrap(&mut request);
    let can_answer = |role: &Role| match role {
        Role::Waiting => false,
        Role::Leading(tenure, _) => tenure.holds(),
        Role::Following(_) => relayed_from.is_none(),
    };
    let patience =
        if OWN_PATHS.contains(&request.uri().path()) { Duration::ZERO } else { PATIENCE };
    let role = async { roles.wait_for(can_answer).await.map(|role| role.clone()) };
    let role = tokio::time::timeout(patience, role).await.ok().and_then(Result::ok);
    let Some(Role::Leading(tenure, routes)) = role else {
        request.extensions_mut().insert(role.unwrap_or_default());
        let Ok(response) = standby.oneshot(request).await;
        return response;
    };
    let router = match relayed_from.unwrap_or(port) {
        Port::Grpc => routes.grpc,
        Port::Http => routes.http,
    };
    let headers = request.headers().clone();
    match tenure.vouch_for(router.oneshot(request)).await {
        Some(Ok(response)) => response,
        None => Refusal(leader_lost()).answer(&headers),
    }
}

/// The routes of a replica that does not lead.
fn standby(port: Port, gatekeeper: Arc<Gatekeeper>, shutdown: CancellationToken) -> Router {
    let (counted, closing) = (gatekeeper.clone(), shutdown.clone());
    let readiness = async move |Extension(role): Extension<Role>| match role {
        _ if closing.is_cancelled() => {
            Err(Refusal(Status::unavailable("the service is shutting down")))
        }
        Role::Following(relay) => Ok(relay.probe().await),
        _ => Err(Refusal(no_leader())),
    };
    let own = match port {
        Port::Grpc => Router::new(),
        Port::Http => Router::new()
            .route("/healthz", get(async || "ok\n"))
            .route("/readyz", get(readiness))
            .route("/metrics", get(async move || metrics::page(&counted.calls, None))),
    };
    let relay = async move |Extension(role): Extension<Role>, request: Request| match role {
        Role::Following(relay) => relay.send(port, request, shutdown).await,
        _ => Refusal(no_leader()).answer(request.headers()),
    };
    own.fallback(relay).layer(from_fn_with_state(gatekeeper, gatekeeper::admit))
}

fn no_leader() -> Status {
    Status::unavailable("no replica leads just now, or this one cannot reach the database")
}

fn leader_lost() -> Status {
    Status::unavailable("the leader was lost during the call; it is safe to call again")
}
