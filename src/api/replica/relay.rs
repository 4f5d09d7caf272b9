//! Passes a call on to the leader as it came, token included, and adds what is known of the
//! caller's connection. The leader then grants no more and no less than to a direct caller.

use std::error::Error as _;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use axum::body::Body;
use axum::extract::Request;
use axum::http::{Extensions, HeaderName, HeaderValue, Uri, Version, header};
use axum::response::Response;
use tokio_util::sync::CancellationToken;
use tonic::Status;
use tonic::transport::{Channel, Endpoint, Error};
use tower::ServiceExt;

use super::{Port, leader_lost};
use crate::api::quota::Quota;
use crate::api::refusal::Refusal;
use crate::api::transport::{FromReplica, Pass, Peer};
use crate::api::{cutoff, paths};

/// Three digits: whether the call came to the HTTP port, from that machine, with a certificate.
const CALLER: HeaderName = HeaderName::from_static("dagstow-caller");
const SILENCE: Duration = Duration::from_secs(5);
/// All calls share one connection, whose window watchers that do not read must not use up.
const CALL_WINDOW: u32 = 256 << 10;
const CONNECTION_WINDOW: u32 = 1 << 30;
/// Streams must leave some of its 2,048 places to other calls. Watching the health takes no token.
const STREAMS: usize = 1700;
const HEALTH_STREAMS: usize = 64;
/// For longer headers, the leader would close that connection.
const HEADER_BYTES: usize = 12 << 10;
/// What HTTP/2 counts for each header on top of its text.
const HEADER_OVERHEAD: usize = 32;

pub struct Relay {
    address: String,
    channel: Channel,
    streams: Quota,
    health_streams: Quota,
    /// A lasting failure is logged once.
    is_failing: AtomicBool,
    /// Ends the calls under way, which a frozen leader would never answer.
    pub replaced: CancellationToken,
}

impl Relay {
    pub fn to(address: &str, pass: &Pass) -> Result<Self, Error> {
        let channel = Endpoint::from_shared(format!("https://{address}"))?
            .tls_config(pass.client_config())?
            .connect_timeout(SILENCE)
            .http2_keep_alive_interval(SILENCE)
            .keep_alive_timeout(SILENCE)
            .initial_stream_window_size(CALL_WINDOW)
            .initial_connection_window_size(CONNECTION_WINDOW)
            .connect_lazy();
        let (address, is_failing) = (address.to_owned(), AtomicBool::new(false));
        let streams = Quota::new(STREAMS, "relayed streams");
        let health_streams = Quota::new(HEALTH_STREAMS, "relayed watches of the health");
        Ok(Self {
            address,
            channel,
            streams,
            health_streams,
            is_failing,
            replaced: CancellationToken::new(),
        })
    }

    /// Whether the leader answers.
    pub(super) async fn probe(&self) -> Response {
        let mut request = Request::new(Body::empty());
        *request.uri_mut() = Uri::from_static("/healthz");
        self.send(Port::Http, request, CancellationToken::new()).await
    }

    fn unreachable(&self, error: &Error) -> Status {
        let cause = std::iter::successors(error.source(), |&cause| cause.source()).last();
        let cause = cause.map_or_else(|| error.to_string(), ToString::to_string);
        let message = format!("the leader does not answer at {}: {cause}", self.address);
        if !self.is_failing.swap(true, Relaxed) {
            tracing::warn!("{message}");
        }
        Status::unavailable(message)
    }

    pub(super) async fn send(
        &self,
        port: Port,
        request: Request,
        shutdown: CancellationToken,
    ) -> Response {
        let (headers, is_endless) =
            (request.headers().clone(), paths::streams_replies(request.uri().path()));
        let is_probe = paths::is_probe(request.uri().path());
        let quota = if is_probe { &self.health_streams } else { &self.streams };
        let place = match is_endless.then(|| quota.take()).transpose() {
            Ok(place) => place,
            Err(error) => return Refusal(error.into()).answer(&headers),
        };
        let request = wrap(port, request);
        let size = |(name, value): (&HeaderName, &HeaderValue)| {
            name.as_str().len() + value.len() + HEADER_OVERHEAD
        };
        if request.uri().to_string().len() + request.headers().iter().map(size).sum::<usize>()
            > HEADER_BYTES
        {
            let cause =
                format!("the address and headers are over the limit of {HEADER_BYTES} bytes");
            return Refusal(Status::invalid_argument(cause)).answer(&headers);
        }
        let call = self.channel.clone().oneshot(request.map(tonic::body::Body::new));
        let mut response = match self.replaced.run_until_cancelled(call).await {
            Some(Ok(response)) => response.map(Body::new),
            Some(Err(error)) => return Refusal(self.unreachable(&error)).answer(&headers),
            None => return Refusal(leader_lost()).answer(&headers),
        };
        self.is_failing.store(false, Relaxed);
        if let Some(status) = Status::from_header_map(response.headers()) {
            response.extensions_mut().insert(status.code());
        }
        *response.version_mut() = Version::default();
        let replaced = self.replaced.clone();
        let end = async move {
            let _place = place;
            tokio::select! {
                () = replaced.cancelled() => {}
                () = shutdown.cancelled(), if is_endless => {}
            }
        };
        cutoff::replies(response, end, leader_lost())
    }
}

fn wrap(port: Port, mut request: Request) -> Request {
    let peer = request.extensions().get::<Peer>().copied().unwrap_or_default();
    let digits = [port == Port::Http, peer.is_local, peer.has_certificate];
    let digits = digits.map(|digit| b'0' + u8::from(digit));
    let headers = request.headers_mut();
    headers.insert(CALLER, HeaderValue::from_bytes(&digits).expect("digits are a valid header"));
    for of_one_hop in [header::HOST, header::EXPECT, header::CONNECTION, header::TRANSFER_ENCODING]
    {
        headers.remove(of_one_hop);
    }
    // dagstow sets none, and those of other sites on the host can be long.
    headers.remove(header::COOKIE);
    (*request.version_mut(), *request.extensions_mut()) = (Version::HTTP_2, Extensions::new());
    request
}

/// For a call that a replica has relayed, puts the caller in its place and returns the port.
pub fn unwrap(request: &mut Request) -> Option<Port> {
    request.extensions().get::<FromReplica>()?;
    let digits = request.headers_mut().remove(CALLER);
    let digit = |at| digits.as_ref().is_some_and(|digits| digits.as_bytes().get(at) == Some(&b'1'));
    request.extensions_mut().insert(Peer { is_local: digit(1), has_certificate: digit(2) });
    Some(if digit(0) { Port::Http } else { Port::Grpc })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_replica_is_believed_about_the_caller() {
        let (remote, local) = (Peer::default(), Peer { is_local: true, has_certificate: true });
        for (caller, port) in [(remote, Port::Http), (local, Port::Grpc)] {
            let request = Request::builder().extension(caller).header(CALLER, "111");
            let mut request = wrap(port, request.body(Body::empty()).unwrap());
            request.extensions_mut().insert(Peer { is_local: true, ..remote });
            assert_eq!(unwrap(&mut request), None);
            request.extensions_mut().insert(FromReplica);
            assert_eq!(unwrap(&mut request), Some(port));
            assert_eq!(request.extensions().get(), Some(&caller));
        }
    }
}
