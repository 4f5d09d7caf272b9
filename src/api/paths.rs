//! What the path of a request says about the call.

/// Probes need no token, and are answered however many connections there are.
pub fn is_probe(path: &str) -> bool {
    ["/healthz", "/readyz"].contains(&path) || path.starts_with("/grpc.health.v1.Health/")
}

pub fn is_extender(path: &str) -> bool {
    path.starts_with("/extender/")
}
