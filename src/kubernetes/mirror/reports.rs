//! Tells the live state what has become of the pods that hold tasks.

use super::group::{Context, Group};
use super::member::{Member, Sizing, is_own_task};
use crate::kubernetes::claim::Origin;
use crate::kubernetes::object::Uid;
use crate::kubernetes::pod::Stage;
use crate::live::{Amendment, Live, LiveError, Outcome, Pace, Report, Run, TaskState};
use crate::model::{Cores, NamedResources, Task, TaskId};

/// A pod that fails gives up its task. One that succeeds keeps it, so that it is not run again.
pub fn report(group: &mut Group, cx: &mut Context, pods: &[Uid]) -> Result<(), LiveError> {
    let Some(run) = group.latest(cx.live) else { return Ok(()) };
    let (mut reports, mut vacated, mut completed) = (Vec::new(), Vec::new(), Vec::new());
    for uid in pods {
        let member = &group.members[uid];
        let Some(task) = member.task else { continue };
        let stage = member.stage(cx.nodes);
        let news = outcome(&run, task, member, stage);
        reports.extend(news.map(|outcome| describe(&run, task, member, outcome)));
        match stage {
            Stage::Succeeded if news.is_some() => {
                // A second pod of a submitted task does its work too. A Job speaks for itself.
                let stands_in = group.key.origin == Origin::Submitted && member.pod.job.is_none();
                completed
                    .extend(member.claim.task(&run).filter(|&named| stands_in && named != task));
                group.last_success = Some(task);
            }
            Stage::Failed { .. } | Stage::Withdrawn => {
                if news == Some(Outcome::OutOfMemory)
                    && matches!(member.sizing, Sizing::Asked { .. })
                {
                    // Where a retry cannot be told from a first attempt, this gives it its request.
                    let is_numbered = group.key.origin != Origin::Labels;
                    group.unsized_steps.extend((!is_numbered).then(|| member.claim.step.clone()));
                }
                vacated.push(task);
                group.unassign(uid);
            }
            _ => {}
        }
    }
    if !reports.is_empty() {
        cx.live.report_lazily(run.name(), &reports)?;
    }
    vacate(cx.live, &run, &vacated)?;
    completed.into_iter().try_for_each(|task| complete(cx.live, &run, task))
}

/// What the live state has yet to hear about the task.
fn outcome(run: &Run, task: TaskId, member: &Member, stage: Stage) -> Option<Outcome> {
    let state = run.state(task);
    let is_known = state == TaskState::Running && run.occupied_node(task) == Some(&member.pod.node);
    match stage {
        _ if state.is_over() => None,
        Stage::Bound if !is_known => Some(Outcome::Running),
        Stage::Succeeded => Some(Outcome::Succeeded),
        // A task whose node is lost has been taken back already.
        Stage::Failed { .. } if !state.is_in_flight() => None,
        Stage::Failed { out_of_memory: true } => Some(Outcome::OutOfMemory),
        Stage::Failed { out_of_memory: false } => Some(Outcome::Failed),
        Stage::Bound | Stage::Unbound | Stage::Withdrawn => None,
    }
}

fn describe(run: &Run, task: TaskId, member: &Member, outcome: Outcome) -> Report {
    let has_run = matches!(outcome, Outcome::Running | Outcome::Succeeded);
    Report {
        node: Some(member.pod.node.clone()).filter(|node| has_run && !node.is_empty()),
        attempt: Some(run.placement(task).attempt),
        seconds: member.pod.seconds,
        peak_bytes: member.peak.estimate(),
        ..Report::new(&run.task(task).id, outcome)
    }
}

/// Tasks that have lost their pod hold no room while they wait for the next. One that was added
/// for that very pod will have no next, so nothing may wait for it.
fn vacate(live: &Live, run: &Run, tasks: &[TaskId]) -> Result<(), LiveError> {
    let open = tasks.iter().filter(|&&task| !run.state(task).is_over());
    let (own, planned): (Vec<&str>, _) =
        open.map(|&task| &*run.task(task).id).partition(|id| is_own_task(id));
    if !own.is_empty() {
        let skips: Vec<_> = own.into_iter().map(|id| Report::new(id, Outcome::Skipped)).collect();
        live.report_lazily(run.name(), &skips)?;
    }
    if !planned.is_empty() && run.summary().pace == Pace::Requested {
        live.withdraw(run.name(), &planned)?;
    }
    Ok(())
}

/// Ends a task whose work was done by pods with tasks of their own.
pub fn complete(live: &Live, run: &Run, task: TaskId) -> Result<(), LiveError> {
    let planned = run.task(task);
    if run.state(task) == TaskState::Pending {
        // Otherwise it would count as having started on a node that may be full.
        let (memory, cores, named) = (0, Cores::ZERO, NamedResources::default());
        let task = Task { memory, cores, named, kind: None, ..planned.clone() };
        live.amend(run.name(), vec![Amendment { task, may_be_sized: false }])?;
    }
    live.report_lazily(run.name(), &[Report::new(&planned.id, Outcome::Succeeded)]).map(drop)
}

/// Deals with the tasks whose pods vanished while nobody was watching.
pub fn clear_orphans(
    live: &Live,
    run: &Run,
    is_held: impl Fn(TaskId) -> bool,
) -> Result<(), LiveError> {
    let expects_pod = |&task: &TaskId| {
        let is_own = is_own_task(&run.task(task).id);
        !run.state(task).is_over() && !is_held(task) && (is_own || !run.awaits_request(task))
    };
    let orphans: Vec<_> = run.task_ids().filter(expects_pod).collect();
    let running = orphans.iter().filter(|&&task| run.state(task) == TaskState::Running);
    let failure = |&task: &TaskId| Report {
        attempt: Some(run.placement(task).attempt),
        ..Report::new(&run.task(task).id, Outcome::Failed)
    };
    let failures: Vec<_> = running.map(failure).collect();
    if !failures.is_empty() {
        live.report_lazily(run.name(), &failures)?;
    }
    vacate(live, run, &orphans)
}
