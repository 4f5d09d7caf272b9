//! Gives each pod a task: the one that was planned for it if that is free, or else a new one.

use std::collections::{BTreeSet, HashSet};

use super::group::{Context, Group, Intake, is_from_earlier_run};
use super::member::{Member, Sizing, is_own_task};
use super::tasks::{may_be_sized, task_for};
use crate::kubernetes::action::Notice;
use crate::kubernetes::claim::Origin;
use crate::kubernetes::object::Uid;
use crate::kubernetes::pod::Stage;
use crate::live::{Addition, Amendment, LiveError, Outcome, Report, Run, TaskState};
use crate::model::{TaskId, limits};

/// A pod waits so many seconds for its Job to be seen.
pub const JOB_LAG: f64 = 3.0;
/// Where edges only rank an added task, it gets at most this many of each direction.
const EDGES: usize = 16;

enum Choice {
    Existing(TaskId),
    /// A new task, which takes the place in the graph that `model` has.
    New {
        id: String,
        model: Option<TaskId>,
    },
    None,
}

/// What the pods of one batch do to the workflow.
#[derive(Default)]
struct Batch {
    reports: Vec<Report>,
    skipped: BTreeSet<TaskId>,
    addition: Addition,
    /// Each new task's id, and its pod.
    joining: Vec<(String, Uid)>,
    new_ids: HashSet<String>,
}

pub fn assign(group: &mut Group, cx: &mut Context, pods: &[Uid]) -> Result<(), LiveError> {
    let Some(run) = group.latest(cx.live) else { return Ok(()) };
    let mut pods: Vec<_> = pods.iter().filter(|&uid| group.members[uid].task.is_none()).collect();
    // Of several pods that name one task, the one that has come furthest speaks for it.
    pods.sort_by_key(|&uid| {
        let member = &group.members[uid];
        match member.stage(cx.nodes) {
            Stage::Succeeded => (0, member.pod.created_at),
            Stage::Bound | Stage::Unbound => (1, member.pod.created_at),
            Stage::Failed { .. } | Stage::Withdrawn => (2, -member.pod.created_at),
        }
    });
    let mut batch = Batch::default();
    for uid in pods {
        let member = &group.members[uid];
        match choose(group, cx, &run, member, &mut batch) {
            Choice::Existing(task) => {
                if member.is_unbound() && run.state(task) == TaskState::Running {
                    // The pod before it has vanished unseen.
                    let attempt = Some(run.placement(task).attempt);
                    batch.reports.push(Report {
                        attempt,
                        ..Report::new(&run.task(task).id, Outcome::Failed)
                    });
                }
                group.assign(uid, task);
            }
            Choice::New { id, model } => {
                let planned = model.map(|model| run.task(model));
                batch.addition.tasks.push(task_for(
                    group,
                    member,
                    id.clone(),
                    planned,
                    cx.settings,
                ));
                batch.addition.edges.extend(edges(group, &run, &id, model));
                batch.new_ids.insert(id.clone());
                batch.joining.push((id, uid.clone()));
            }
            Choice::None => {}
        }
    }
    let skipped = batch.skipped.iter().filter(|task| !group.holders.contains_key(task));
    batch.reports.extend(skipped.map(|&task| Report::new(&run.task(task).id, Outcome::Skipped)));
    if !batch.joining.is_empty() {
        cx.live.add_tasks_lazily(run.name(), batch.addition)?;
    }
    if !batch.reports.is_empty() {
        cx.live.report_lazily(run.name(), &batch.reports)?;
    }
    let Some(run) = group.latest(cx.live) else { return Ok(()) };
    batch.joining.iter().try_for_each(|(id, uid)| run.find(id).map(|task| group.assign(uid, task)))
}

fn choose(group: &Group, cx: &Context, run: &Run, member: &Member, batch: &mut Batch) -> Choice {
    let (own_id, named) = (member.own_task_id(), member.claim.task(run));
    if let Ok(task) = run.find(&own_id) {
        return Choice::Existing(task);
    }
    // The task of a Job with many pods stands for the whole Job, so no one pod may hold it.
    let is_one_of_many = group.job_of(member).is_some_and(|job| !job.is_single);
    let free = named.filter(|task| {
        !(is_one_of_many || group.holders.contains_key(task) || run.state(*task).is_over())
    });
    let stage = member.stage(cx.nodes);
    if stage.has_ended() {
        let is_news = |&task: &TaskId| match stage {
            Stage::Succeeded => {
                Origin::of(run).is_argo() || !is_from_earlier_run(member.pod.ended_at, run)
            }
            _ => {
                run.state(task) == TaskState::Running
                    && run.occupied_node(task) == Some(&member.pod.node)
            }
        };
        return free.filter(is_news).map_or(Choice::None, Choice::Existing);
    }
    if member.is_unbound() && awaits_owner(group, member, cx.now) {
        return Choice::None;
    }
    let own = |model| Choice::New { id: own_id.clone(), model };
    match (&group.key.origin, named) {
        (Origin::Labels, _) => own(None),
        (Origin::Submitted, Some(task)) if !run.state(task).is_over() => {
            free.map_or_else(|| own(named), Choice::Existing)
        }
        (Origin::Submitted, _) => Choice::None,
        (Origin::Argo { .. }, Some(_)) => {
            let free =
                free.filter(|&task| skip_ancestors(group, cx, run, task, &mut batch.skipped));
            free.map_or_else(|| own(named), Choice::Existing)
        }
        (Origin::Argo { .. }, None) => {
            let is_usable =
                |id: &&String| id.len() <= limits::NAME_BYTES && !batch.new_ids.contains(*id);
            let Some(id) = member.claim.tasks.last().filter(is_usable) else { return own(None) };
            Choice::New { id: id.clone(), model: run.find(&first_item(id)).ok() }
        }
    }
}

/// Whether the Job or the Workflow that has made the pod is about to be known.
pub fn awaits_owner(group: &Group, member: &Member, now: f64) -> bool {
    let lacks_job = member.pod.job.is_some() && group.job_of(member).is_none();
    matches!(group.intake, Intake::Reading { .. })
        || (group.key.origin == Origin::Submitted && lacks_job && now < member.seen_at + JOB_LAG)
}

/// Argo makes a pod only when all before it is over, so an open ancestor without a pod will never
/// run. Returns false, and skips nothing, if one still has a pod: Argo does not wait for that.
fn skip_ancestors(
    group: &Group,
    cx: &Context,
    run: &Run,
    task: TaskId,
    skipped: &mut BTreeSet<TaskId>,
) -> bool {
    let (mut open, mut found) = (vec![task], BTreeSet::new());
    while let Some(task) = open.pop() {
        for parent in run.parents(task).filter(|&parent| !run.state(parent).is_over()) {
            let holder = group.holders.get(&parent).map(|uid| &group.members[uid]);
            if holder.is_some_and(|holder| !holder.stage(cx.nodes).has_ended()) {
                return false;
            }
            if !skipped.contains(&parent) && found.insert(parent) {
                open.push(parent);
            }
        }
    }
    skipped.extend(found);
    true
}

/// `outer(0).fit(0)` for `outer(3).fit(7)`.
fn first_item(id: &str) -> String {
    id.split(['(', ')']).step_by(2).collect::<Vec<_>>().join("(0)")
}

/// The edges of a new task. A pod of Argo with no model, such as a hook, follows the last success.
fn edges(group: &Group, run: &Run, id: &str, model: Option<TaskId>) -> Vec<(String, String, u64)> {
    let name = |task: TaskId| run.task(task).id.clone();
    let is_argo = group.key.origin.is_argo();
    let parents: Vec<_> = match model {
        Some(model) if is_argo => {
            run.parents(model).filter(|&task| run.state(task).is_over()).take(EDGES).collect()
        }
        Some(model) => {
            run.parents(model).filter(|&task| !is_own_task(&run.task(task).id)).collect()
        }
        None => group.last_success.filter(|_| is_argo).into_iter().collect(),
    };
    let may_wait = |task: &TaskId| {
        run.state(*task) == TaskState::Pending && !(is_argo && group.holders.contains_key(task))
    };
    let children =
        model.into_iter().flat_map(|model| run.children(model)).take(EDGES).filter(may_wait);
    let inputs = parents.into_iter().map(|parent| (name(parent), id.to_owned(), 0));
    inputs.chain(children.map(|child| (id.to_owned(), name(child), 0))).collect()
}

/// Makes the tasks that have not started ask for what their pods do.
pub fn amend(group: &mut Group, cx: &mut Context, pods: &[Uid]) -> Result<(), LiveError> {
    let Some(run) = group.latest(cx.live) else { return Ok(()) };
    // Where dagstow only advises, a user's plan is not worth repairing for every pod.
    if cx.settings.advisory && !run.is_placed_late() {
        return Ok(());
    }
    let mut amendments = Vec::new();
    for uid in pods {
        let member = &group.members[uid];
        let is_due = !member.is_amended && !member.stage(cx.nodes).has_ended();
        let Some(held) = member.task.filter(|_| is_due) else { continue };
        let planned = run.task(held);
        let task = task_for(group, member, planned.id.clone(), Some(planned), cx.settings);
        let may_be_sized = may_be_sized(group, member, &task) && !cx.settings.advisory;
        if member.is_unbound() {
            tell_doubts(group, member, cx);
        }
        group.priority = group.priority.max(Some(member.pod.priority));
        if matches!(run.state(held), TaskState::Pending | TaskState::Released) {
            amendments.push(Amendment { task, may_be_sized });
        }
        if let Some(member) = group.members.get_mut(uid) {
            member.is_amended = true;
            member.sizing = if may_be_sized { Sizing::Allowed } else { Sizing::Off };
        }
    }
    if amendments.is_empty() {
        return Ok(());
    }
    // Pods without a priority class leave the priority that a user has submitted.
    if let Some(priority) = group.priority.filter(|&new| new != 0 && new != run.summary().priority)
    {
        cx.live.set_priority(run.name(), priority)?;
    }
    cx.live.amend(run.name(), amendments)
}

fn tell_doubts(group: &Group, member: &Member, cx: &mut Context) {
    let pod = &member.pod;
    for problem in &pod.hints.problems {
        cx.agenda.tell(&pod.id, Notice::BadAnnotation, problem.clone());
    }
    if let Some(why) = &group.unreadable {
        let message =
            format!("it is placed without its Workflow's graph, which cannot be read: {why}");
        cx.agenda.tell(&pod.id, Notice::Fallback, message);
    }
}
