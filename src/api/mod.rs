//! gRPC and HTTP: validate, delegate, convert. Knows nothing of how plans are made.
//!
//! [`Service`] implements the calls once, and both ports route to it. Each port is an axum router
//! behind the same [`Gatekeeper`], served by the same accept loop.

mod access;
mod blocking;
mod current;
mod cutoff;
mod error;
mod gatekeeper;
mod grpc;
mod http;
mod intake;
mod metrics;
mod paths;
pub mod planning;
mod quota;
mod reader;
mod refusal;
pub mod replica;
mod service;
mod tokens;
pub mod transport;
mod views;
mod watch;

#[cfg(test)]
pub use current::Current;
pub use error::ApiError;
pub use gatekeeper::Gatekeeper;
pub use grpc::router as grpc_router;
pub use http::router as http_router;
pub use service::{Limits, Service};
pub use tokens::{Tokens, token_lines};

pub const DEFAULT_GRPC_ADDR: &str = "127.0.0.1:50051";
