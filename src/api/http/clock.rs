//! `POST /clock` with `{"seconds": T}` moves the time of a service that has `--manual-clock`.

use axum::Extension;
use axum::body::Bytes;
use axum::extract::State;
use axum::response::{IntoResponse, Response};

use crate::api::access::Access;
use crate::api::blocking::blocking;
use crate::api::error::ApiError;
use crate::api::refusal::Refusal;
use crate::api::service::Service;

/// About 30,000 years, at which seconds are still exact to a millisecond.
const LATEST: f64 = 1e12;

#[derive(serde::Deserialize)]
struct Time {
    seconds: f64,
}

pub async fn advance(
    State(service): State<Service>,
    Extension(access): Extension<Access>,
    body: Bytes,
) -> Result<Response, Refusal> {
    access.check_cluster_write()?;
    let (live, refusal) = (service.live, |problem| Refusal(ApiError::request(problem).into()));
    let Time { seconds } =
        serde_json::from_slice(&body).map_err(|error| refusal(error.to_string()))?;
    let now = live.clock().now();
    if !(now..=LATEST).contains(&seconds) {
        return Err(refusal(format!("seconds is {seconds}, but must be from {now} to {LATEST}")));
    }
    if !live.is_settled_at(seconds) {
        blocking(move || Ok(live.advance_clock(seconds)?)).await?;
    }
    Ok(axum::Json(serde_json::json!({"seconds": seconds})).into_response())
}
