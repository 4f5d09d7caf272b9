//! Submits the workflows that no user has: those of Argo, and those made from labels.

use std::collections::HashSet;

use super::group::{Context, Group, Intake};
use super::tasks::task_for;
use crate::kubernetes::action::{Action, Reading};
use crate::kubernetes::claim::Origin;
use crate::kubernetes::object::Uid;
use crate::live::{Live, LiveError, Pace, Submission, Target};
use crate::model::{Storage, Workflow};
use crate::planner::{Effort, Options};

/// A Workflow may be read so many seconds before its watch shows it.
const WATCH_LAG: f64 = 30.0;
/// After this many seconds, pods no longer wait for their Workflow to be read.
const READING_TIME: f64 = 20.0;

/// Fetches the group's Workflow, unless that has been done or is of no use.
pub fn start_reading(group: &mut Group, cx: &mut Context) {
    let is_by_hand = group.run.as_ref().is_some_and(|run| Origin::of(run) == Origin::Submitted);
    let is_unread = matches!(group.intake, Intake::Unread);
    if cx.settings.argo && group.key.origin.is_argo() && is_unread && !is_by_hand {
        group.intake = Intake::Reading { since: cx.now };
        cx.agenda.actions.push(Action::Read(group.key.clone()));
    }
}

/// Sees to it that the group has a workflow, if one of the `pods` calls for it.
pub fn take_on(group: &mut Group, cx: &mut Context, pods: &[Uid]) -> Result<(), LiveError> {
    let mut members = pods.iter().map(|uid| &group.members[uid]);
    let Some(first) = members.find(|member| !member.stage(cx.nodes).has_ended()) else {
        return Ok(());
    };
    let (names_dagstow, first) = (first.pod.names_dagstow, first.pod.id.uid.clone());
    if names_dagstow || group.members[&first].pod.is_gated || group.run.is_some() {
        start_reading(group, cx);
    }
    let graph = match &mut group.intake {
        Intake::Reading { since } if cx.now >= *since + READING_TIME => {
            group.unreadable = Some("the API server does not answer".to_owned());
            None
        }
        Intake::Read(reading) if reading.is_labelled || names_dagstow || group.run.is_some() => {
            let Reading { graph, .. } = &**reading;
            group.unreadable = graph.as_ref().err().cloned();
            graph.as_ref().ok().cloned()
        }
        Intake::Read(_) => {
            group.intake = Intake::Ignored;
            return Ok(());
        }
        _ if group.key.origin == Origin::Labels => None,
        _ => return Ok(()),
    };
    if let Intake::Read(reading) = &mut group.intake
        && !reading.traits.kind_prefix.is_empty()
    {
        group.traits = std::mem::take(&mut reading.traits);
    }
    if group.run.is_none() {
        let (workflow, warnings) = match graph {
            Some(graph) => graph,
            None => (lone_task(group, cx, &first)?, group.unreadable.iter().cloned().collect()),
        };
        submit(group, cx.live, workflow, warnings)?;
    }
    group.intake = Intake::Taken;
    Ok(())
}

/// A workflow without a graph begins as the task of its first pod.
fn lone_task(group: &Group, cx: &Context, uid: &str) -> Result<Workflow, LiveError> {
    let member = &group.members[uid];
    let task = task_for(group, member, member.own_task_id(), None, cx.settings);
    let edges: [(&str, &str, u64); 0] = [];
    Ok(Workflow::new(group.key.workflow.key(), Storage::Disk, vec![task], edges)?)
}

fn submit(
    group: &Group,
    live: &Live,
    workflow: Workflow,
    warnings: Vec<String>,
) -> Result<(), LiveError> {
    let name = workflow.name().to_owned();
    // Two Workflows never have one name at once, so the other one is gone.
    if live.snapshot().run(&name).is_ok_and(|run| Origin::of(run).is_argo())
        && group.key.origin.is_argo()
    {
        live.delete(name.as_str().into())?;
    }
    live.submit_lazily(Submission {
        // Its tasks are placed late, so the plan is only advice.
        options: Options { effort: Effort::Fast, ..Options::default() },
        pace: Pace::Requested,
        tenant: group.key.workflow.namespace.as_str().into(),
        // Each pod decides for itself.
        sizes_memory: true,
        owner: group.key.origin.owner(),
        warnings,
        ..Submission::new(workflow)
    })?;
    tracing::info!(workflow = name, unreadable = group.unreadable, "a workflow was taken on");
    Ok(())
}

/// The Argo Workflows that have not ended.
#[derive(Default)]
pub struct Workflows {
    /// Missing until they have been listed.
    running: Option<HashSet<Uid>>,
    just_ended: HashSet<Uid>,
}

impl Workflows {
    pub fn put(&mut self, uid: Uid) {
        self.just_ended.remove(&uid);
        self.running.get_or_insert_default().insert(uid);
    }

    pub fn remove(&mut self, uid: Uid) {
        self.running.iter_mut().for_each(|running| _ = running.remove(&uid));
        self.just_ended.insert(uid);
    }

    pub fn replace(&mut self, uids: Vec<Uid>) {
        self.running = Some(uids.into_iter().collect());
    }

    /// Deletes the workflows of all others.
    pub(super) fn drop_ended(&mut self, live: &Live, now: f64) -> Result<(), LiveError> {
        let Some(running) = &self.running else { return Ok(()) };
        for run in live.snapshot().runs_after("") {
            let Origin::Argo { uid } = Origin::of(run) else { continue };
            let is_missed = !running.contains(&uid) && now > run.submitted_at() + WATCH_LAG;
            if is_missed || self.just_ended.contains(&uid) {
                live.delete(Target { name: run.name(), serial: Some(run.serial()) })?;
                tracing::info!(workflow = run.name(), "an Argo Workflow has ended");
            }
        }
        self.just_ended.clear();
        Ok(())
    }
}
