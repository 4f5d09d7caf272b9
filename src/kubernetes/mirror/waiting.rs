//! Looks after unbound pods: asks for their tasks, says why they wait, and wakes them.

use super::group::{Context, Group};
use super::judge::{self, due_size, is_overdue};
use super::member::{Member, Sizing, Standing};
use crate::kubernetes::action::{Action, Notice};
use crate::kubernetes::claim::Origin;
use crate::kubernetes::object::Uid;
use crate::kubernetes::verdict::{UNSEEN, Verdict};
use crate::live::{LiveError, Run, Shortcut, TaskState};
use crate::model::{DisplayBytes, TaskId};

/// All in seconds. A pod that stays unbound is woken ever more rarely.
const FIRST_PAUSE: f64 = 1.0;
const LONGEST_PAUSE: f64 = 60.0;
/// A release is taken back if kube-scheduler is idle, and has not come for it in this time: its own
/// filters pass no node, so it never will. A busy kube-scheduler gets the [`LONGEST_PAUSE`].
const UNUSED_RELEASE: f64 = 5.0;
const RESIZE_TIME: f64 = 10.0;
/// The most holds of one pod that are Events.
const HOLD_EVENTS: u32 = 5;

/// Asks for the tasks of the pods. One that has preempted others gets the room that they leave.
pub fn request(group: &mut Group, cx: &mut Context, pods: &[Uid]) -> Result<(), LiveError> {
    let Some(run) = group.latest(cx.live).filter(|_| !cx.settings.advisory) else { return Ok(()) };
    let mut wanted = Vec::new();
    for uid in pods {
        let Some(Member { task: Some(task), pod, wait, .. }) = group.members.get_mut(uid) else {
            continue;
        };
        let (task, is_first) = (*task, !std::mem::replace(&mut wait.has_asked, true));
        let id = run.task(task).id.as_str();
        if let Some(node) =
            pod.nominated_node.as_ref().filter(|_| run.state(task) == TaskState::Pending)
        {
            wait.has_preempted =
                cx.live.release_out_of_turn(run.name(), id, Shortcut::Preempted(node))?;
        }
        // After a release was taken back, kube-scheduler asks again, but never for a gated pod.
        if run.awaits_request(task) && (is_first || pod.is_gated || !run.was_put_back(task)) {
            wanted.push(id);
        }
    }
    if wanted.is_empty() { Ok(()) } else { cx.live.request(run.name(), &wanted) }
}

pub fn attend(group: &mut Group, cx: &mut Context, pods: &[Uid]) -> Result<(), LiveError> {
    let (run, mut unused) = (group.latest(cx.live), Vec::new());
    for uid in pods {
        note_verdict(group, cx, run.as_deref(), uid);
        let Some(member) = group.members.get_mut(uid) else { continue };
        let held = run.as_deref().zip(member.task);
        wake(cx, held, member);
        let Some((run, task)) = held else {
            // Time alone changes the verdict on a pod that waits for its owner, or is in trouble.
            let standing = member.wait.standing.as_ref().map(|standing| &standing.verdict);
            let is_passing = matches!(standing, Some(Verdict::Undecided(_)))
                || (matches!(standing, Some(Verdict::Held(_)))
                    && group.key.origin != Origin::Submitted)
                || group.trouble.is_some();
            if is_passing {
                cx.agenda.remind(&member.pod.id, cx.now.floor() + FIRST_PAUSE);
            }
            continue;
        };
        if has_unused_release(cx, member) {
            unused.push(run.task(task).id.as_str());
        }
        if let Some(Err(why)) = due_size(run, task, member).map(|bytes| resize(cx, member, bytes)) {
            give_up_sizing(group, cx, uid, why);
        }
    }
    run.as_ref()
        .filter(|_| !unused.is_empty())
        .map_or(Ok(()), |run| cx.live.withdraw(run.name(), &unused))
}

/// Brings the pod's standing up to date. Each new hold and each fallback is an Event.
pub fn note_verdict(group: &mut Group, cx: &mut Context, run: Option<&Run>, uid: &str) -> Verdict {
    let verdict = judge::verdict(group, cx, run, &group.members[uid]);
    let Some(Member { pod, wait, .. }) = group.members.get_mut(uid) else { return verdict };
    if wait.standing.as_ref().is_some_and(|standing| standing.verdict == verdict) {
        return verdict;
    }
    match &verdict {
        Verdict::Fallback(why) => {
            cx.agenda.tell(
                &pod.id,
                Notice::Fallback,
                format!("it is left to kube-scheduler: {why}"),
            );
        }
        Verdict::Queued(why) | Verdict::Held(why) if wait.events < HOLD_EVENTS => {
            wait.events += 1;
            cx.agenda.tell(&pod.id, Notice::Held, why.clone());
        }
        _ => {}
    }
    if matches!(verdict, Verdict::Queued(_)) && wait.queued_at.is_none() {
        wait.queued_at = Some(cx.now);
        cx.agenda.remind(&pod.id, cx.now + cx.settings.max_wait);
    }
    let (since, woken_at) = (cx.now, cx.now);
    wait.standing =
        Some(Standing { verdict: verdict.clone(), since, wakes: 0, woken_at, is_passed: false });
    verdict
}

fn wake(cx: &mut Context, held: Option<(&Run, TaskId)>, member: &mut Member) {
    let (is_overdue, Member { pod, wait, .. }) = (is_overdue(cx, member), member);
    let Some(standing) = &mut wait.standing else { return };
    let is = |test: fn(&Run, TaskId) -> bool| held.is_some_and(|(run, task)| test(run, task));
    // A lifted gate makes a pod that finds no room Unschedulable, which autoscalers react to.
    let may_get_room = is_overdue || pod.priority > 0 || (pod.is_gated && is(Run::fits_no_node));
    let shows_no_reason = pod.refusal.as_ref().is_some_and(|refusal| refusal.contains(UNSEEN));
    let (is_wanted, repeats) = match &standing.verdict {
        Verdict::Untouched | Verdict::Fallback(_) => (pod.is_gated || pod.was_held(), true),
        Verdict::On(_) => (!standing.is_passed || pod.was_held(), true),
        Verdict::Queued(_) if is(Run::was_put_back) => (true, true),
        Verdict::Queued(_) => {
            let is_stopped = pod.is_gated || pod.refusal.is_some();
            (shows_no_reason || (may_get_room && is_stopped), pod.is_gated)
        }
        Verdict::Held(_) => (shows_no_reason, false),
        Verdict::Undecided(_) => (false, false),
    };
    if !is_wanted || (standing.wakes > 0 && !repeats) {
        return;
    }
    // kube-scheduler is about to try a new pod anyway, and is binding one that was passed.
    let is_parked = (pod.is_gated || pod.refusal.is_some()) && !standing.is_passed;
    let pause = |wakes: u32| match wakes {
        0 if is_parked => 0.0,
        _ => LONGEST_PAUSE.min(FIRST_PAUSE * f64::from(wakes.saturating_sub(1)).exp2()),
    };
    if cx.now >= standing.woken_at + pause(standing.wakes) {
        let node = if let Verdict::On(node) = &standing.verdict {
            node.to_string()
        } else {
            String::new()
        };
        cx.agenda.actions.push(Action::Wake { pod: pod.id.clone(), node, is_gated: pod.is_gated });
        (standing.wakes, standing.woken_at) = (standing.wakes + 1, cx.now);
    }
    cx.agenda.remind(&pod.id, standing.woken_at + pause(standing.wakes));
}

fn has_unused_release(cx: &mut Context, Member { pod, wait, .. }: &Member) -> bool {
    let is_open =
        |standing: &&Standing| matches!(standing.verdict, Verdict::On(_)) && !standing.is_passed;
    let is_excused = pod.is_gated || wait.has_preempted;
    let Some(standing) = wait.standing.as_ref().filter(|standing| is_open(standing) && !is_excused)
    else {
        return false;
    };
    let due = (standing.since + UNUSED_RELEASE).max(cx.asked_at + FIRST_PAUSE);
    let due = due.min(standing.since + LONGEST_PAUSE);
    if cx.now < due {
        cx.agenda.remind(&pod.id, due);
    }
    cx.now >= due
}

/// Has the pod request `bytes` in all, by taking the difference from its main container.
fn resize(cx: &mut Context, member: &mut Member, bytes: u64) -> Result<(), &'static str> {
    if let Sizing::Asked { bytes: asked, at } = member.sizing
        && asked == bytes
    {
        return if cx.now < at + RESIZE_TIME { Ok(()) } else { Err("its request has not changed") };
    }
    let pod = &member.pod;
    let saving = pod.requests.memory as u64 - bytes;
    let main = pod.main_container.clone().filter(|&(_, requested)| requested > saving);
    let (container, requested) = main.ok_or("its other containers need all that it would get")?;
    let message = format!(
        "container {container:?} gets {} instead of {}, from the peaks of earlier pods",
        DisplayBytes(requested - saving),
        DisplayBytes(requested),
    );
    cx.agenda.actions.push(Action::Resize {
        pod: pod.id.clone(),
        container,
        bytes: requested - saving,
    });
    cx.agenda.tell(&pod.id, Notice::Sized, message);
    cx.agenda.remind(&pod.id, cx.now + RESIZE_TIME);
    member.sizing = Sizing::Asked { bytes, at: cx.now };
    Ok(())
}

/// The pod and its like keep their requests, and its task is amended to say so.
pub fn give_up_sizing(group: &mut Group, cx: &mut Context, uid: &str, why: &str) {
    let Some(member) = group.members.get_mut(uid) else { return };
    cx.agenda.tell(&member.pod.id, Notice::Fallback, format!("it keeps its memory request: {why}"));
    cx.agenda.remind(&member.pod.id, cx.now);
    group.unsized_steps.insert(member.claim.step.clone());
    member.is_amended = false;
}
