//! What the service has learnt, as rows of text for a terminal or a page.

use super::text::duration;
use crate::model::DisplayBytes;
use crate::proto::{Kind, ListKindsResponse, Speed};

pub const KIND_COLUMNS: [&str; 9] =
    ["TENANT", "KIND", "RUNS", "KILLS", "RUNTIME", "PEAK", "REQUEST", "SIZED", "SAVES"];
pub const SPEED_COLUMNS: [&str; 5] = ["TENANT", "INSTANCE TYPE", "NODE", "SPEED", "RUNS"];
const UNKNOWN: &str = "-";

pub fn kind_rows(learnt: &ListKindsResponse) -> impl Iterator<Item = [String; 9]> {
    let bytes = |bytes: Option<i64>| {
        bytes.map_or(UNKNOWN.to_owned(), |bytes| DisplayBytes(bytes as u64).to_string())
    };
    learnt.kinds.iter().map(move |kind: &Kind| {
        let saving = |sized: i64| 100.0 * (1.0 - sized as f64 / kind.requested_memory_bytes as f64);
        let saving =
            kind.suggested_memory_bytes.filter(|_| kind.requested_memory_bytes > 0).map(saving);
        [
            kind.tenant.clone(),
            kind.name.clone(),
            kind.runs.to_string(),
            kind.kills.to_string(),
            kind.work_seconds.map_or(UNKNOWN.to_owned(), duration),
            bytes(kind.peak_memory_bytes),
            bytes(Some(kind.requested_memory_bytes)),
            bytes(kind.suggested_memory_bytes),
            saving.map_or(UNKNOWN.to_owned(), |percent| format!("{percent:.0}%")),
        ]
    })
}

/// The instance types, and then the nodes.
pub fn speed_rows(learnt: &ListKindsResponse) -> impl Iterator<Item = [String; 5]> {
    let row = |speed: &Speed, hardware: &str, node: &str| {
        let hardware = if hardware.is_empty() { UNKNOWN } else { hardware };
        [
            speed.tenant.clone(),
            hardware.to_owned(),
            node.to_owned(),
            format!("{:.2}", speed.speed),
            speed.runs.to_string(),
        ]
    };
    let types = learnt.instance_types.iter().map(move |speed| row(speed, &speed.name, "(all)"));
    types.chain(learnt.nodes.iter().map(move |speed| row(speed, &speed.instance_type, &speed.name)))
}
