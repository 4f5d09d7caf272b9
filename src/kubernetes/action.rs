//! What the mirror wants done in the cluster, and what comes of it.

use std::collections::HashSet;

use super::claim::GroupKey;
use super::object::{ObjectId, Uid};
use crate::model::Workflow;

#[derive(Debug, Clone, PartialEq)]
pub enum Action {
    /// Lifts the pod's gate, and has kube-scheduler try it again.
    Wake {
        pod: ObjectId,
        node: String,
        is_gated: bool,
    },
    /// Sets the memory request and limit of a container.
    Resize {
        pod: ObjectId,
        container: String,
        bytes: u64,
    },
    /// Records an Event on the pod.
    Tell {
        pod: ObjectId,
        notice: Notice,
        message: String,
    },
    Steer {
        job: ObjectId,
        change: JobChange,
    },
    /// Fetches an Argo Workflow and its templates.
    Read(GroupKey),
    /// Asks the metrics API for the memory that these pods use.
    Sample(Vec<ObjectId>),
}

/// The reason of an Event.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Notice {
    Held,
    Sized,
    Fallback,
    BadAnnotation,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum JobChange {
    Suspend,
    Resume,
    Fail,
}

pub enum Feedback {
    /// `None` if the Workflow has ended or is gone.
    Read(GroupKey, Option<Box<Reading>>),
    ResizeRefused {
        pod: Uid,
        error: String,
    },
    Samples(Vec<Sample>),
}

/// What dagstow has made of an Argo Workflow.
pub struct Reading {
    /// Whether it has the label `dagstow/schedule=true`.
    pub is_labelled: bool,
    /// Its tasks and the reader's warnings, or why it could not be read.
    pub graph: Result<(Workflow, Vec<String>), String>,
    pub traits: Traits,
}

/// What a Workflow says about all of its pods, foreseen or not.
#[derive(Debug, Default)]
pub struct Traits {
    /// With the name of a template, the kind of its pods.
    pub kind_prefix: String,
    pub sizes_memory: bool,
    /// The templates that Argo tries again after a kill for memory.
    pub retried: HashSet<String>,
}

pub struct Sample {
    pub pod: Uid,
    /// The API repeats a sample until it has a new one.
    pub timestamp: String,
    pub bytes: u64,
}
