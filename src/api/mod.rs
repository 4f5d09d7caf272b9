//! gRPC and HTTP: validate, delegate, convert. Knows nothing of how plans are made.
//!
//! [`Service`] implements the calls once, and both ports route to it. Each port is an axum router
//! behind the same [`Guard`], served by the same accept loop.

mod error;
mod grpc;
mod guard;
mod http;
mod intake;
mod metrics;
pub mod planning;
mod service;
pub mod transport;
mod views;
mod watch;

pub use error::ApiError;
pub use grpc::router as grpc_router;
pub use guard::{Guard, Tokens, token_lines};
pub use http::router as http_router;
pub use service::{Limits, Service};

pub const DEFAULT_GRPC_ADDR: &str = "127.0.0.1:50051";
