//! Which tasks get jobs next, and what one call of `sbatch` looks like.

use std::collections::{BTreeSet, HashSet};

use super::folder::Folder;
use super::given::{Given, MemoryForm};
use super::queue::{JobId, Slot, Tag};
use super::tracker::{Stage, Tracker};
use super::workload::Workload;
use crate::formats::slurm::job::{self, Request};
use crate::model::TaskId;

/// A task with more unfinished parents waits for some to end, since an argument cannot be of any length.
const MOST_DEPENDENCIES: usize = 2000;

/// The tasks that get jobs now, so that at most `window` are live. `order` has all, parents first.
///
/// Ready tasks come first, and then their descendants, generation by generation. If not all fit,
/// descendants get half of the window only, or they could keep out tasks that become ready later.
pub fn select(tracker: &Tracker, order: &[TaskId], window: usize) -> Vec<TaskId> {
    let tracks = &tracker.tracks;
    let mut waiting: Vec<_> =
        order.iter().copied().filter(|&it| tracks[it].stage == Stage::Waiting).collect();
    let mut room = window.saturating_sub(tracker.queued().count());
    let blocked = tracker.queued().filter(|&(task, _)| !tracker.is_ready(task)).count();
    let mut room_ahead =
        if waiting.len() <= room { room } else { (window / 2).saturating_sub(blocked) };
    waiting.retain(|&task| !tracks[task].has_stray);

    let mut chosen: HashSet<_> = waiting
        .iter()
        .filter(|&&it| tracker.is_ready(it))
        .take(room)
        .map(|&it| tracks[it].slot)
        .collect();
    room -= chosen.len();
    loop {
        let can_follow = |&&task: &&TaskId| {
            let mut open = tracker.parents(task).filter(|parent| parent.stage != Stage::Done);
            !chosen.contains(&tracks[task].slot)
                && open
                    .clone()
                    .all(|parent| parent.job().is_some() || chosen.contains(&parent.slot))
                && open.nth(MOST_DEPENDENCIES).is_none()
        };
        let next: Vec<_> = waiting.iter().filter(can_follow).take(room.min(room_ahead)).collect();
        if next.is_empty() {
            break;
        }
        (room, room_ahead) = (room - next.len(), room_ahead - next.len());
        chosen.extend(next.into_iter().map(|&task| tracks[task].slot));
    }
    waiting.retain(|&task| chosen.contains(&tracks[task].slot));
    waiting
}

/// All that tasks must agree in to share an array.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Shape<'a> {
    pub request: Request,
    pub placement: &'a [String],
    pub kind: Option<&'a str>,
    pub limit_minutes: Option<u64>,
    pub pin: Option<&'a str>,
    /// The parents that have not succeeded yet.
    pub after: BTreeSet<TaskId>,
    pub attempt: u32,
    /// The slot that index 0 stands for. A task that must have a job of its own has its own slot.
    pub base: Slot,
}

/// One job, or one array.
pub struct Batch<'a> {
    pub shape: Shape<'a>,
    pub tasks: Vec<(TaskId, Slot)>,
}

impl Batch<'_> {
    fn is_array(&self) -> bool {
        self.tasks.len() > 1
    }

    /// The id that the task of `slot` has, if sbatch has answered with `number`.
    pub fn job_id(&self, number: u64, slot: Slot) -> JobId {
        JobId { number, index: self.is_array().then(|| slot - self.shape.base) }
    }

    /// Of options that are given twice the last counts, so those that the runner depends on are last.
    pub fn options(
        &self,
        workload: &Workload,
        given: &Given,
        run: &str,
        folder: &Folder,
        after: &[JobId],
    ) -> Vec<String> {
        let Shape { request, placement, limit_minutes, pin, attempt, base, .. } = &self.shape;
        let ((first, slot), mib, cpus) = (self.tasks[0], request.share.mib, request.share.cpus);
        let spec = workload.input.workflow.task(first);
        let specs = self.tasks.iter().map(|&(task, _)| workload.input.workflow.task(task));
        let (name, slot) = match self.is_array() {
            true => (job::array_name(spec, specs), *base),
            false => (job::name(&spec.id), slot),
        };
        let indices = self.tasks.iter().map(|(_, slot)| (slot - base).to_string());
        let parents: String = after.iter().map(|job| format!(":{job}")).collect();
        let own = [
            Some(format!("--job-name={name}")),
            Some(format!("--cpus-per-task={cpus}")),
            match given.memory {
                MemoryForm::PerNode => Some(format!("--mem={mib}M")),
                MemoryForm::PerCpu { least_mib } => {
                    Some(format!("--mem-per-cpu={}M", mib.div_ceil(cpus).max(least_mib)))
                }
                MemoryForm::PerGpu => None,
            },
            limit_minutes.map(|minutes| format!("--time={minutes}")),
            pin.map(|node| format!("--nodelist={node}")),
            self.is_array().then(|| format!("--array={}", indices.collect::<Vec<_>>().join(","))),
            (!after.is_empty()).then(|| format!("--dependency=afterok{parents}")),
            Some(format!("--comment={}", Tag { run: run.to_owned(), slot, attempt: *attempt })),
        ];
        // The runner decides about another try, and no job may wait for good if the runner is gone.
        let fixed =
            ["--nodes=1", "--ntasks=1", "--parsable", "--no-requeue", "--kill-on-invalid-dep=yes"];
        let users = given.rest.0.iter().chain(&request.options.0).chain(*placement).cloned();
        let all = [folder.output_option(self.is_array())].into_iter().chain(users);
        let all = all.chain(request.resource_options()).chain(own.into_iter().flatten());
        all.chain(fixed.map(str::to_owned)).collect()
    }

    pub fn script(&self, workload: &Workload, folder: &Folder) -> String {
        let line = |&(task, slot): &(TaskId, Slot)| {
            format!("dagstow_slot={slot}; {}", job::commands(&workload.input, &[task]))
        };
        let body = match self.is_array() {
            false => line(&self.tasks[0]),
            true => {
                let arm = |entry: &(_, Slot)| {
                    format!("{}) {} ;;\n", entry.1 - self.shape.base, line(entry))
                };
                format!(
                    "case $SLURM_ARRAY_TASK_ID in\n{}esac",
                    self.tasks.iter().map(arm).collect::<String>()
                )
            }
        };
        format!("{}{body}\n{}", job::HEADER, folder.epilogue(self.is_array()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::formats::testing::workflow;
    use crate::slurm::queue::Job;

    /// Task 0 has the children 1 to 4, and 5 has the child 6.
    fn selected(jobs: &[(&str, Slot)], window: usize) -> Vec<usize> {
        let edges = ["01", "02", "03", "04", "56"]
            .map(|it| format!("{{from: t{}, to: t{}}}", &it[..1], &it[1..]));
        let tasks: Vec<_> = (0..7).map(|at| format!("{{id: t{at}}}")).collect();
        let input =
            workflow(&format!("tasks: [{}]\nedges: [{}]", tasks.join(","), edges.join(",")))
                .unwrap();
        let jobs: Vec<_> =
            jobs.iter().map(|&(state, slot)| Job::example(slot.into(), state, slot, 1)).collect();
        let dag = input.workflow.dag();
        let tracker = Tracker::resume(dag, &(0..7).collect(), &Vec::from_iter(&jobs), |_| false);
        select(&tracker, &Vec::from_iter(dag.tasks()), window)
            .iter()
            .map(|task| task.index())
            .collect()
    }

    #[test]
    fn all_is_submitted_at_once_if_it_fits() {
        assert_eq!(selected(&[], 7), [0, 1, 2, 3, 4, 5, 6]);
    }

    #[test]
    fn jobs_that_wait_for_their_parents_leave_room_for_those_that_are_ready() {
        assert_eq!(selected(&[], 1), [0]);
        assert_eq!(selected(&[], 6), [0, 1, 2, 3, 5]);
        assert_eq!(
            selected(&[("RUNNING", 0), ("PENDING", 1), ("PENDING", 2), ("COMPLETED", 5)], 4),
            [6]
        );
    }
}
