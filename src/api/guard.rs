//! What every request passes first, on both ports: who may do what, and the count of what was done.

use std::path::{Path, PathBuf};
use std::sync::{Arc, PoisonError, RwLock};
use std::time::Instant;

use axum::extract::{Request, State};
use axum::http::header::{AUTHORIZATION, CONTENT_TYPE, ORIGIN};
use axum::http::{HeaderMap, Method};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use base64::prelude::{BASE64_STANDARD, Engine};
use subtle::ConstantTimeEq;
use tonic::{Code, Status};

use super::http::Refusal;
use super::metrics::Calls;
use super::transport::Peer;
use crate::formats::Source;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Access {
    Read,
    Write,
}

impl Access {
    pub fn of<T>(request: &tonic::Request<T>) -> Self {
        request.extensions().get().copied().unwrap_or(Self::Read)
    }

    pub fn grant<T>(self, mut request: tonic::Request<T>) -> tonic::Request<T> {
        request.extensions_mut().insert(self);
        request
    }

    pub fn check_write(self) -> Result<(), Status> {
        match self {
            Self::Write => Ok(()),
            Self::Read => Err(Status::permission_denied("this token is read-only")),
        }
    }
}

/// The lines of a token file that are neither empty nor comments, with their numbers.
pub fn token_lines(text: &str) -> impl Iterator<Item = (usize, &str)> {
    (1..)
        .zip(text.lines().map(str::trim))
        .filter(|(_, line)| !line.is_empty() && !line.starts_with('#'))
}

/// Errors never show a line, since it may hold a token.
#[derive(Debug, thiserror::Error)]
#[error("the token file {path:?}: {problem}")]
pub struct TokenError {
    path: PathBuf,
    problem: String,
}

/// Bearer tokens, one a line, each followed by `read-only` or `read-write`.
pub struct Tokens {
    path: PathBuf,
    known: RwLock<Vec<(String, Access)>>,
}

impl Tokens {
    pub fn load(path: PathBuf) -> Result<Self, TokenError> {
        Ok(Self { known: RwLock::new(read(&path)?), path })
    }

    /// Keeps the earlier tokens if the file is bad.
    pub fn reload(&self) -> Result<(), TokenError> {
        let fresh = read(&self.path)?;
        *self.known.write().unwrap_or_else(PoisonError::into_inner) = fresh;
        Ok(())
    }

    fn access(&self, headers: &HeaderMap) -> Option<Access> {
        let (scheme, value) = headers.get(AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
        let token = match scheme.to_ascii_lowercase().as_str() {
            "bearer" => value.trim().to_owned(),
            // A browser can only ask for a password.
            "basic" => String::from_utf8(BASE64_STANDARD.decode(value).ok()?)
                .ok()?
                .split_once(':')?
                .1
                .to_owned(),
            _ => return None,
        };
        let known = self.known.read().unwrap_or_else(PoisonError::into_inner);
        let matching =
            known.iter().filter(|(known, _)| known.as_bytes().ct_eq(token.as_bytes()).into());
        matching.map(|&(_, access)| access).min_by_key(|&access| access == Access::Write)
    }
}

fn read(path: &Path) -> Result<Vec<(String, Access)>, TokenError> {
    let refusal = |problem: String| TokenError { path: path.to_owned(), problem };
    let source = Source::new("", std::fs::read(path).map_err(|error| refusal(error.to_string()))?);
    let text = source.text().map_err(|error| refusal(error.error.to_string()))?;
    let entry = |(number, line): (usize, &str)| {
        let access = match line.split_whitespace().skip(1).collect::<Vec<_>>()[..] {
            [word] if word.eq_ignore_ascii_case("read-only") => Access::Read,
            [word] if word.eq_ignore_ascii_case("read-write") => Access::Write,
            _ => {
                return Err(refusal(format!(
                    "line {number} must be a token, then read-only or read-write"
                )));
            }
        };
        Ok((line.split_whitespace().take(1).collect(), access))
    };
    let tokens = token_lines(&text).map(entry).collect::<Result<Vec<_>, _>>()?;
    if tokens.is_empty() { Err(refusal("it holds no token".to_owned())) } else { Ok(tokens) }
}

pub struct Guard {
    pub tokens: Option<Tokens>,
    /// Whether anybody may call the extender.
    open_extender: bool,
    pub(super) calls: Calls,
}

impl Guard {
    pub fn new(tokens: Option<Tokens>, open_extender: bool) -> Self {
        Self { tokens, open_extender, calls: Calls::default() }
    }

    fn access(&self, request: &Request) -> Result<Access, Status> {
        // Otherwise any web page could post to a port on its visitor's machine.
        if request.method() != Method::GET && request.headers().contains_key(ORIGIN) {
            return Err(Status::permission_denied("web pages may not call this service"));
        }
        let Some(tokens) = &self.tokens else { return Ok(Access::Write) };
        let path = request.uri().path();
        if ["/healthz", "/readyz"].contains(&path) || path.starts_with("/grpc.health.v1.Health/") {
            return Ok(Access::Read);
        }
        // kube-scheduler cannot send a token.
        let is_extender = path.starts_with("/extender/");
        let is_trusted = |peer: &Peer| peer.is_local || peer.has_certificate;
        if is_extender && (self.open_extender || request.extensions().get().is_some_and(is_trusted))
        {
            return Ok(Access::Write);
        }
        let access = tokens.access(request.headers());
        let access =
            access.ok_or_else(|| Status::unauthenticated("a valid bearer token is required"))?;
        if is_extender {
            access.check_write()?;
        }
        Ok(access)
    }
}

/// Runs before the body is read, so that a stranger costs no memory.
pub async fn admit(State(guard): State<Arc<Guard>>, mut request: Request, next: Next) -> Response {
    let (started, method) = (Instant::now(), Calls::method(request.uri().path()));
    let is_grpc = request
        .headers()
        .get(CONTENT_TYPE)
        .is_some_and(|kind| kind.as_bytes().starts_with(b"application/grpc"));
    let (code, response) = match guard.access(&request) {
        Ok(access) => {
            request.extensions_mut().insert(access);
            let response = next.run(request).await;
            let otherwise = if response.status().as_u16() < 400 { Code::Ok } else { Code::Unknown };
            (response.extensions().get().copied().unwrap_or(otherwise), response)
        }
        Err(status) if is_grpc => (status.code(), status.into_http()),
        Err(status) => (status.code(), Refusal(status).into_response()),
    };
    tracing::debug!(
        method,
        ?code,
        seconds = started.elapsed().as_secs_f64(),
        "a call was answered"
    );
    guard.calls.record(method, code, started.elapsed());
    response
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_extender_needs_no_token_only_from_a_trusted_peer() {
        let is_admitted = |path, is_local, has_certificate, open_extender| {
            let tokens = Tokens { path: PathBuf::new(), known: RwLock::default() };
            let request = Request::post(path).extension(Peer { is_local, has_certificate });
            Guard::new(Some(tokens), open_extender)
                .access(&request.body(().into()).unwrap())
                .is_ok()
        };
        assert!(!is_admitted("/extender/filter", false, false, false));
        assert!(is_admitted("/extender/filter", true, false, false));
        assert!(is_admitted("/extender/filter", false, true, false));
        assert!(is_admitted("/extender/filter", false, false, true));
        assert!(!is_admitted("/v1/ListNodes", true, true, true));
    }
}
