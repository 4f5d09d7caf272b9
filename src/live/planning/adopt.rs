//! Takes a job's result back into a state that may have moved on.

use std::collections::BTreeMap;

use super::advice::Adviser;
use super::job::Job;
use super::proposal::{Proposal, Step};
use super::residual::LeftOut;
use crate::live::cache::{Cache, is_protected};
use crate::live::safety::{banker, followers};
use crate::live::state::{Cause, Move, Name, Row, Run, TaskState};
use crate::model::{Resources, TaskId};
use crate::planner::PlanError;

/// A result is used even if tasks have started or ended since, so that planning never starves.
/// Whatever called for planning meanwhile is still owed it afterwards.
pub fn commit(cache: &mut Cache, job: &Job, result: Result<Proposal, PlanError>, now: f64) {
    let (serial, seen) = (job.run.serial, &job.run.head.agenda);
    if !cache.state.runs.contains_key(&serial) {
        return;
    }
    match &result {
        Err(PlanError::Cancelled) => {
            return job.review.iter().for_each(|review| cache.request_review(serial, review));
        }
        Err(PlanError::Unsound(violation)) => {
            tracing::error!(workflow = job.run.name(), %violation, "the verifier rejected a plan");
            cache.counters.unsound_plans += 1;
        }
        _ => {}
    }
    let mut reasons = seen.reasons.clone();
    reasons.extend(job.review.as_ref().map(|review| review.reason.to_string()));
    let reason = reasons.join("; ");
    if cache.repairs.contains(&serial) {
        let agenda = &mut cache.run_mut(serial).head.agenda;
        agenda.answered = seen.asked;
        if agenda.asked == seen.asked {
            (agenda.broken, agenda.reasons) = (false, Vec::new());
            cache.repairs.remove(&serial);
        }
    }
    if cache.run(serial).head.finished_at.is_some() {
        return;
    }
    let progress = cache.progress(serial);
    (progress.planned_at, progress.drift, progress.may_resume) = (now, 0.0, false);
    match result {
        Ok(proposal) if seen.broken || keeps_protection(cache, job, &proposal) => {
            adopt(cache, job, proposal, reason, now);
        }
        Err(_) if cache.run(serial).is_placed_late() => {
            fall_back_on_advice(cache, job, reason, now)
        }
        Err(error) if seen.broken || job.run.head.waiting.is_some() => {
            suspend(cache, job, &error, &reason, now);
        }
        // The plan in hand is still good, or a newer job will tell.
        _ => {}
    }
    followers::judge(cache, serial, now);
}

/// Whether a follower that is safe now would be so with a plan that is merely better.
fn keeps_protection(cache: &Cache, job: &Job, proposal: &Proposal) -> bool {
    let run = cache.run(job.run.serial);
    if !is_protected(run) {
        return true;
    }
    let mut wanted: BTreeMap<&Name, Resources> = BTreeMap::new();
    for step in proposal.steps.iter().filter(|step| run.state(step.task) == TaskState::Pending) {
        *wanted.entry(&step.node).or_default() += &run.demand(step.task);
    }
    wanted.into_iter().all(|(name, wanted)| {
        let Some((node, account)) = cache.state.node(name).zip(cache.ledger.accounts.get(name))
        else {
            return true;
        };
        let (capacity, own) = (node.capacity(), account.lanes.get(&run.serial));
        let (used, claim) =
            own.map(|lane| (lane.used(), lane.claim(&capacity))).unwrap_or_default();
        (&account.free(&capacity) + &claim).holds(&wanted.min(&(&capacity - &used)))
    })
}

/// Tasks that are placed late need no plan to run.
fn fall_back_on_advice(cache: &mut Cache, job: &Job, reason: String, now: f64) {
    let serial = job.run.serial;
    Adviser::default().advise_all(cache, serial, None);
    if cache.run(serial).head.revision == 0 {
        cache.revise(serial, reason, Vec::new(), now);
    }
}

fn suspend(cache: &mut Cache, job: &Job, error: &PlanError, reason: &str, now: f64) {
    let (serial, why, run) = (job.run.serial, error.to_string(), cache.run(job.run.serial));
    if run.count(TaskState::Pending) == 0 {
        cache.run_mut(serial).head.waiting = None;
        return;
    }
    let has_moved_on =
        run.counts != job.run.counts || !cache.state.inventory.is(&job.state.inventory);
    cache.progress(serial).may_resume = has_moved_on;
    cache.counters.plan_failures += 1;
    cache.ledger.touch_lanes(serial);
    if cache.run_mut(serial).head.waiting.replace(why.clone()).is_none() {
        cache.revise(serial, format!("{reason}; the workflow waits, since {why}"), Vec::new(), now);
    }
}

fn adopt(cache: &mut Cache, job: &Job, proposal: Proposal, reason: String, now: f64) {
    let serial = job.run.serial;
    let first_turn = cache.ledger.lanes(serial).filter_map(|(_, lane)| {
        Some(cache.run(serial).planned_start(lane.tasks[*lane.ready.first()? as usize]))
    });
    let lag = now - first_turn.fold(now, f64::min);
    match proposal.quality {
        Some(_) => cache.counters.full_plans += 1,
        None => cache.counters.repairs += 1,
    }
    let (is_new, moves) = cache.rewrite(serial, |run| {
        run.head.lag = lag;
        write_plan(run, job, proposal)
    });
    if is_new || !moves.is_empty() {
        cache.progress(serial).protected_at = now;
        cache.revise(serial, reason, moves, now);
    }
    catch_up_with_nodes(cache, job);
}

/// Returns whether a front end would see anything new, and the moves.
fn write_plan(run: &mut Run, job: &Job, proposal: Proposal) -> (bool, Vec<Move>) {
    let head = &mut run.head;
    if !head.begun {
        head.origin = job.now;
    }
    let elapsed = (job.now - head.origin).max(0.0);
    (head.makespan, head.lower_bound) =
        (elapsed + proposal.makespan, elapsed + proposal.lower_bound);
    let mut is_new = head.waiting.take().is_some() || head.revision == 0;
    (head.quality, head.warnings) = (proposal.quality.unwrap_or(head.quality), proposal.warnings);

    let (mut holds, mut moves) = (!head.agenda.broken && run.spec.is(&job.run.spec), Vec::new());
    for (step, position) in proposal.steps.into_iter().zip(1..) {
        if is_undisturbed(run, &job.run, step.task, Some(&step.node)) {
            is_new |= take_step(run, step, position, elapsed, &mut moves);
        } else {
            holds &= follow_step(run, &job.run, &step, position, elapsed);
        }
    }
    for LeftOut { task, fits_no_node } in proposal.left_out {
        if is_undisturbed(run, &job.run, task, None) {
            let row = run.rows[task].clone();
            is_new |= row.node.is_some();
            let (waits, unplaceable) = (Box::default(), fits_no_node);
            run.put(task, Row { node: None, waits, unplaceable, pinned: false, ..row });
        } else {
            holds = false;
        }
    }
    run.head.deviated = !holds;
    if is_new || !moves.is_empty() || job.run.head.agenda.broken {
        run.head.blocks_began = run.head.clock;
    }
    (is_new, moves)
}

/// Whether the task is pending just as it was when the job began, so that it may go to `node`.
fn is_undisturbed(run: &Run, then: &Run, task: TaskId, node: Option<&Name>) -> bool {
    let (row, was) = (&run.rows[task], &then.rows[task]);
    (row.state, was.state) == (TaskState::Pending, TaskState::Pending)
        && (row.retries, &row.node, row.displaced) == (was.retries, &was.node, was.displaced)
        && (!row.pinned || was.pinned || row.node.as_ref() == node)
        && (run.spec.is(&then.spec) || run.task(task) == then.task(task))
}

/// For a task that the plan cannot move. Returns whether it has kept to the plan all the same.
fn follow_step(run: &mut Run, then: &Run, step: &Step, position: u32, elapsed: f64) -> bool {
    let (task, was) = (step.task, &then.rows[step.task]);
    let row = &mut run.rows[task];
    row.position = position;
    match (was.state, row.state) {
        (TaskState::Running, TaskState::Running) => row.finish = elapsed + step.finish,
        (TaskState::Released, TaskState::Released) => {
            (row.start, row.finish) = (elapsed, elapsed + (row.finish - row.start));
        }
        _ => {}
    }
    let is_same_attempt = row.state != TaskState::Pending && row.retries == was.retries;
    is_same_attempt
        && row.node.as_ref() == Some(&step.node)
        && step.waits.iter().all(|&on| run.state(on).is_over())
        && (was.state != TaskState::Pending || run.open_parent(task).is_none())
}

/// Writes one step of a plan into `run`. Returns whether its waits changed.
fn take_step(
    run: &mut Run,
    step: Step,
    position: u32,
    elapsed: f64,
    moves: &mut Vec<Move>,
) -> bool {
    let (task, row) = (step.task, run.rows[step.task].clone());
    let stays = row.node.as_ref() == Some(&step.node);
    let open = |waits: &[_]| -> Vec<_> {
        waits.iter().copied().filter(|&on| !run.state(on).is_over()).collect()
    };
    let waits_changed = row.waits != step.waits && open(&row.waits) != open(&step.waits);
    let cause = match row.displaced {
        Some(Cause::NodeChanged) if stays => None,
        None if stays || run.head.revision == 0 => None,
        None if row.node.is_none() => Some(Cause::NodeChanged),
        cause => cause.or(Some(Cause::Rebalanced)),
    };
    moves.extend(cause.map(|cause| Move {
        task: run.task(task).id.clone(),
        from: row.node.clone(),
        to: step.node.clone(),
        cause,
    }));
    let placed = Row {
        node: Some(step.node),
        position,
        waits: if waits_changed { step.waits } else { row.waits.clone() },
        start: elapsed + step.start,
        finish: elapsed + step.finish,
        displaced: None,
        unplaceable: false,
        pinned: row.pinned && stays,
        ..row
    };
    run.put(task, placed);
    waits_changed
}

/// Asks for another repair where the adopted plan does not hold, for what happened during the job.
fn catch_up_with_nodes(cache: &mut Cache, job: &Job) {
    let (serial, run) = (job.run.serial, cache.run(job.run.serial));
    let nodes_changed = !cache.state.inventory.is(&job.state.inventory);
    if run.is_placed_late() {
        cache.run_mut(serial).head.deviated |= nodes_changed;
        Adviser::default().advise_all(cache, serial, None);
        return;
    }
    let fits_now =
        |&task: &TaskId| cache.state.inventory.nodes.values().any(|node| run.suits(task, node));
    let mut is_broken = nodes_changed && run.unplaceable.iter().any(fits_now);
    let (mut displaced, mut has_shrunk) = (Vec::new(), false);
    for (name, _) in cache.ledger.lanes(serial).filter(|(_, lane)| lane.pending > 0) {
        let (then, node) = (job.state.node(name), cache.state.node(name));
        if node != then {
            let cause = if node.is_some() { Cause::NodeChanged } else { Cause::NodeLost };
            let unsuited = cache.tasks_on(serial, name).into_iter().filter(|&task| {
                run.state(task) == TaskState::Pending
                    && !node.is_some_and(|node| run.suits(task, node))
            });
            displaced.extend(unsuited.map(|task| (task, cause)));
            has_shrunk |=
                node.zip(then).is_some_and(|(new, old)| !new.capacity().holds(&old.capacity()));
        }
        is_broken |= banker::outgrows(cache, serial, name);
    }
    cache.run_mut(serial).head.deviated |= has_shrunk;
    for &(task, cause) in &displaced {
        cache.change(serial, task, |row| _ = row.displaced.get_or_insert(cause));
    }
    if is_broken || !displaced.is_empty() {
        cache.request_repair(serial, "nodes changed during planning".to_owned());
    }
}
