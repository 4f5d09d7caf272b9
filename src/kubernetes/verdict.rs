//! What dagstow says about a pod that has no node yet.

use std::sync::Arc;

use tokio::sync::oneshot;

use super::object::Uid;

/// Starts each reason that kube-scheduler is given.
pub const REASON_PREFIX: &str = "dagstow: ";
/// The reason for a pod that kube-scheduler knows of before dagstow does.
pub const UNSEEN: &str = "the pod has not been seen yet";

#[derive(Debug, Clone, PartialEq)]
pub enum Verdict {
    /// It is none of dagstow's business.
    Untouched,
    /// dagstow cannot place it, and leaves it to kube-scheduler.
    Fallback(String),
    On(Arc<str>),
    /// It lacks only room, so it may preempt other pods.
    Queued(String),
    /// No amount of room would let it start.
    Held(String),
    /// dagstow will know in a moment.
    Undecided(String),
}

impl Verdict {
    pub fn passes(&self, node: &str) -> bool {
        match self {
            Self::Untouched | Self::Fallback(_) => true,
            Self::On(chosen) => **chosen == *node,
            Self::Queued(_) | Self::Held(_) | Self::Undecided(_) => false,
        }
    }

    /// Why the nodes that do not pass are refused.
    pub fn reason(&self) -> String {
        match self {
            Self::Queued(why) | Self::Held(why) | Self::Undecided(why) => {
                format!("{REASON_PREFIX}{why}")
            }
            _ => format!("{REASON_PREFIX}planned elsewhere"),
        }
    }
}

/// One call of kube-scheduler.
pub struct Question {
    pub pod: Uid,
    pub topic: Topic,
    pub reply: oneshot::Sender<Verdict>,
}

pub enum Topic {
    /// Which of these nodes, that have passed its own filters, may the pod have?
    Filter(Vec<String>),
    /// Where may it evict pods for this one?
    Preempt,
}
