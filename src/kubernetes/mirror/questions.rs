//! Answers kube-scheduler, and learns from the nodes that it offers.
//!
//! Those have passed its own filters, which know of volumes, ports and the affinities between pods.

use super::group::{Context, Group};
use super::intake::start_reading;
use super::judge::is_overdue;
use super::waiting::note_verdict;
use crate::kubernetes::action::Notice;
use crate::kubernetes::verdict::{Topic, Verdict};
use crate::live::{LiveError, Run, Shortcut};
use crate::model::TaskId;

/// Seconds by which kube-scheduler may see a change on a node later than dagstow does.
const SCHEDULER_LAG: f64 = 0.8;
/// A call to preempt within so many seconds of a filter belongs to the same attempt.
const SAME_ATTEMPT: f64 = 0.5;

pub fn answer(
    group: &mut Group,
    cx: &mut Context,
    uid: &str,
    topic: &Topic,
) -> Result<Verdict, LiveError> {
    start_reading(group, cx);
    let Topic::Filter(offered) = topic else {
        let had_nodes =
            group.members[uid].wait.refused_at.is_some_and(|at| cx.now < at + SAME_ATTEMPT);
        return Ok(match current(group, cx, uid) {
            // The default scheduler would have used one of them, and evicted nobody.
            _ if had_nodes => Verdict::Held("it has nodes without preemption".to_owned()),
            verdict => verdict,
        });
    };
    let offered: Vec<_> = offered.iter().map(String::as_str).collect();
    let verdict = match group.latest(cx.live).zip(group.members[uid].task) {
        Some((run, task)) => place(group, cx, uid, (&run, task), &offered)?,
        None => current(group, cx, uid),
    };
    let is_passed = offered.iter().any(|node| verdict.passes(node));
    if let Some(member) = group.members.get_mut(uid) {
        member.wait.refused_at = (!is_passed).then_some(cx.now);
        member.wait.standing.iter_mut().for_each(|standing| standing.is_passed = is_passed);
    }
    Ok(verdict)
}

fn current(group: &mut Group, cx: &mut Context, uid: &str) -> Verdict {
    let run = group.latest(cx.live);
    note_verdict(group, cx, run.as_deref(), uid)
}

fn place(
    group: &mut Group,
    cx: &mut Context,
    uid: &str,
    (run, task): (&Run, TaskId),
    offered: &[&str],
) -> Result<Verdict, LiveError> {
    let (name, id) = (run.name(), run.task(task).id.as_str());
    if run.awaits_request(task) {
        cx.live.request(name, &[id])?;
    }
    let verdict = current(group, cx, uid);
    let member = &group.members[uid];
    match &verdict {
        Verdict::Queued(_) if is_overdue(cx, member) => {
            // Room that lies idle for this long is kept for a task that may never get the rest.
            let quiet_time =
                if run.fits_no_node(task) { SCHEDULER_LAG } else { cx.settings.max_wait };
            let is_quiet = |node: &&str| cx.nodes.seconds_unchanged(node, cx.now) >= quiet_time;
            let quiet: Vec<_> = offered.iter().copied().filter(is_quiet).collect();
            if !quiet.is_empty()
                && cx.live.release_out_of_turn(name, id, Shortcut::FreeRoom(&quiet))?
            {
                let message =
                    "it has waited for longer than --max-wait, and takes the room that is free";
                cx.agenda.tell(&member.pod.id, Notice::Fallback, message.to_owned());
            }
        }
        Verdict::On(node) if offered.contains(&&**node) => {
            let is_early =
                member.wait.has_preempted && !cx.nodes.has_memory(node, run.demand(task).memory);
            let why = || format!("task {id:?} waits: other pods still use node {node:?}");
            return Ok(if is_early { Verdict::Held(why()) } else { verdict.clone() });
        }
        Verdict::On(node) => {
            let is_fresh = member
                .wait
                .standing
                .as_ref()
                .is_some_and(|standing| cx.now < standing.since + SCHEDULER_LAG);
            let may_lag = is_fresh && cx.nodes.seconds_unchanged(node, cx.now) < SCHEDULER_LAG;
            if may_lag || member.pod.nominated_node.as_deref() == Some(node) {
                return Ok(Verdict::Held(format!(
                    "task {id:?} waits: its node {node:?} is not offered yet"
                )));
            }
            cx.live.offer(name, id, offered)?;
        }
        _ => return Ok(verdict),
    }
    Ok(current(group, cx, uid))
}
