//! Ends a call that is under way when its token is revoked.

use std::pin::Pin;
use std::task::{Context, Poll};

use axum::body::{Body, Bytes};
use axum::extract::Request;
use axum::http::HeaderMap;
use axum::middleware::Next;
use axum::response::Response;
use futures_util::future::{BoxFuture, FutureExt};
use http_body::{Body as HttpBody, Frame, SizeHint};
use tonic::Status;

use super::refusal::{Refusal, is_grpc, is_json_lines};

type Item = Result<Frame<Bytes>, axum::Error>;

/// Runs a call. Once a future of `revoked` resolves, no more of its request is read, and its
/// stream of replies ends with `UNAUTHENTICATED`.
pub async fn run_until<F>(revoked: impl Fn() -> F, request: Request, next: Next) -> Response
where
    F: Future<Output = ()> + Send + 'static,
{
    let status = || Status::unauthenticated("the token was revoked, or its rights have changed");
    let cut = |body, last| Body::new(Revocable::Open { body, revoked: revoked().boxed(), last });
    let failure = move || Err(axum::Error::new(status()));
    let response = next.run(request.map(|body| cut(body, Box::new(failure)))).await;
    let last: LastFrame = if is_json_lines(response.headers()) {
        Box::new(move || Ok(Frame::data(Refusal(status()).line())))
    } else if is_grpc(response.headers()) {
        Box::new(move || {
            let mut trailers = HeaderMap::new();
            status().add_header(&mut trailers).map_err(axum::Error::new)?;
            Ok(Frame::trailers(trailers))
        })
    } else {
        return response;
    };
    response.map(|body| cut(body, last))
}

type LastFrame = Box<dyn Fn() -> Item + Send>;

enum Revocable {
    Open { body: Body, revoked: BoxFuture<'static, ()>, last: LastFrame },
    Ended,
}

impl HttpBody for Revocable {
    type Data = Bytes;
    type Error = axum::Error;

    fn poll_frame(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Item>> {
        let Self::Open { body, revoked, last } = &mut *self else { return Poll::Ready(None) };
        if revoked.poll_unpin(context).is_pending() {
            return Pin::new(body).poll_frame(context);
        }
        let last = last();
        *self = Self::Ended;
        Poll::Ready(Some(last))
    }

    fn is_end_stream(&self) -> bool {
        match self {
            Self::Open { body, .. } => body.is_end_stream(),
            Self::Ended => true,
        }
    }

    fn size_hint(&self) -> SizeHint {
        match self {
            Self::Open { body, .. } => body.size_hint(),
            Self::Ended => SizeHint::with_exact(0),
        }
    }
}
