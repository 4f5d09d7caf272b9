//! Jobs as `squeue` shows them.

use std::fmt;

use crate::formats::slurm::gres::Gres;
use crate::formats::slurm::inventory::Share;
use crate::model::TaskId;
use crate::proto::WorkflowStatus;

pub const FORMAT: &str = "--format=%i|%T|%N|%n|%C|%m|%b|%r|%k";

pub type JobId = u64;

/// One submission of a workflow. The time tells apart services that count alike.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct RunId(pub String);

impl From<&WorkflowStatus> for RunId {
    fn from(status: &WorkflowStatus) -> Self {
        Self(format!("{}-{}", (status.submitted_at * 1e3) as u64, status.serial))
    }
}

/// What a job is for, kept in its comment.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Tag {
    pub run: RunId,
    pub task: TaskId,
    pub attempt: u32,
}

impl fmt::Display for Tag {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "dagstow:{}:{}:{}", self.run.0, self.task.index(), self.attempt)
    }
}

impl Tag {
    fn parse(comment: &str) -> Option<Self> {
        let ["dagstow", run, task, attempt] = comment.split(':').collect::<Vec<_>>()[..] else {
            return None;
        };
        let task = TaskId::from_raw(task.parse().ok()?);
        Some(Self { run: RunId(run.to_owned()), task, attempt: attempt.parse().ok()? })
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum JobState {
    Pending,
    Held,
    Running,
    /// Its end is not known yet, and its node may or may not have its memory back.
    Completing,
    Ended(Ending),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Ending {
    Succeeded,
    /// By its own fault or someone's will, so another try would be wrong.
    Failed,
    OutOfMemory,
    /// Its node failed or was taken from it.
    Lost,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Job {
    pub id: JobId,
    pub tag: Tag,
    pub state: JobState,
    /// Where it runs or ran, or else where it is pinned.
    pub node: String,
    pub share: Share,
}

impl Job {
    /// Returns `None` for jobs that no runner submitted.
    pub fn parse(line: &str) -> Option<Self> {
        let cells: Vec<_> = line.split('|').map(str::trim).collect();
        let [id, state, node, pinned, cpus, memory, gres, reason, comment] = cells[..] else {
            return None;
        };
        let state = match state {
            "PENDING" if reason.starts_with("JobHeld") => JobState::Held,
            "PENDING" | "REQUEUED" | "REQUEUE_HOLD" | "RESV_DEL_HOLD" => JobState::Pending,
            "COMPLETING" => JobState::Completing,
            "COMPLETED" => JobState::Ended(Ending::Succeeded),
            "FAILED" | "CANCELLED" | "TIMEOUT" | "DEADLINE" => JobState::Ended(Ending::Failed),
            "OUT_OF_MEMORY" => JobState::Ended(Ending::OutOfMemory),
            "NODE_FAIL" | "BOOT_FAIL" | "PREEMPTED" => JobState::Ended(Ending::Lost),
            // Whatever else there is, such as SUSPENDED, still has its node.
            _ => JobState::Running,
        };
        let node = if matches!(node, "" | "(null)" | "n/a") { pinned } else { node };
        let count = |cell: &str| cell.trim_end_matches('M').parse().unwrap_or(0);
        Some(Self {
            id: id.parse().ok()?,
            tag: Tag::parse(comment)?,
            state,
            node: node.to_owned(),
            share: Share {
                mib: count(memory),
                cpus: count(cpus),
                gres: Gres::parse(gres).unwrap_or_default(),
            },
        })
    }

    pub fn is_live(&self) -> bool {
        !matches!(self.state, JobState::Ended(_))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_tag_survives_the_queue() {
        let tag = Tag { run: RunId("17-2".into()), task: TaskId::new(3), attempt: 4 };
        let job =
            Job::parse(&format!("9|PENDING||n1|2|300M|N/A|ReqNodeNotAvail, Unavailable:n1|{tag}"));
        let share = Share { mib: 300, cpus: 2, gres: Gres::default() };
        assert_eq!(
            job,
            Some(Job { id: 9, tag, state: JobState::Pending, node: "n1".into(), share })
        );
    }

    #[test]
    fn a_hold_that_came_too_late_is_no_hold() {
        let job = Job::parse("9|RUNNING|n1|n1|1|1M|N/A|JobHeldUser|dagstow:r:0:1");
        assert_eq!(job.unwrap().state, JobState::Running);
    }

    #[test]
    fn other_jobs_are_passed_over() {
        for comment in ["(null)", "dagstow", "dagstow:r:x:1", "a|b"] {
            assert_eq!(Job::parse(&format!("9|RUNNING|n1||1|1M|N/A|None|{comment}")), None);
        }
    }
}
