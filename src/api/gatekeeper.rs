//! What every request passes first, on both ports: who may do what, and the count of what was done.

use std::sync::Arc;
use std::time::Instant;

use axum::extract::{Request, State};
use axum::http::header::{AUTHORIZATION, ORIGIN};
use axum::http::{HeaderMap, Method};
use axum::middleware::Next;
use axum::response::Response;
use base64::prelude::{BASE64_STANDARD, Engine};
use tonic::{Code, Status};

use super::access::Access;
use super::metrics::Calls;
use super::refusal::Refusal;
use super::tokens::Tokens;
use super::transport::Peer;
use super::{cutoff, paths};

/// Admits or refuses requests, by their token and by where they come from.
pub struct Gatekeeper {
    pub tokens: Option<Tokens>,
    /// Whether anybody may call the extender.
    open_extender: bool,
    pub(super) calls: Calls,
}

impl Gatekeeper {
    pub fn new(tokens: Option<Tokens>, open_extender: bool) -> Self {
        Self { tokens, open_extender, calls: Calls::default() }
    }

    pub fn count_lost_term(&self) {
        self.calls.lost_terms.inc();
    }

    /// What the caller may do, and the token that this depends on.
    fn check(&self, request: &Request) -> Result<(Access, Option<String>), Status> {
        // Otherwise any web page could post to a port on its visitor's machine.
        if request.method() != Method::GET && request.headers().contains_key(ORIGIN) {
            return Err(Status::permission_denied("web pages may not call this service"));
        }
        let Some(tokens) = &self.tokens else { return Ok((Access::WRITE, None)) };
        let path = request.uri().path();
        if paths::is_probe(path) {
            return Ok((Access::READ, None));
        }
        let token = token(request.headers());
        let access = token.as_deref().and_then(|token| tokens.access(token));
        if paths::is_extender(path) {
            if access.as_ref().is_some_and(|access| !access.is_unbound()) {
                return Err(Status::permission_denied(
                    "this token is bound to tenants, and the extender acts for all of them",
                ));
            }
            // kube-scheduler cannot send a token.
            let is_trusted = |peer: &Peer| peer.is_local || peer.has_certificate;
            if self.open_extender || request.extensions().get().is_some_and(is_trusted) {
                return Ok((Access::WRITE, None));
            }
            access.as_ref().map_or(Ok(()), Access::check_write)?;
        }
        let access =
            access.ok_or_else(|| Status::unauthenticated("a valid bearer token is required"))?;
        Ok((access, token))
    }
}

fn token(headers: &HeaderMap) -> Option<String> {
    let (scheme, value) = headers.get(AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
    match scheme.to_ascii_lowercase().as_str() {
        "bearer" => Some(value.trim().to_owned()),
        // A browser can only ask for a password.
        "basic" => {
            let credentials = String::from_utf8(BASE64_STANDARD.decode(value).ok()?).ok()?;
            Some(credentials.split_once(':')?.1.to_owned())
        }
        _ => None,
    }
}

/// Runs before the body is read, so that a stranger costs no memory.
pub async fn admit(
    State(gatekeeper): State<Arc<Gatekeeper>>,
    mut request: Request,
    next: Next,
) -> Response {
    let (started, method) = (Instant::now(), Calls::method(request.uri().path()));
    let response = match gatekeeper.check(&request) {
        Ok((access, token)) => {
            request.extensions_mut().insert(access.clone());
            match gatekeeper.tokens.as_ref().zip(token) {
                Some((tokens, token)) => {
                    let revoked = || tokens.revoked(token.clone(), access.clone());
                    let status = Status::unauthenticated(
                        "the token was revoked, or its rights have changed",
                    );
                    let request = cutoff::request(request, revoked(), status.clone());
                    cutoff::replies(next.run(request).await, revoked(), status)
                }
                None => next.run(request).await,
            }
        }
        Err(status) => Refusal(status).answer(request.headers()),
    };
    let otherwise = if response.status().as_u16() < 400 { Code::Ok } else { Code::Unknown };
    let code = response.extensions().get().copied().unwrap_or(otherwise);
    tracing::debug!(
        method,
        ?code,
        seconds = started.elapsed().as_secs_f64(),
        "a call was answered"
    );
    gatekeeper.calls.record(method, code, started.elapsed());
    response
}

#[cfg(test)]
mod tests {
    use super::*;

    fn is_admitted(path: &str, token: &str, peer: Peer, open_extender: bool) -> bool {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, "all read-write\nreader read-only\nbound read-write tenants=a")
            .unwrap();
        let tokens = Tokens::load(file.path().to_owned()).unwrap();
        let request =
            Request::post(path).extension(peer).header(AUTHORIZATION, format!("Bearer {token}"));
        Gatekeeper::new(Some(tokens), open_extender)
            .check(&request.body(().into()).unwrap())
            .is_ok()
    }

    const REMOTE: Peer = Peer { is_local: false, has_certificate: false };
    const LOCAL: Peer = Peer { is_local: true, ..REMOTE };

    #[test]
    fn the_extender_needs_no_token_only_from_a_trusted_peer() {
        assert!(!is_admitted("/extender/filter", "", REMOTE, false));
        assert!(is_admitted("/extender/filter", "", LOCAL, false));
        assert!(is_admitted(
            "/extender/filter",
            "",
            Peer { has_certificate: true, ..REMOTE },
            false
        ));
        assert!(is_admitted("/extender/filter", "", REMOTE, true));
        assert!(!is_admitted("/v1/ListNodes", "", Peer { has_certificate: true, ..LOCAL }, true));
    }

    #[test]
    fn the_extender_takes_only_a_token_that_writes_for_every_tenant() {
        let extender = |token| is_admitted("/extender/filter", token, REMOTE, false);
        assert_eq!(["all", "reader", "bound"].map(extender), [true, false, false]);
        assert!(!is_admitted("/extender/filter", "bound", LOCAL, true));
        assert!(is_admitted("/v1/ListWorkflows", "bound", REMOTE, false));
    }
}
