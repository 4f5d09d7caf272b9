//! The HTTP port: the calls as JSON, pages, probes and metrics.

mod clock;
mod gateway;
mod overview;
mod pages;

use std::sync::Arc;

use axum::extract::{DefaultBodyLimit, State};
use axum::middleware::from_fn_with_state;
use axum::response::{Redirect, Response};
use axum::routing::{get, post};
use axum::{Extension, Router};
use tonic::Status;

use super::blocking::blocking;
use super::gatekeeper::{self, Gatekeeper};
use super::metrics;
use super::refusal::Refusal;
use super::service::Service;

/// `adapter` adds routes, and `is_synced` tells whether it has caught up with its cluster.
pub fn router(
    service: Service,
    gatekeeper: Arc<Gatekeeper>,
    adapter: Router,
    is_synced: impl Fn() -> bool + Clone + Send + Sync + 'static,
) -> Router {
    let limit = DefaultBodyLimit::max(service.message_bytes);
    let routes = match service.live.clock().is_manual() {
        true => Router::new().route("/clock", post(clock::advance)),
        false => Router::new(),
    };
    routes
        .route("/", get(async || Redirect::to("ui")))
        .route("/ui", get(pages::show))
        .route("/v1/{method}", post(gateway::call))
        .route("/healthz", get(async || "ok\n"))
        .route("/readyz", get(async move |State(service)| readiness(&service, is_synced())))
        .route("/metrics", get(scrape).layer(Extension(gatekeeper.clone())))
        .fallback(async || {
            Refusal(Status::not_found("there is no such route; calls are POST /v1/METHOD"))
        })
        .with_state(service)
        .merge(adapter)
        .layer(limit)
        .layer(from_fn_with_state(gatekeeper, gatekeeper::admit))
}

fn readiness(service: &Service, is_synced: bool) -> Result<&'static str, Refusal> {
    let obstacle = if service.shutdown.is_cancelled() {
        "the service is shutting down"
    } else if !service.live.store_is_healthy() {
        "the state cannot be stored"
    } else if !is_synced {
        "the cluster has not been read yet"
    } else {
        return Ok("ok\n");
    };
    Err(Status::unavailable(obstacle).into())
}

async fn scrape(
    State(service): State<Service>,
    Extension(gatekeeper): Extension<Arc<Gatekeeper>>,
) -> Result<Response, Refusal> {
    Ok(blocking(move || Ok(metrics::page(&gatekeeper.calls, Some(&service.live)))).await?)
}
