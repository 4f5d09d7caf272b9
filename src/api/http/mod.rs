//! The HTTP port: the calls as JSON, pages, probes and metrics.

mod gateway;
mod pages;

use std::sync::Arc;

use axum::extract::{DefaultBodyLimit, State};
use axum::http::header::{CONTENT_TYPE, WWW_AUTHENTICATE};
use axum::http::{HeaderValue, StatusCode};
use axum::middleware::from_fn_with_state;
use axum::response::{IntoResponse, Redirect, Response};
use axum::routing::{get, post};
use axum::{Extension, Json, Router};
use tonic::{Code, Status};

use super::service::blocking;
use super::{Guard, Service, guard, metrics};

/// `adapter` adds routes, and `is_synced` tells whether it has caught up with its cluster.
pub fn router(
    service: Service,
    guard: Arc<Guard>,
    adapter: Router,
    is_synced: impl Fn() -> bool + Clone + Send + Sync + 'static,
) -> Router {
    let limit = DefaultBodyLimit::max(service.message_bytes);
    Router::new()
        .route("/", get(async || Redirect::to("ui")))
        .route("/ui", get(pages::show))
        .route("/v1/{method}", post(gateway::call))
        .route("/healthz", get(async || "ok\n"))
        .route("/readyz", get(async move |State(service)| readiness(&service, is_synced())))
        .route("/metrics", get(scrape).layer(Extension(guard.clone())))
        .fallback(async || {
            Refusal(Status::not_found("there is no such route; calls are POST /v1/METHOD"))
        })
        .with_state(service)
        .merge(adapter)
        .layer(limit)
        .layer(from_fn_with_state(guard, guard::admit))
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
    Extension(guard): Extension<Arc<Guard>>,
) -> Result<Response, Refusal> {
    let text = blocking(move || Ok(metrics::render(&guard.calls, &service.live))).await?;
    let text = text.map_err(|_| Status::internal("the metrics could not be written"))?;
    Ok(([(CONTENT_TYPE, "application/openmetrics-text; version=1.0.0; charset=utf-8")], text)
        .into_response())
}

/// A gRPC status as an HTTP reply.
pub struct Refusal(pub Status);

impl From<Status> for Refusal {
    fn from(status: Status) -> Self {
        Self(status)
    }
}

impl Refusal {
    fn describe(&self) -> (StatusCode, serde_json::Value) {
        let (status, code) = match self.0.code() {
            Code::InvalidArgument => (StatusCode::BAD_REQUEST, "INVALID_ARGUMENT"),
            Code::FailedPrecondition => (StatusCode::UNPROCESSABLE_ENTITY, "FAILED_PRECONDITION"),
            Code::Unauthenticated => (StatusCode::UNAUTHORIZED, "UNAUTHENTICATED"),
            Code::PermissionDenied => (StatusCode::FORBIDDEN, "PERMISSION_DENIED"),
            Code::NotFound => (StatusCode::NOT_FOUND, "NOT_FOUND"),
            Code::AlreadyExists => (StatusCode::CONFLICT, "ALREADY_EXISTS"),
            Code::ResourceExhausted => (StatusCode::TOO_MANY_REQUESTS, "RESOURCE_EXHAUSTED"),
            Code::Unavailable => (StatusCode::SERVICE_UNAVAILABLE, "UNAVAILABLE"),
            Code::DeadlineExceeded => (StatusCode::GATEWAY_TIMEOUT, "DEADLINE_EXCEEDED"),
            _ => (StatusCode::INTERNAL_SERVER_ERROR, "INTERNAL"),
        };
        (status, serde_json::json!({"error": {"code": code, "message": self.0.message()}}))
    }
}

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        let (status, body) = self.describe();
        let mut response = (status, Extension(self.0.code()), Json(body)).into_response();
        if status == StatusCode::UNAUTHORIZED {
            let challenge =
                HeaderValue::from_static(r#"Basic realm="dagstow: any user, a token as password""#);
            response.headers_mut().insert(WWW_AUTHENTICATE, challenge);
        }
        response
    }
}
