//! Follows each call from its first byte to its last, and ends those whose request stalls.

use std::pin::Pin;
use std::sync::{Arc, Weak};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use axum::Extension;
use axum::body::{Body, Bytes};
use axum::extract::Request;
use axum::middleware::Next;
use axum::response::Response;
use http_body::{Body as HttpBody, Frame, SizeHint};
use http_body_util::BodyExt;
use tokio::time::{Instant, Sleep};
use tonic::Status;

use super::connections::{Call, Connection};
use crate::api::paths;
use crate::api::refusal::Refusal;

/// A request that trickles in more slowly than this counts as stalled.
const LEAST_BYTES_PER_SECOND: f64 = 4096.0;

/// A call is protected from eviction once its request has arrived, and `StreamNodes` at once.
/// Probes and reflection never are.
pub async fn follow(
    Extension(connection): Extension<Arc<Connection>>,
    mut request: Request,
    next: Next,
) -> Response {
    let (path, limits) = (request.uri().path(), connection.limits());
    let (streams_requests, streams_replies) =
        (paths::streams_requests(path), paths::streams_replies(path));
    let is_work = !paths::is_probe(path) && !paths::is_reflection(path);
    if is_work && !connection.may_become_busy() {
        let limit = limits.connections;
        let cause = format!("the limit of {limit} connections is reached (--max-connections)");
        return Refusal(Status::resource_exhausted(cause)).answer(request.headers());
    }
    let call = Arc::new(Call::begin(connection));
    if !streams_requests && !request.body().is_end_stream() {
        let call = if is_work { Arc::downgrade(&call) } else { Weak::new() };
        let deadline = Box::pin(tokio::time::sleep(limits.idle));
        request = request.map(|body| Body::new(Upload { body, call, deadline, idle: limits.idle }));
    } else if is_work {
        call.protect();
    }
    let response = next.run(request).await;
    let is_refusal =
        !response.status().is_success() || response.headers().contains_key(Status::GRPC_STATUS);
    if is_refusal || !streams_replies {
        // From here on, a client that does not read its answer counts as idle.
        return response;
    }
    response.map(|body| {
        Body::new(body.map_frame(move |frame| {
            let _under_way = &call;
            frame
        }))
    })
}

/// The body of a request that holds one message.
struct Upload {
    body: Body,
    call: Weak<Call>,
    deadline: Pin<Box<Sleep>>,
    idle: Duration,
}

impl HttpBody for Upload {
    type Data = Bytes;
    type Error = axum::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, axum::Error>>> {
        let Poll::Ready(frame) = Pin::new(&mut self.body).poll_frame(context) else {
            ready!(self.deadline.as_mut().poll(context));
            let cause = "the request stalled before its end (--idle-timeout)";
            return Poll::Ready(Some(Err(axum::Error::new(Status::deadline_exceeded(cause)))));
        };
        if let Some(data) = frame.as_ref().and_then(|frame| frame.as_ref().ok()?.data_ref()) {
            let earned = Duration::from_secs_f64(data.len() as f64 / LEAST_BYTES_PER_SECOND);
            let deadline = (self.deadline.deadline() + earned).min(Instant::now() + self.idle);
            self.deadline.as_mut().reset(deadline);
        }
        if (frame.is_none() || self.body.is_end_stream())
            && let Some(call) = self.call.upgrade()
        {
            call.protect();
        }
        Poll::Ready(frame)
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}
