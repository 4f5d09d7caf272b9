//! A pod of a workflow, and what dagstow has done about it.

use super::nodes::Nodes;
use crate::kubernetes::action::Sample;
use crate::kubernetes::claim::Claim;
use crate::kubernetes::pod::{Pod, Stage};
use crate::kubernetes::verdict::Verdict;
use crate::model::TaskId;

/// Starts the id of a task that was added for one pod, and will never have another.
const OWN_TASK: &str = "pod/";
/// Fewer samples say too little about a pod's peak.
const LEAST_SAMPLES: u64 = 3;

pub struct Member {
    pub pod: Pod,
    pub claim: Claim,
    pub seen_at: f64,
    /// It has been deleted, and is forgotten once its last state has been reported.
    pub is_gone: bool,
    /// The task that it holds. No other pod holds the same.
    pub task: Option<TaskId>,
    /// Whether the task asks for what the pod does.
    pub is_amended: bool,
    pub sizing: Sizing,
    pub peak: Peak,
    pub wait: Wait,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Sizing {
    Off,
    Allowed,
    /// The pod was told, at a time, to request so many bytes in all.
    Asked {
        bytes: u64,
        at: f64,
    },
}

/// The course of an unbound pod.
#[derive(Default)]
pub struct Wait {
    pub has_asked: bool,
    /// Since when it has lacked only room.
    pub queued_at: Option<f64>,
    /// Its release overdraws the node until the pods that it has preempted are gone.
    pub has_preempted: bool,
    /// When kube-scheduler last had nodes for it, and was turned away.
    pub refused_at: Option<f64>,
    pub events: u32,
    pub standing: Option<Standing>,
}

/// The current verdict, and what has happened since it was reached.
pub struct Standing {
    pub verdict: Verdict,
    pub since: f64,
    pub wakes: u32,
    pub woken_at: f64,
    /// Whether kube-scheduler has been given the node.
    pub is_passed: bool,
}

#[derive(Default)]
pub struct Peak {
    bytes: u64,
    samples: u64,
    timestamp: String,
}

impl Peak {
    pub fn note(&mut self, sample: Sample) {
        self.samples += u64::from(sample.timestamp != self.timestamp);
        (self.bytes, self.timestamp) = (self.bytes.max(sample.bytes), sample.timestamp);
    }

    /// The true peak lies between the samples, so the fewer there are, the more is added.
    pub fn estimate(&self) -> Option<u64> {
        (self.samples >= LEAST_SAMPLES)
            .then(|| self.bytes.saturating_add(self.bytes / self.samples))
    }
}

impl Member {
    pub fn new(pod: Pod, claim: Claim, now: f64) -> Self {
        let (peak, wait) = Default::default();
        let (is_gone, is_amended, sizing) = (false, false, Sizing::Off);
        Self { pod, claim, seen_at: now, is_gone, task: None, is_amended, sizing, peak, wait }
    }

    pub fn update(&mut self, pod: Pod) {
        let old = &self.pod;
        let is_same = (&pod.requests, &pod.constraints, &pod.hints)
            == (&old.requests, &old.constraints, &old.hints);
        // What dagstow has made of the pod's request must not replace the task's.
        self.is_amended &= is_same || matches!(self.sizing, Sizing::Asked { .. });
        self.pod = pod;
    }

    pub fn stage(&self, nodes: &Nodes) -> Stage {
        let is_lost = self.pod.stage == Stage::Bound && !nodes.has(&self.pod.node);
        if self.is_gone || is_lost { self.pod.stage.cut_short() } else { self.pod.stage }
    }

    pub fn is_unbound(&self) -> bool {
        self.pod.stage == Stage::Unbound && !self.is_gone
    }

    /// The id that its task has if it gets one to itself. It finds that again after a restart.
    pub fn own_task_id(&self) -> String {
        format!("{OWN_TASK}{}@{:.8}", self.pod.id.name, self.pod.id.uid)
    }
}

pub fn is_own_task(id: &str) -> bool {
    id.starts_with(OWN_TASK) && id.contains('@')
}
