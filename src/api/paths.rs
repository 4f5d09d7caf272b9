//! What the path of a request says about the call.

/// Probes need no token, and are answered however many connections there are.
pub fn is_probe(path: &str) -> bool {
    ["/healthz", "/readyz"].contains(&path) || path.starts_with("/grpc.health.v1.Health/")
}

pub fn is_extender(path: &str) -> bool {
    path.starts_with("/extender/")
}

pub fn is_reflection(path: &str) -> bool {
    path.starts_with("/grpc.reflection.")
}

/// Whether the client may take any time between the messages of its request.
pub fn streams_requests(path: &str) -> bool {
    path.ends_with("/StreamNodes") || is_reflection(path)
}

/// Whether the answer may go on for any time.
pub fn streams_replies(path: &str) -> bool {
    streams_requests(path) || path.ends_with("/WatchPlan") || path == "/grpc.health.v1.Health/Watch"
}
