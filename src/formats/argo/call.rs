//! The tree of calls that a workflow makes, from its entrypoint down to its pods.

use std::ops::Range;
use std::sync::Arc;

use serde_json::Value;

use super::pod::Pod;
use super::template::Template;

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
}
