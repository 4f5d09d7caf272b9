//! Jobs as `squeue` shows them.

use std::fmt;
use std::str::FromStr;

use crate::formats::slurm::gres::{self, Gres};
use crate::formats::slurm::inventory::Share;
use crate::formats::slurm::time;

/// The reason is last, since it can be any text.
pub const FORMAT: &str = "--Format=JobArrayID:|,JobID:|,State:|,NodeList:|,ReqNodes:|,tres-alloc:|,\
                          tres-per-node:|,TimeLimit:|,TimeUsed:|,Comment:|,Reason:";

/// A job, or one element of an array.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct JobId {
    pub number: u64,
    pub index: Option<u32>,
}

impl fmt::Display for JobId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.number.fmt(f)?;
        self.index.map_or(Ok(()), |index| write!(f, "_{index}"))
    }
}

impl FromStr for JobId {
    type Err = std::num::ParseIntError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        Ok(match text.split_once('_') {
            Some((number, index)) => Self { number: number.parse()?, index: Some(index.parse()?) },
            None => Self { number: text.parse()?, index: None },
        })
    }
}

/// A task's number in its run. Unlike its place in the file, it survives edits of other tasks.
pub type Slot = u32;

/// What a job is for, kept in its comment. The elements of an array add their index to the slot.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Tag {
    pub run: String,
    pub slot: Slot,
    /// Counts the jobs of the task from 1.
    pub attempt: u32,
}

impl fmt::Display for Tag {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "dagstow:{}:{}:{}", self.run, self.slot, self.attempt)
    }
}

impl Tag {
    fn parse(comment: &str, job: JobId) -> Option<Self> {
        let ["dagstow", run, slot, attempt] = comment.split(':').collect::<Vec<_>>()[..] else {
            return None;
        };
        let slot = slot.parse::<Slot>().ok()?.checked_add(job.index.unwrap_or(0))?;
        Some(Self { run: run.to_owned(), slot, attempt: attempt.parse().ok()? })
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum JobState {
    Pending,
    Running,
    /// Its end is not known yet, and its node may or may not have its memory back.
    Completing,
    Ended(Ending),
}

impl JobState {
    /// Reads the state as `squeue` or `sacct` names it.
    pub fn parse(state: &str) -> Self {
        match state.split(' ').next().unwrap_or_default() {
            "PENDING" | "REQUEUED" | "REQUEUE_HOLD" | "RESV_DEL_HOLD" => Self::Pending,
            "COMPLETING" => Self::Completing,
            "COMPLETED" => Self::Ended(Ending::Succeeded),
            "FAILED" | "CANCELLED" | "DEADLINE" => Self::Ended(Ending::Failed),
            "TIMEOUT" => Self::Ended(Ending::TimedOut),
            "OUT_OF_MEMORY" => Self::Ended(Ending::OutOfMemory),
            "NODE_FAIL" | "BOOT_FAIL" | "PREEMPTED" => Self::Ended(Ending::Lost),
            // Whatever else there is, such as SUSPENDED, still has its node.
            _ => Self::Running,
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Ending {
    Succeeded,
    /// By its own fault or someone's will, so another try would be wrong.
    Failed,
    OutOfMemory,
    TimedOut,
    /// Its node failed or was taken from it.
    Lost,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Job {
    pub id: JobId,
    /// The id to ask `sacct` for. An element gets a number of its own when it starts, and for some
    /// seconds the accounts know it by nothing else.
    pub account_id: JobId,
    pub tag: Tag,
    pub state: JobState,
    /// Where it runs or ran; empty before that.
    pub node: String,
    pub pin: Option<String>,
    /// What it has, or else what it asks for.
    pub share: Share,
    pub limit_minutes: Option<u64>,
    /// How long it has run.
    pub seconds: u64,
    /// Why it is pending, in Slurm's words.
    pub reason: String,
}

impl Job {
    /// A job that `sbatch` has just accepted.
    pub fn submitted(id: JobId, tag: Tag) -> Self {
        let (node, pin, share, limit_minutes, seconds) = Default::default();
        let (state, reason) = (JobState::Pending, "None".to_owned());
        Self { id, account_id: id, tag, state, node, pin, share, limit_minutes, seconds, reason }
    }

    /// Returns `None` for jobs that no runner submitted.
    pub fn parse(line: &str) -> Option<Self> {
        let cells: Vec<_> = line.splitn(11, '|').map(str::trim).collect();
        let [id, own_id, state, node, pin, tres, gres, limit, used, comment, reason] = cells[..]
        else {
            return None;
        };
        let name = |cell: &str| (!matches!(cell, "" | "(null)" | "n/a")).then(|| cell.to_owned());
        let amount = |key| tres.split(',').find_map(|it| gres::count(it.strip_prefix(key)?));
        let share = Share {
            mib: amount("mem=").unwrap_or(0) >> 20,
            cpus: amount("cpu=").unwrap_or(0),
            gres: Gres::parse(gres).unwrap_or_default(),
        };
        let id = id.parse().ok()?;
        Some(Self {
            id,
            account_id: name(node).and(own_id.parse().ok()).unwrap_or(id),
            tag: Tag::parse(comment, id)?,
            state: JobState::parse(state),
            node: name(node).unwrap_or_default(),
            pin: name(pin),
            share,
            limit_minutes: time::seconds(limit).map(|seconds| seconds / 60),
            seconds: time::seconds(used).unwrap_or(0),
            reason: reason.to_owned(),
        })
    }

    pub fn is_live(&self) -> bool {
        !matches!(self.state, JobState::Ended(_))
    }

    pub fn is_pending(&self) -> bool {
        self.state == JobState::Pending
    }

    pub fn asks_too_long(&self) -> bool {
        let reasons = ["MaxWallDurationPerJob", "PartitionTimeLimit"];
        self.is_pending() && reasons.iter().any(|reason| self.reason.contains(reason))
    }

    /// A job of 100 MiB with a limit of five minutes on the node `n`, in the run `r`.
    #[cfg(test)]
    pub fn example(number: u64, state: &str, slot: Slot, attempt: u32) -> Self {
        let tag = format!("dagstow:r:{slot}:{attempt}");
        Self::parse(&format!(
            "{number}|{number}|{state}|n||cpu=1,mem=100M|N/A|5:00|0:07|{tag}|None"
        ))
        .unwrap()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_tag_survives_the_queue_and_an_element_adds_its_index() {
        let tag = Tag { run: "17-2".into(), slot: 1001, attempt: 4 };
        let line =
            format!("9_3|9|PENDING||n1|cpu=2,mem=3G|gres:gpu:1|1-00:00:00|0:00|{tag}|a, b|c");
        let expected = Job {
            pin: Some("n1".into()),
            share: Share { mib: 3072, cpus: 2, gres: Gres::parse("gpu").unwrap() },
            limit_minutes: Some(1440),
            reason: "a, b|c".into(),
            ..Job::submitted(JobId { number: 9, index: Some(3) }, Tag { slot: 1004, ..tag })
        };
        assert_eq!(Job::parse(&line), Some(expected));
    }

    #[test]
    fn an_element_that_has_started_is_looked_up_by_its_own_number() {
        let job = Job::parse("9_3|12|COMPLETED|n1|||N/A|5:00|0:01|dagstow:r:0:1|None").unwrap();
        assert_eq!([job.id, job.account_id].map(|id| id.to_string()), ["9_3", "12"]);
    }

    #[test]
    fn memory_may_end_in_a_half() {
        let job = Job::parse("9|9|RUNNING|n1||mem=1.50G|N/A|5:00|0:01|dagstow:r:0:1|None").unwrap();
        assert_eq!(job.share.mib, 1536);
    }

    #[test]
    fn other_jobs_are_passed_over() {
        for comment in ["(null)", "dagstow", "dagstow:r:x:1", "a|b"] {
            assert_eq!(Job::parse(&format!("9|9|RUNNING|n1|||N/A|5:00|0:01|{comment}|None")), None);
        }
    }
}
