//! Compares the pods of a workflow with the states of its tasks.

use std::collections::{BTreeMap, HashMap, HashSet};

use super::Uid;
use crate::kubernetes::pod::{Pod, Stage};
use crate::live::{Outcome, Report, Run, TaskState};
use crate::model::{Resources, TaskId};

/// Seconds by which the clocks of a node and of dagstow may differ.
const CLOCK_SKEW: f64 = 5.0;

#[derive(Default)]
pub struct Findings {
    pub reports: Vec<Report>,
    /// Tasks whose pod waits, and which have yet to be asked for.
    pub wanted: Vec<String>,
    /// Unbound pods that may start, each with its node if it has one.
    pub startable: Vec<(Uid, String)>,
    /// For the bound pod of each running task, what is held for it.
    pub covered: HashMap<Uid, Resources>,
}

impl Findings {
    pub fn of<'a>(
        pods: impl Iterator<Item = &'a Pod>,
        run: Option<&Run>,
        just_failed: &HashSet<Uid>,
        advisory: bool,
    ) -> Self {
        let (mut findings, mut by_task) = (Self::default(), BTreeMap::<_, Vec<_>>::new());
        for (pod, claim) in pods.filter_map(|pod| Some((pod, pod.claim.as_ref()?))) {
            let task =
                run.filter(|run| !is_from_earlier_run(pod, run)).and_then(|run| claim.task(run));
            let is_over = run.zip(task).is_some_and(|(run, task)| run.state(task).is_over());
            let is_left_alone = advisory || (claim.by_argo && (is_over || task.is_none()));
            // Only a pod that may have been held needs waking.
            if pod.stage == Stage::Unbound
                && is_left_alone
                && (pod.is_gated || (run.is_some() && !advisory))
            {
                findings.startable.push((pod.uid.clone(), String::new()));
            }
            if let Some(task) = task.filter(|_| !is_over) {
                by_task.entry(task).or_default().push(pod);
            }
        }
        let Some(run) = run else { return findings };
        for (&task, pods) in &by_task {
            findings.compare(run, task, pods, just_failed, advisory);
        }
        findings.skip_ancestors(run, &by_task);
        let is_orphan =
            |task: &TaskId| run.state(*task) == TaskState::Running && !by_task.contains_key(task);
        let orphans = run.workflow().dag().tasks().filter(is_orphan);
        findings.reports.extend(orphans.map(|task| report(run, task, Outcome::Failed, None)));
        findings
    }

    fn compare(
        &mut self,
        run: &Run,
        task: TaskId,
        pods: &[&Pod],
        just_failed: &HashSet<Uid>,
        advisory: bool,
    ) {
        let rank = |pod: &&&Pod| {
            (
                !pod.has_failed(),
                pod.stage == Stage::Succeeded,
                pod.stage == Stage::Bound,
                pod.created_at,
            )
        };
        let Some(current) = pods.iter().max_by_key(rank) else { return };
        let (state, now) = (run.state(task), run.placement(task));
        if current.stage == Stage::Succeeded {
            return self.reports.push(report(run, task, Outcome::Succeeded, Some(current)));
        }
        // Each failure that was reported has raised the attempt, so none is reported twice.
        let failed = pods.iter().filter(|pod| pod.has_failed());
        let is_unreported = failed.clone().count() >= now.attempt as usize
            || (state.is_in_flight()
                && failed.clone().any(|pod| {
                    just_failed.contains(&pod.uid) && now.node.as_deref() == Some(&pod.node)
                }));
        let has_ended =
            is_unreported || (state == TaskState::Running && current.stage != Stage::Bound);
        if has_ended {
            let outcome = match failed.max_by_key(|pod| pod.created_at).map(|pod| pod.stage) {
                Some(Stage::Failed { out_of_memory: true }) => Outcome::OutOfMemory,
                _ => Outcome::Failed,
            };
            self.reports.push(report(run, task, outcome, None));
        }
        match current.stage {
            Stage::Bound => {
                self.covered.insert(current.uid.clone(), run.demand(task));
                if has_ended
                    || state != TaskState::Running
                    || now.node.as_deref() != Some(&current.node)
                {
                    let attempt = Some(now.attempt + u32::from(has_ended));
                    self.reports.push(Report {
                        attempt,
                        ..report(run, task, Outcome::Running, Some(current))
                    });
                }
            }
            Stage::Unbound if advisory => {}
            Stage::Unbound if state == TaskState::Released && !has_ended => {
                self.startable.push((
                    current.uid.clone(),
                    now.node.as_deref().unwrap_or_default().to_owned(),
                ));
            }
            // kube-scheduler asks again by itself, but never sees a gated pod.
            Stage::Unbound if run.was_put_back(task) && !current.is_gated => {}
            Stage::Unbound if has_ended || run.awaits_request(task) => self.wanted.push(now.task),
            _ => {}
        }
    }

    /// Argo makes a pod only when all before it is over, so an ancestor without one was skipped.
    /// One that still runs is a daemon, and from here on counts like any foreign pod.
    fn skip_ancestors(&mut self, run: &Run, by_task: &BTreeMap<TaskId, Vec<&Pod>>) {
        let is_by_argo = |pods: &[&Pod]| {
            pods.iter().any(|pod| pod.claim.as_ref().is_some_and(|claim| claim.by_argo))
        };
        let mut open: Vec<_> =
            by_task.iter().filter(|(_, pods)| is_by_argo(pods)).map(|(&task, _)| task).collect();
        let has_run = |task| {
            by_task
                .get(&task)
                .into_iter()
                .flatten()
                .any(|pod| matches!(pod.stage, Stage::Bound | Stage::Succeeded))
        };
        let mut seen = HashSet::new();
        while let Some(task) = open.pop() {
            for parent in run.workflow().dag().parents(task).iter().map(|link| link.task) {
                if !run.state(parent).is_over() && seen.insert(parent) {
                    let outcome =
                        if has_run(parent) { Outcome::Succeeded } else { Outcome::Skipped };
                    self.reports
                        .push(Report { attempt: None, ..report(run, parent, outcome, None) });
                    open.push(parent);
                }
            }
        }
    }
}

/// A name can be submitted again while the pods of its last run are still there.
fn is_from_earlier_run(pod: &Pod, run: &Run) -> bool {
    let is_by_argo = pod.claim.as_ref().is_some_and(|claim| claim.by_argo);
    !is_by_argo && pod.ended_at.is_some_and(|at| at as f64 + CLOCK_SKEW < run.submitted_at())
}

fn report(run: &Run, task: TaskId, outcome: Outcome, pod: Option<&Pod>) -> Report {
    let now = run.placement(task);
    let node = pod.map(|pod| pod.node.clone()).filter(|node| !node.is_empty());
    Report { node, attempt: Some(now.attempt), ..Report::new(now.task, outcome) }
}
