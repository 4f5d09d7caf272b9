//! What a cycle decides for one task.

use super::hosts::{HostId, Reservation};
use crate::model::Resources;

pub enum Verdict {
    Release(Release),
    /// It gets the next room that comes free there.
    Reserve(HostId, Reservation),
    /// It could start, but others may make better use of that room. It is looked at again after them.
    Defer,
    Wait,
}

pub struct Release {
    pub host: HostId,
    /// What it takes from the node's free room.
    pub takes: Resources,
    pub seconds: f64,
    /// Whether `seconds` is more than a default.
    pub is_estimated: bool,
    pub sized_memory: Option<u64>,
}
