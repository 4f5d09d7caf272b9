//! The verdict on an unbound pod.

use super::assign::awaits_owner;
use super::group::{Context, Group, Intake};
use super::member::{Member, Sizing};
use crate::kubernetes::claim::Origin;
use crate::kubernetes::verdict::Verdict;
use crate::live::{Phase, Run, TaskState};
use crate::model::TaskId;

/// A pod that dagstow cannot take on is held for so many seconds, in case that passes.
const TROUBLE_TIME: f64 = 10.0;

pub fn verdict(group: &Group, cx: &Context, run: Option<&Run>, member: &Member) -> Verdict {
    match run.zip(member.task) {
        _ if cx.settings.advisory => Verdict::Untouched,
        Some((run, task)) => of_holder(cx, run, task, member),
        None => of_taskless(group, cx, run, member),
    }
}

pub fn is_overdue(cx: &Context, member: &Member) -> bool {
    member.wait.queued_at.is_some_and(|since| cx.now >= since + cx.settings.max_wait)
}

/// The bytes that sizing grants the pod, while it still requests more.
pub fn due_size(run: &Run, task: TaskId, member: &Member) -> Option<u64> {
    let is_open = member.sizing != Sizing::Off && run.state(task) == TaskState::Released;
    let granted = is_open.then(|| run.placement(task).memory)?;
    (i128::from(granted) < member.pod.requests.memory).then_some(granted)
}

fn of_holder(cx: &Context, run: &Run, task: TaskId, member: &Member) -> Verdict {
    if let Some(node) = run.occupied_node(task) {
        return match due_size(run, task, member) {
            Some(_) => Verdict::Undecided("its memory request is being lowered".to_owned()),
            None => Verdict::On(node.into()),
        };
    }
    let why = hindrance(run, task);
    if run.state(task).is_over() || !run.has_inputs(task) {
        return Verdict::Held(why);
    }
    let has_no_plan =
        !run.is_placed_late() && (run.phase() == Phase::Waiting || run.fits_no_node(task));
    let why = match run.was_put_back(task) {
        true => {
            format!("task {:?} waits: none of the offered nodes can take it", run.task(task).id)
        }
        false => why,
    };
    match is_overdue(cx, member) {
        true if has_no_plan => Verdict::Fallback(why),
        true => Verdict::Queued(format!("{why}; it has waited for longer than --max-wait")),
        false => Verdict::Queued(why),
    }
}

fn of_taskless(group: &Group, cx: &Context, run: Option<&Run>, member: &Member) -> Verdict {
    let key = group.key.workflow.key();
    if awaits_owner(group, member, cx.now) {
        return Verdict::Undecided(format!("workflow {key:?} is being read"));
    }
    if group.key.origin == Origin::Submitted {
        let Some(run) = run else {
            return Verdict::Held(format!("workflow {key:?} has not been submitted"));
        };
        let Some(task) = member.claim.task(run) else {
            let id = member.claim.tasks.concat();
            return Verdict::Held(format!("workflow {:?} has no task {id:?}", run.name()));
        };
        // Even a pod that cannot be counted keeps its turn.
        if run.state(task).is_over() || !run.has_inputs(task) {
            return Verdict::Held(hindrance(run, task));
        }
    }
    let why = match (&group.trouble, &group.intake) {
        (Some(trouble), _) => format!("workflow {key:?} cannot take the pod on: {trouble}"),
        (None, Intake::Ended) => format!("workflow {key:?} has ended"),
        (None, Intake::Unread | Intake::Ignored) if group.key.origin.is_argo() && run.is_none() => {
            return Verdict::Untouched;
        }
        (None, _) => return Verdict::Undecided(format!("workflow {key:?} is being taken on")),
    };
    if cx.now < member.seen_at + TROUBLE_TIME { Verdict::Held(why) } else { Verdict::Fallback(why) }
}

fn hindrance(run: &Run, task: TaskId) -> String {
    let id = &run.task(task).id;
    let why = run.answer(id).ok().and_then(|answer| answer.hindrance);
    format!("task {id:?} waits: {}", why.unwrap_or_default())
}
