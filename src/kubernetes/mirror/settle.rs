//! One pass over the pods of a workflow that have changed.

use super::group::{Context, Group};
use super::{assign, intake, jobs, reports, waiting};
use crate::kubernetes::object::Uid;
use crate::live::{LiveError, Pace};

/// Fails only if the live state takes no change at all. The group is then looked at anew.
pub fn settle(group: &mut Group, cx: &mut Context) -> Result<(), LiveError> {
    group.catch_up(&cx.live.snapshot(), cx.nodes);
    let result = try_settle(group, cx);
    if result.is_err() {
        group.start_over(cx.nodes);
    }
    match result {
        // The workflow was deleted just now, which the next pass will see.
        Err(LiveError::UnknownWorkflow(_) | LiveError::UnknownTask { .. }) => Ok(()),
        result => result,
    }
}

fn try_settle(group: &mut Group, cx: &mut Context) -> Result<(), LiveError> {
    // 1. Find the workflow, or submit it.
    let pods: Vec<_> = group.stale.iter().cloned().collect();
    let mut trouble = refusal(intake::take_on(group, cx, &pods))?;
    let run = group.catch_up(&cx.live.snapshot(), cx.nodes);
    let pods: Vec<_> = std::mem::take(&mut group.stale).into_iter().collect();
    let (unbound, started): (Vec<Uid>, Vec<Uid>) =
        pods.iter().cloned().partition(|uid| group.members[uid].is_unbound());
    let has_waiting_pod = !unbound.is_empty() && !cx.settings.advisory;
    if let Some(run) = run.filter(|run| has_waiting_pod && run.summary().pace == Pace::Plan) {
        cx.live.request(run.name(), &[])?;
    }

    // 2. Report the pods that hold tasks, which frees the tasks of those that have failed.
    reports::report(group, cx, &started)?;

    // 3. Do the same for pods that had started or ended before they were seen.
    trouble = trouble.or(refusal(join(group, cx, &started))?);
    reports::report(group, cx, &started)?;
    jobs::report(group, cx)?;

    // 4. Give the unbound pods their tasks, and ask for those.
    trouble = trouble.or(refusal(join(group, cx, &unbound))?);
    waiting::request(group, cx, &unbound)?;
    if trouble.is_some() || unbound.iter().any(|uid| group.taskless.contains(uid)) {
        if trouble.is_some() && group.trouble.is_none() {
            tracing::warn!(workflow = group.key.workflow.key(), trouble, "pods cannot be taken on");
        }
        group.trouble = trouble;
    }

    // 5. Tell each why it waits, or wake it.
    waiting::attend(group, cx, &unbound)?;
    tidy(group, cx, pods);
    Ok(())
}

fn join(group: &mut Group, cx: &mut Context, pods: &[Uid]) -> Result<(), LiveError> {
    let assigned = assign::assign(group, cx, pods);
    assign::amend(group, cx, pods).and(assigned)
}

/// Tells a refusal of these pods, which must run all the same, from a failure of the service.
fn refusal(result: Result<(), LiveError>) -> Result<Option<String>, LiveError> {
    use LiveError::{Conflict, Input, Limit, Precondition};
    match result {
        Err(error @ (Input(_) | Limit { .. } | Conflict { .. } | Precondition { .. })) => {
            Ok(Some(error.to_string()))
        }
        result => result.map(|()| None),
    }
}

fn tidy(group: &mut Group, cx: &mut Context, pods: Vec<Uid>) {
    for uid in pods {
        let member = &group.members[&uid];
        cx.nodes.touch(&member.pod.node);
        let is_taskless = member.task.is_none() && !member.stage(cx.nodes).has_ended();
        if member.is_gone {
            group.unassign(&uid);
            group.members.remove(&uid);
        }
        match is_taskless {
            true => group.taskless.insert(uid),
            false => group.taskless.remove(&uid),
        };
    }
    for uid in std::mem::take(&mut group.gone_jobs) {
        group.jobs.remove(&uid);
    }
}
