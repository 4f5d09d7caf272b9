//! The memory and the time limit of a job, from what was learnt and from its task's mishaps.

use std::collections::HashMap;

use super::queue::Ending;
use super::tracker::Track;
use super::workload::Workload;
use crate::formats::slurm::job::Request;
use crate::formats::slurm::{labels, options};
use crate::model::{Node, TaskId};
use crate::proto::{Kind, ListKindsResponse};

/// A limit is at least this many times the longest run, on the slowest node that the job may get.
const TIME_MARGIN: f64 = 3.0;
/// For starting up, and for a slow file system.
const SPARE_MINUTES: f64 = 2.0;
/// Limits are this times a power of two, so that like tasks can share an array.
const SHORTEST_MINUTES: u64 = 5;
const TIME_GROWTH: u64 = 4;
/// A speed that rests on fewer runs may be chance.
const TELLING_RUNS: u32 = 3;

/// What the service has learnt.
#[derive(Debug, Default)]
pub struct Learnt {
    pub kinds: HashMap<String, Kind>,
    /// By instance type.
    pub speeds: HashMap<String, f64>,
}

impl From<ListKindsResponse> for Learnt {
    fn from(answer: ListKindsResponse) -> Self {
        let types = answer.instance_types.into_iter().filter(|it| it.runs >= TELLING_RUNS);
        Self {
            kinds: answer.kinds.into_iter().map(|kind| (kind.name.clone(), kind)).collect(),
            speeds: types.map(|it| (it.name, it.speed)).collect(),
        }
    }
}

impl Learnt {
    pub fn speed(&self, node: &Node) -> f64 {
        let learnt = node.labels.get(labels::INSTANCE_TYPE).and_then(|it| self.speeds.get(it));
        learnt.copied().unwrap_or(node.speed)
    }
}

pub struct Sizing<'a> {
    pub workload: &'a Workload,
    pub learnt: &'a Learnt,
    /// Whether the user has given all jobs a time limit.
    pub has_time_limit: bool,
    /// Not where the user's `--mem-per-gpu` does.
    pub sets_memory: bool,
    pub retries: usize,
}

impl Sizing<'_> {
    fn kind(&self, task: TaskId) -> Option<&Kind> {
        self.learnt.kinds.get(&*self.workload.kind(task))
    }

    /// The size of the task's input, as a multiple of what its kind usually gets.
    fn relative_input(&self, task: TaskId, kind: &Kind) -> f64 {
        let sizes =
            self.workload.input.workflow.task(task).input_bytes.zip(kind.typical_input_bytes);
        sizes.map_or(1.0, |(own, typical)| own.max(1) as f64 / typical.max(1) as f64)
    }

    fn growth(&self, task: TaskId, kind: &Kind) -> f64 {
        self.relative_input(task, kind).powf(kind.input_exponent.unwrap_or(1.0))
    }

    pub fn work(&self, task: TaskId) -> f64 {
        let learnt = self.kind(task).and_then(|it| Some(it.work_seconds? * self.growth(task, it)));
        learnt.unwrap_or(self.workload.input.workflow.task(task).work)
    }

    /// The job's bytes. `granted` is the task's memory by the service, and `may_shrink` says whether
    /// the kind's peaks may lower that, where the service has not done so with more care.
    pub fn memory(&self, task: TaskId, track: &Track, granted: u64, may_shrink: bool) -> u64 {
        let workflow = &self.workload.input.workflow;
        let (need, edges) = (workflow.need(task), workflow.edge_memory(task));
        let asked = workflow.task(task).memory;
        // The peaks of smaller tasks say little of this one.
        let is_typical = |kind: &&Kind| {
            self.relative_input(task, kind) <= 1.0
                && asked <= kind.requested_memory_bytes.unsigned_abs()
        };
        let kind = self.kind(task).filter(|_| may_shrink && granted == asked).filter(is_typical);
        let suggested = kind.and_then(|kind| kind.suggested_memory_bytes).map(i64::unsigned_abs);
        let memory = match track.killed_at_mib.map(|mib| mib << 20) {
            None => edges + granted.min(suggested.unwrap_or(granted)),
            Some(killed) if edges + granted > killed => need.max(edges + granted),
            // The service has not heard of the kill, or cannot see a node with more room.
            Some(killed) => need.max(killed / 2 * 3),
        };
        memory.min(self.most_memory(task))
    }

    /// A task that asks for more than its partitions allow is left to Slurm, which says so.
    fn most_memory(&self, task: TaskId) -> u64 {
        let workflow = &self.workload.input.workflow;
        let largest = self.workload.candidates(task).map(|node| node.memory >> 20).max();
        let mib = largest.unwrap_or(0).min(self.workload.class(task).max_mib);
        // Memory that is asked for per CPU is rounded up.
        let cpus = workflow.task(task).cores.get() as u64;
        ((mib - mib % cpus) << 20).max(workflow.need(task))
    }

    /// The minutes for a job whose limit the user has left open, if anything is known.
    pub fn time_limit(&self, task: TaskId, track: &Track) -> Option<u64> {
        if !self.may_set_limit(task, track) {
            return None;
        }
        let derived = self.kind(task).and_then(|kind| kind.longest_work_seconds).map(|longest| {
            // A brief trial must not cut short a task that is now said to be long.
            let spec = self.workload.input.workflow.task(task);
            let stated = if spec.work_is_assumed { 0.0 } else { spec.work };
            let work = longest.max(self.work(task)).max(stated);
            let speeds = self.workload.candidates(task).map(|node| self.learnt.speed(node));
            let seconds = work / speeds.fold(f64::INFINITY, f64::min);
            let steps = (seconds * TIME_MARGIN / 60.0 + SPARE_MINUTES) / SHORTEST_MINUTES as f64;
            (steps.ceil().min(1e5) as u64).next_power_of_two() * SHORTEST_MINUTES
        });
        let class = self.workload.class(task);
        let mut minutes =
            derived.max(track.timed_out_at.map(|minutes| minutes.max(1) * TIME_GROWTH))?;
        if track.mishaps >= self.retries {
            // The last try has no less time than plain sbatch would give it.
            minutes = minutes.max(class.default_minutes?);
        }
        Some(minutes.min(class.max_minutes.unwrap_or(minutes)))
    }

    fn may_set_limit(&self, task: TaskId, track: &Track) -> bool {
        let request = Request::new(&self.workload.input, &[task], 0);
        let has_own = request.is_ok_and(|request| request.options.get(options::TIME).is_some());
        !(self.has_time_limit || has_own || track.forgoes_limit)
    }

    /// Whether another job could go better than the one that has just ended so.
    pub fn may_retry(&self, task: TaskId, track: &Track, ending: Ending) -> bool {
        let gets_more = match ending {
            Ending::OutOfMemory => {
                self.sets_memory && track.killed_at_mib < Some(self.most_memory(task) >> 20)
            }
            Ending::TimedOut => {
                let next = self.time_limit(task, track);
                self.may_set_limit(task, track)
                    && track.timed_out_at.is_some_and(|had| next.is_none_or(|next| next > had))
            }
            _ => true,
        };
        gets_more && track.mishaps <= self.retries
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::slurm::tracker::Tracker;
    use crate::slurm::workload::tests::workload;

    const TASK: TaskId = TaskId::from_raw_unchecked(0);

    fn with_sizing(fields: &str, check: impl FnOnce(Sizing, Track)) {
        after_request_of(400, fields, check);
    }

    /// The task's kind has run for up to 500 s at speed 1, and 100 MiB are suggested.
    fn after_request_of(mib: i64, fields: &str, check: impl FnOnce(Sizing, Track)) {
        let workload =
            workload(&format!("tasks: [{{id: a, memory: 400Mi, {fields}}}]"), &[]).unwrap();
        let (longest_work_seconds, suggested_memory_bytes) = (Some(500.0), Some(100 << 20));
        let kind = Kind {
            longest_work_seconds,
            suggested_memory_bytes,
            requested_memory_bytes: mib << 20,
            ..Kind::default()
        };
        let learnt = Learnt { kinds: [("flow/a".to_owned(), kind)].into(), ..Learnt::default() };
        let dag = workload.input.workflow.dag();
        let track = Tracker::resume(dag, &dag.per_task(0), &[], |_| false).tracks[TASK].clone();
        check(
            Sizing {
                workload: &workload,
                learnt: &learnt,
                has_time_limit: false,
                sets_memory: true,
                retries: 3,
            },
            track,
        );
    }

    #[test]
    fn a_limit_is_generous_grows_after_a_time_out_and_stays_within_the_partition() {
        with_sizing("", |sizing, track| {
            let after = |timed_out_at| Track { timed_out_at, ..track.clone() };
            let limits = [None, Some(20), Some(40)].map(|it| sizing.time_limit(TASK, &after(it)));
            assert_eq!(limits, [40, 80, 120].map(Some));
            let retries = |minutes| sizing.may_retry(TASK, &after(Some(minutes)), Ending::TimedOut);
            assert!(retries(119) && !retries(120));
        });
        for fields in ["slurm: {timeLimit: 9}", "kind: new"] {
            with_sizing(fields, |sizing, track| assert_eq!(sizing.time_limit(TASK, &track), None));
        }
    }

    #[test]
    fn memory_shrinks_on_request_and_after_a_kill_grows_from_at_least_the_request() {
        with_sizing("", |sizing, track| {
            let after = |killed_at_mib| Track { killed_at_mib, ..track.clone() };
            let mib = |killed, may_shrink| {
                sizing.memory(TASK, &after(killed), 400 << 20, may_shrink) >> 20
            };
            assert_eq!([mib(None, false), mib(None, true), mib(Some(100), true)], [400, 100, 400]);
            assert_eq!([mib(Some(400), true), mib(Some(900), true)], [600, 1000]);
            assert!(!sizing.may_retry(TASK, &after(Some(1000)), Ending::OutOfMemory));
        });
    }

    #[test]
    fn a_grant_that_the_service_has_sized_or_raised_stands() {
        with_sizing("", |sizing, track| {
            let mib = |granted: u64| sizing.memory(TASK, &track, granted << 20, true) >> 20;
            assert_eq!([130, 600].map(mib), [130, 600]);
        });
    }

    #[test]
    fn the_peaks_of_smaller_tasks_shrink_nothing() {
        after_request_of(200, "", |sizing, track| {
            assert_eq!(sizing.memory(TASK, &track, 400 << 20, true), 400 << 20);
        });
    }

    #[test]
    fn a_derived_limit_allows_for_stated_work_and_yields_on_the_last_try() {
        with_sizing("work: 30m", |sizing, track| {
            assert_eq!(sizing.time_limit(TASK, &track), Some(120));
        });
        for (partition, last) in [("main", Some(120)), ("'debug,large'", Some(80)), ("large", None)]
        {
            with_sizing(&format!("slurm: {{partition: {partition}}}"), |sizing, track| {
                let after = |mishaps| Track { mishaps, timed_out_at: Some(20), ..track.clone() };
                assert_eq!([2, 3].map(|it| sizing.time_limit(TASK, &after(it))), [Some(80), last]);
                let retries = |mishaps| sizing.may_retry(TASK, &after(mishaps), Ending::TimedOut);
                assert!(retries(3) && !retries(4));
            });
        }
    }

    #[test]
    fn memory_grows_no_further_than_the_partition_allows() {
        for (partition, most) in [("debug", 500), ("lab", 4000), ("large", 3000)] {
            with_sizing(&format!("slurm: {{partition: {partition}}}"), |sizing, track| {
                let after = |mib| Track { killed_at_mib: Some(mib), ..track.clone() };
                assert_eq!(sizing.memory(TASK, &after(most - 1), 400 << 20, false), most << 20);
                assert!(!sizing.may_retry(TASK, &after(most), Ending::OutOfMemory));
            });
        }
    }

    #[test]
    fn a_job_whose_memory_cannot_grow_is_not_tried_again() {
        with_sizing("", |sizing, track| {
            let killed = Track { killed_at_mib: Some(400), ..track };
            assert!(sizing.may_retry(TASK, &killed, Ending::OutOfMemory));
            let per_gpu = Sizing { sets_memory: false, ..sizing };
            assert!(!per_gpu.may_retry(TASK, &killed, Ending::OutOfMemory));
        });
    }
}
