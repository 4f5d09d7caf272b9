//! The tree of calls that a workflow makes, from its entrypoint down to its pods.

use std::ops::Range;
use std::sync::Arc;

use serde_json::Value;

use super::pod::Pod;
use super::template::Template;
use crate::formats::FormatError;

/// Counts the order that passes through unplanned parts too.
pub const LINKS: usize = 4_000_000;
pub const TOO_MANY_LINKS: FormatError =
    FormatError::TooLarge { what: "a workflow", limit: "4,000,000 links" };

/// The positions of two tasks, of which the first ends before the second starts.
pub type Link = (usize, usize);

/// How firmly a pod can be held to its node without the risk that it never starts.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Pin {
    Required,
    /// Its retries only prefer the node, which may be lost or too small for them.
    FirstAttempt,
    /// It may be retried, and its template cannot tell that from its first attempt.
    Preferred,
    /// With a reason that completes "because".
    Impossible(&'static str),
}

impl Pin {
    /// Whether the pod's first attempt runs on its node for sure.
    pub fn is_required(self) -> bool {
        matches!(self, Self::Required | Self::FirstAttempt)
    }
}

/// One use of a template.
#[derive(Debug)]
pub struct Call {
    /// The positions of the planned tasks inside it.
    pub tasks: Range<usize>,
    pub body: Body,
}

#[derive(Debug)]
pub enum Body {
    /// Its `when` is false.
    Skipped,
    /// It runs no pod, or is left to the cluster.
    Unplanned,
    Pod(Arc<Template>, Arc<Pod>),
    Group(Arc<Template>, Group),
}

#[derive(Debug)]
pub struct Group {
    /// The members whose results make up the group's.
    pub targets: Vec<usize>,
    /// One for each member of the template's graph.
    pub runs: Vec<Runs>,
}

/// What one task or step does.
#[derive(Debug, Default)]
pub struct Runs {
    /// Empty unless it is a loop.
    pub items: Vec<Value>,
    /// One, or one for each item. None if the member never runs or its items are not known.
    pub calls: Vec<Call>,
    /// Whether the items only stand in for those that the run will bring.
    pub is_estimate: bool,
}
