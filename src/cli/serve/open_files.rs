//! Every connection is an open file. If those ran out, neither a probe nor the store would get one.

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use crate::api::transport::{ConnectionLimits, SPARE_CONNECTIONS};

/// For the store, the cluster's API server, and files that are read again.
const OTHER_FILES: usize = 128;

/// Raises the process's limit of open files to suit `limits`, or else lowers `limits` to suit it.
pub fn fit(limits: ConnectionLimits, ports: usize) -> ConnectionLimits {
    let needed = (ports * (limits.connections + SPARE_CONNECTIONS) + OTHER_FILES) as u64;
    let Rlimit { current, maximum } = getrlimit(Resource::Nofile);
    let current = current.unwrap_or(u64::MAX);
    let raised = needed.min(maximum.unwrap_or(u64::MAX)).max(current);
    let outcome = setrlimit(Resource::Nofile, Rlimit { current: Some(raised), maximum });
    let files = outcome.map_or(current, |()| raised);
    if files >= needed {
        return limits;
    }
    let per_port = (files as usize).saturating_sub(OTHER_FILES) / ports;
    let connections = per_port.saturating_sub(SPARE_CONNECTIONS).max(1);
    tracing::warn!(files, connections, "the limit of open files lowers --max-connections");
    ConnectionLimits { connections, ..limits }
}
