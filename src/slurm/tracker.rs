//! How each task stands, as the queue shows it. Pure: it is told what Slurm says, and answers with
//! what has ended and which jobs are no longer wanted.

use std::collections::HashMap;

use super::queue::{Ending, Job, JobId, JobState, Slot};
use crate::model::{Dag, PerTask, TaskId};

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Stage {
    /// It needs a job.
    Waiting,
    /// Its job is pending or running.
    Queued(Box<Job>),
    Done,
    Failed,
    /// An ancestor has failed.
    Cancelled,
}

#[derive(Debug, Clone)]
pub struct Track {
    pub slot: Slot,
    pub stage: Stage,
    /// That of its job, or of its next one. A job with any other is not wanted.
    pub attempt: u32,
    /// Whether a job that is not wanted may still be running.
    pub has_stray: bool,
    /// How often it has run out of memory or time, or lost its node.
    pub mishaps: usize,
    /// The MiB with which it was last killed for memory.
    pub killed_at_mib: Option<u64>,
    /// The minutes after which it last timed out.
    pub timed_out_at: Option<u64>,
    /// Slurm would not have its derived time limit.
    pub forgoes_limit: bool,
    /// A pin has held it up.
    pub forgoes_pin: bool,
}

impl Track {
    pub fn job(&self) -> Option<&Job> {
        match &self.stage {
            Stage::Queued(job) => Some(job),
            _ => None,
        }
    }

    pub fn is_over(&self) -> bool {
        !matches!(self.stage, Stage::Waiting | Stage::Queued(_))
    }

    fn note(&mut self, job: &Job, ending: Ending) {
        match ending {
            Ending::OutOfMemory => self.killed_at_mib = Some(job.share.mib),
            Ending::TimedOut => self.timed_out_at = job.limit_minutes,
            _ => {}
        }
    }
}

/// A job that has ended, and whether its task gets another.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct End {
    pub task: TaskId,
    pub job: Job,
    pub ending: Ending,
    pub runs_again: bool,
}

pub struct Tracker {
    dag: Dag,
    tasks: HashMap<Slot, TaskId>,
    pub tracks: PerTask<Track>,
}

impl Tracker {
    /// Takes up a run. A task keeps its live job, and is done if it and its parents have succeeded,
    /// by the queue or else by `has_succeeded`. All others run, also those that have failed.
    pub fn resume(
        dag: &Dag,
        slots: &PerTask<Slot>,
        jobs: &[&Job],
        has_succeeded: impl Fn(Slot) -> bool,
    ) -> Self {
        let mut jobs = jobs.to_vec();
        jobs.sort_by_key(|job| (job.tag.attempt, job.is_live(), job.id));
        let newest: HashMap<_, _> = jobs.into_iter().map(|job| (job.tag.slot, job)).collect();
        let track = |&slot: &Slot| Track {
            slot,
            stage: Stage::Waiting,
            attempt: newest.get(&slot).map_or(1, |job| job.tag.attempt + u32::from(!job.is_live())),
            has_stray: false,
            mishaps: 0,
            killed_at_mib: None,
            timed_out_at: None,
            forgoes_limit: false,
            forgoes_pin: false,
        };
        let tasks = slots.iter_enumerated().map(|(task, &slot)| (slot, task)).collect();
        let mut tracker =
            Self { dag: dag.clone(), tasks, tracks: slots.iter().map(track).collect() };
        for &task in dag.topological() {
            let is_ready = tracker.is_ready(task);
            let track = &mut tracker.tracks[task];
            match newest.get(&track.slot).map(|&job| (job, job.state)) {
                Some((_, JobState::Ended(Ending::Succeeded))) if is_ready => {
                    track.stage = Stage::Done
                }
                Some((job, JobState::Ended(ending))) => track.note(job, ending),
                Some((job, _)) => track.stage = Stage::Queued(job.clone().into()),
                None if is_ready && has_succeeded(track.slot) => track.stage = Stage::Done,
                None => {}
            }
        }
        tracker
    }

    pub fn parents(&self, task: TaskId) -> impl Iterator<Item = &Track> + Clone {
        self.dag.parents(task).iter().map(|link| &self.tracks[link.task])
    }

    /// Whether its parents have all succeeded.
    pub fn is_ready(&self, task: TaskId) -> bool {
        self.parents(task).all(|parent| parent.stage == Stage::Done)
    }

    /// The tasks that have a live job.
    pub fn queued(&self) -> impl Iterator<Item = (TaskId, &Job)> + Clone {
        self.tracks.iter_enumerated().filter_map(|(task, track)| Some((task, track.job()?)))
    }

    /// Takes in the run's `jobs`, which include those that Slurm has forgotten since the last time.
    /// `may_retry` is asked after a mishap. Returns the ends, parents first.
    pub fn update(
        &mut self,
        jobs: &[&Job],
        may_retry: impl Fn(TaskId, &Track, Ending) -> bool,
    ) -> Vec<End> {
        // If sbatch timed out, there may be a job that nobody has heard of, and even a second one.
        let mut wanted = HashMap::<TaskId, &Job>::new();
        for &job in jobs {
            let Some(&task) = self.tasks.get(&job.tag.slot) else { continue };
            let track = &self.tracks[task];
            let is_wanted = track.job().map_or(!track.is_over(), |known| known.id == job.id);
            if is_wanted && job.tag.attempt == track.attempt {
                wanted.entry(task).or_insert(job);
            }
        }
        let mut ends = Vec::new();
        for task in self.dag.topological().to_vec() {
            let job = wanted.get(&task).filter(|job| job.tag.attempt == self.tracks[task].attempt);
            let has_parent = |stage: Stage| self.parents(task).any(|parent| parent.stage == stage);
            if self.tracks[task].is_over() {
                continue;
            } else if has_parent(Stage::Failed) || has_parent(Stage::Cancelled) {
                self.tracks[task].stage = Stage::Cancelled;
            } else if job.is_some() && has_parent(Stage::Waiting) {
                self.withdraw(task);
            } else if let Some(&job) = job {
                self.tracks[task].stage = Stage::Queued(job.clone().into());
                ends.extend(self.end(task, job, &may_retry));
            }
        }
        ends
    }

    fn end(
        &mut self,
        task: TaskId,
        job: &Job,
        may_retry: impl Fn(TaskId, &Track, Ending) -> bool,
    ) -> Option<End> {
        let JobState::Ended(ending) = job.state else { return None };
        let track = &mut self.tracks[task];
        let is_mishap = !matches!(ending, Ending::Succeeded | Ending::Failed);
        track.note(job, ending);
        track.mishaps += usize::from(is_mishap);
        let runs_again = is_mishap && may_retry(task, track, ending);
        match ending {
            Ending::Succeeded => track.stage = Stage::Done,
            _ if runs_again => self.withdraw(task),
            _ => track.stage = Stage::Failed,
        }
        Some(End { task, job: job.clone(), ending, runs_again })
    }

    /// Gives up the task's job, and the jobs that depend on it, which Slurm would never start.
    pub fn withdraw(&mut self, task: TaskId) {
        let mut open = vec![task];
        while let Some(next) = open.pop() {
            let track = &mut self.tracks[next];
            if next == task || track.job().is_some() {
                (track.stage, track.attempt) = (Stage::Waiting, track.attempt + 1);
                open.extend(self.dag.children(next).iter().map(|link| link.task));
            }
        }
    }

    /// The live jobs that no task wants.
    pub fn strays(&mut self, jobs: &[&Job]) -> Vec<JobId> {
        self.tracks.iter_mut().for_each(|track| track.has_stray = false);
        let mut strays = Vec::new();
        for job in jobs.iter().filter(|job| job.is_live()) {
            match self.tasks.get(&job.tag.slot).map(|&task| &mut self.tracks[task]) {
                Some(track) if track.job().is_some_and(|own| own.id == job.id) => continue,
                Some(track) => track.has_stray = true,
                None => self.hold_all(),
            }
            strays.extend((job.state != JobState::Completing).then_some(job.id));
        }
        strays
    }

    /// For a job from before an edit or a fresh start, which may be writing the files of any task.
    pub fn hold_all(&mut self) {
        self.tracks.iter_mut().for_each(|track| track.has_stray = true);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::formats::testing::workflow;

    /// A job's number, state, slot and attempt.
    type Line<'a> = (u64, &'a str, Slot, u32);

    fn jobs(lines: &[Line]) -> Vec<Job> {
        lines
            .iter()
            .map(|&(id, state, slot, attempt)| Job::example(id, state, slot, attempt))
            .collect()
    }

    /// Tasks 0, 1 and 2 are a chain, and 3 stands alone.
    fn resume(lines: &[Line], succeeded: &[Slot]) -> Tracker {
        let text = "tasks: [{id: a}, {id: b}, {id: c}, {id: d}]\nedges: [{from: a, to: b}, {from: b, to: c}]";
        let (input, jobs) = (workflow(text).unwrap(), jobs(lines));
        let has_succeeded = |slot| succeeded.contains(&slot);
        Tracker::resume(
            input.workflow.dag(),
            &(0..4).collect(),
            &Vec::from_iter(&jobs),
            has_succeeded,
        )
    }

    /// The first letter of each stage, and the jobs to cancel. Each task has one retry.
    fn update(tracker: &mut Tracker, lines: &[Line]) -> (String, Vec<u64>) {
        let jobs = jobs(lines);
        tracker.update(&Vec::from_iter(&jobs), |_, track, _| track.mishaps <= 1);
        let strays = tracker.strays(&Vec::from_iter(&jobs));
        let letters = tracker.tracks.iter().map(|track| format!("{:?}", track.stage).remove(0));
        (letters.collect(), strays.iter().map(|job| job.number).collect())
    }

    #[test]
    fn a_failure_cancels_descendants_only() {
        let lines = [(1, "FAILED", 0, 1), (2, "PENDING", 1, 1), (3, "RUNNING", 3, 1)];
        assert_eq!(update(&mut resume(&[], &[]), &lines), ("FCCQ".into(), vec![2]));
    }

    #[test]
    fn after_a_mishap_the_task_and_its_dependents_get_new_jobs_until_retries_run_out() {
        let mut tracker = resume(&[], &[]);
        let mut lines =
            vec![(1, "OUT_OF_MEMORY", 0, 1), (2, "CANCELLED", 1, 1), (3, "PENDING", 2, 1)];
        assert_eq!(update(&mut tracker, &lines), ("WWWW".into(), vec![3]));
        assert_eq!(
            (tracker.tracks.raw[0].killed_at_mib, tracker.tracks.raw[2].has_stray),
            (Some(100), true)
        );
        lines[2].1 = "CANCELLED";
        assert_eq!(update(&mut tracker, &lines), ("WWWW".into(), vec![]));
        lines.push((4, "NODE_FAIL", 0, 2));
        assert_eq!(update(&mut tracker, &lines), ("FCCW".into(), vec![]));
    }

    #[test]
    fn a_job_that_was_submitted_twice_runs_once() {
        let lines = [(1, "RUNNING", 0, 1), (2, "PENDING", 0, 1), (3, "PENDING", 9, 1)];
        assert_eq!(update(&mut resume(&[], &[]), &lines), ("QWWW".into(), vec![2, 3]));
    }

    #[test]
    fn a_new_runner_keeps_live_jobs_and_successes_and_tries_failures_again() {
        let lines = [(1, "FAILED", 1, 1), (2, "RUNNING", 1, 2), (3, "TIMEOUT", 3, 1)];
        let mut tracker = resume(&lines, &[0, 2, 3]);
        assert_eq!(update(&mut tracker, &lines), ("DQWW".into(), vec![]));
        assert_eq!(
            (tracker.tracks.raw[3].attempt, tracker.tracks.raw[3].timed_out_at),
            (2, Some(5))
        );
    }
}
