//! Ends a request or a stream of replies that is under way, with a status that says why.

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use axum::body::{Body, Bytes};
use axum::extract::Request;
use axum::http::HeaderMap;
use axum::response::Response;
use futures_util::future::{BoxFuture, FutureExt};
use http_body::{Body as HttpBody, Frame, SizeHint};
use tonic::Status;

use super::refusal::{Refusal, is_grpc, is_json_lines};

type Item = Result<Frame<Bytes>, axum::Error>;

/// Once `when` resolves, reading the request fails.
pub fn request(
    request: Request,
    when: impl Future<Output = ()> + Send + 'static,
    status: Status,
) -> Request {
    let last = Some(Err(axum::Error::new(status)));
    request.map(|body| Body::new(Cut { body, when: when.boxed(), last }))
}

/// Once `when` resolves or the stream breaks, it ends with `status`. Other replies are left alone.
pub fn replies(
    response: Response,
    when: impl Future<Output = ()> + Send + 'static,
    status: Status,
) -> Response {
    let last = if is_json_lines(response.headers()) {
        Ok(Frame::data(Refusal(status).line()))
    } else if is_grpc(response.headers()) {
        let mut trailers = HeaderMap::new();
        let added = status.add_header(&mut trailers).map_err(axum::Error::new);
        added.map(|()| Frame::trailers(trailers))
    } else {
        return response;
    };
    response.map(|body| Body::new(Cut { body, when: when.boxed(), last: Some(last) }))
}

struct Cut {
    body: Body,
    when: BoxFuture<'static, ()>,
    /// `None` once it has been sent.
    last: Option<Item>,
}

impl HttpBody for Cut {
    type Data = Bytes;
    type Error = axum::Error;

    fn poll_frame(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Item>> {
        if self.last.is_some() && self.when.poll_unpin(context).is_pending() {
            let frame = ready!(Pin::new(&mut self.body).poll_frame(context));
            if !matches!((&frame, &self.last), (Some(Err(_)), Some(Ok(_)))) {
                return Poll::Ready(frame);
            }
        }
        self.body = Body::empty();
        Poll::Ready(self.last.take())
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}
