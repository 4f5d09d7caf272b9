//! What to do about one task, given its placement and its newest job.
//!
//! The service hears that a task runs as soon as its job is in the queue, since from then on Slurm
//! may start it at any moment, and its room must stay held however long that takes.

use super::queue::{Ending, Job, JobId, JobState};
use crate::proto::{Placement, TaskState};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Step {
    /// Tell the service of a job that it does not know to be under way.
    Adopt,
    /// Tell the service how the job ended.
    End(Ending),
    /// The same, for a job that Slurm has forgotten.
    Recall,
    /// Ask the service for another node.
    Move,
    Submit,
    /// Keep a job from starting where it no longer belongs.
    Hold(JobId),
    /// Send a held job to the task's new node.
    Repin(JobId),
    Cancel(JobId),
}

/// `is_open` says whether the placement's node takes jobs.
pub fn step(placement: &Placement, job: Option<&Job>, is_open: bool) -> Option<Step> {
    use JobState::{Completing, Ended, Held, Pending, Running};

    let is_released = placement.state() == TaskState::Released;
    if !is_released && !matches!(placement.state(), TaskState::Pending | TaskState::Running) {
        let unwanted = job.filter(|job| matches!(job.state, Pending | Held | Running));
        return unwanted.map(|job| Step::Cancel(job.id));
    }
    if placement.state() == TaskState::Running {
        return match job.map(|job| job.state) {
            None => Some(Step::Recall),
            Some(Ended(ending)) => Some(Step::End(ending)),
            Some(Pending | Held) if !is_open => Some(Step::Move),
            Some(_) => None,
        };
    }
    let is_current = job.is_some_and(|job| job.tag.attempt == placement.attempt());
    match job.map(|job| (job.state, job.id)) {
        // A job may slip through before it is held. Its work is as good as any.
        Some((Running | Completing, _)) => Some(Step::Adopt),
        Some((Ended(ending), _)) if is_current || ending == Ending::Succeeded => {
            Some(Step::End(ending))
        }
        Some((Pending, _)) if is_current => Some(Step::Adopt),
        Some((Pending, id)) => Some(Step::Hold(id)),
        _ if !is_released => None,
        _ if !is_open => Some(Step::Move),
        Some((Held, id)) => Some(Step::Repin(id)),
        Some((Ended(_), _)) | None => Some(Step::Submit),
    }
}

/// Drops the submissions that would bring the `live` jobs above `limit`. Held jobs that have no
/// step give way to them, or they could fill the queue while they wait for those very tasks.
pub fn ration<T>(
    steps: Vec<(T, Step)>,
    live: usize,
    limit: usize,
    idle: impl IntoIterator<Item = (T, JobId)>,
) -> Vec<(T, Step)> {
    let (mut slots, mut idle) = (limit.saturating_sub(live), idle.into_iter());
    let allot = |(task, step)| match step {
        Step::Submit if slots == 0 => idle.next().map(|(task, job)| (task, Step::Cancel(job))),
        _ => {
            slots -= usize::from(step == Step::Submit);
            Some((task, step))
        }
    };
    steps.into_iter().filter_map(allot).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use TaskState::{Cancelled, Pending, Released, Running, Succeeded};

    /// The task is at its second attempt. `job` is a state and an attempt.
    fn decide(state: TaskState, job: Option<(&str, u32)>, is_open: bool) -> Option<Step> {
        let placement =
            Placement { state: Some(state as i32), attempt: Some(2), ..Default::default() };
        let job = job.and_then(|(state, attempt)| {
            let (state, reason) =
                if state == "HELD" { ("PENDING", "JobHeldUser") } else { (state, "") };
            Job::parse(&format!("7|{state}|n|n|1|1M|N/A|{reason}|dagstow:r:0:{attempt}"))
        });
        step(&placement, job.as_ref(), is_open)
    }

    #[test]
    fn only_a_released_task_becomes_a_job() {
        assert_eq!(decide(Released, None, true), Some(Step::Submit));
        assert_eq!(decide(Released, Some(("NODE_FAIL", 1)), true), Some(Step::Submit));
        assert_eq!(decide(Released, None, false), Some(Step::Move));
        assert_eq!([Pending, Cancelled].map(|state| decide(state, None, true)), [None; 2]);
    }

    #[test]
    fn every_end_is_told_for_what_it_is() {
        let cases = [
            ("COMPLETED", Some(Ending::Succeeded)),
            ("FAILED", Some(Ending::Failed)),
            ("TIMEOUT", Some(Ending::Failed)),
            ("CANCELLED", Some(Ending::Failed)),
            ("OUT_OF_MEMORY", Some(Ending::OutOfMemory)),
            ("NODE_FAIL", Some(Ending::Lost)),
            ("PREEMPTED", Some(Ending::Lost)),
            ("COMPLETING", None),
            ("NEW_IN_2030", None),
        ];
        for (state, ending) in cases {
            assert_eq!(decide(Running, Some((state, 2)), true), ending.map(Step::End), "{state}");
        }
        assert_eq!(decide(Running, None, true), Some(Step::Recall));
    }

    #[test]
    fn a_drain_moves_pending_jobs_and_repins_only_those_that_are_held() {
        assert_eq!(decide(Running, Some(("RUNNING", 2)), false), None);
        assert_eq!(decide(Running, Some(("PENDING", 2)), false), Some(Step::Move));
        assert_eq!(decide(Released, Some(("PENDING", 1)), true), Some(Step::Hold(7)));
        assert_eq!(decide(Pending, Some(("HELD", 1)), true), None);
        assert_eq!(decide(Released, Some(("HELD", 1)), true), Some(Step::Repin(7)));
    }

    #[test]
    fn no_task_gets_a_second_job_after_a_crash_or_a_late_hold() {
        for job in [("PENDING", 2), ("RUNNING", 2), ("RUNNING", 1)] {
            assert_eq!(decide(Released, Some(job), true), Some(Step::Adopt));
        }
        let ended = |job| decide(Released, Some(job), true);
        assert_eq!(ended(("COMPLETED", 1)), Some(Step::End(Ending::Succeeded)));
        assert_eq!(ended(("FAILED", 2)), Some(Step::End(Ending::Failed)));
    }

    #[test]
    fn a_job_is_cancelled_once_its_task_is_over() {
        assert_eq!(decide(Cancelled, Some(("HELD", 1)), true), Some(Step::Cancel(7)));
        assert_eq!(decide(Succeeded, Some(("COMPLETED", 2)), true), None);
    }

    #[test]
    fn the_limit_holds_and_held_jobs_give_way() {
        let steps = [Step::Submit, Step::Submit, Step::Repin(5), Step::Submit];
        let kept = ration((0..).zip(steps).collect(), 2, 3, [(9, 6)]);
        assert_eq!(kept, [(0, Step::Submit), (9, Step::Cancel(6)), (2, Step::Repin(5))]);
    }
}
