//! What front ends say about their tasks.

use super::tasks;
use crate::learn::Observation;
use crate::live::cache::Cache;
use crate::live::error::LiveError;
use crate::live::estimate::parents_size;
use crate::live::planning::advice::Adviser;
use crate::live::request::{Outcome, Pace, Receipt, Report};
use crate::live::safety::lost_data::rerun_producers;
use crate::live::state::{Cause, Move, Name, Run, Serial, TaskState};
use crate::model::{TaskId, limits};

/// What a task that claimed next to nothing gets after it was killed for memory.
const LEAST_RAISED_MEMORY: u64 = 64 << 20;
/// Beyond this many tenants, what was learnt of the one least recently heard from is forgotten.
const MAX_LEARNING_TENANTS: usize = 1000;
const MAX_WARNINGS: usize = 10;

pub fn apply_all(
    cache: &mut Cache,
    name: &str,
    reports: &[Report],
    now: f64,
) -> Result<Receipt, LiveError> {
    let run = cache.state.run(name)?;
    let serial = run.serial;
    let tasks =
        reports.iter().map(|report| run.find(&report.task)).collect::<Result<Vec<_>, _>>()?;
    let (mut receipt, mut moves) = (Receipt::default(), Vec::new());
    for (task, report) in tasks.into_iter().zip(reports) {
        let is_news = is_news(cache, serial, task, report);
        // A name that is not in the inventory may well mean the task's own node, which keeps its room.
        let node = report.node.as_deref().filter(|node| cache.state.node(node).is_some());
        if is_news && node.is_none() && receipt.warnings.len() < MAX_WARNINGS {
            receipt.warnings.extend(unknown_node(cache.run(serial), task, report));
        }
        let moves_nothing = report.outcome == Outcome::Running && node.is_none();
        if is_news && !(moves_nothing && cache.run(serial).state(task) == TaskState::Running) {
            receipt.applied += 1;
            moves.extend(apply(cache, serial, task, report, node, now));
        }
    }
    if !moves.is_empty() {
        cache.revise(serial, "tasks were started on other nodes".to_owned(), moves, now);
    }
    if receipt.applied > 0 {
        let progress = cache.progress(serial);
        (progress.may_resume, progress.misses) = (true, 0);
        cache.run_mut(serial).head.absent = false;
        tasks::conclude(cache, serial, now);
    }
    receipt.ignored = reports.len() - receipt.applied;
    cache.counters.reports_applied += receipt.applied as u64;
    cache.counters.reports_ignored += receipt.ignored as u64;
    receipt.warnings.iter().for_each(|warning| {
        tracing::warn!(workflow = name, warning, "a report names an unknown node")
    });
    Ok(receipt)
}

fn unknown_node(run: &Run, task: TaskId, report: &Report) -> Option<String> {
    let own = run.rows[task].node.as_deref();
    let named: String =
        report.node.as_deref().filter(|&node| Some(node) != own)?.chars().take(100).collect();
    let kept =
        own.map(|own| format!(", so the task is taken to be on {own:?}")).unwrap_or_default();
    Some(format!("task {:?}: there is no node {named:?}{kept}", report.task))
}

fn is_news(cache: &Cache, serial: Serial, task: TaskId, report: &Report) -> bool {
    let row = &cache.run(serial).rows[task];
    let is_past = report.attempt.is_some_and(|attempt| attempt <= row.retries);
    if is_past || (row.state.is_over() && row.state != TaskState::Cancelled) {
        return false;
    }
    // Without a number, a report on a retried task may be about the attempt before.
    let is_current = report.attempt.is_some() || row.retries == 0;
    let node = report.node.as_deref();
    let is_elsewhere = node.is_some_and(|node| Some(node) != row.node.as_deref());
    if report.only_if_released && (row.state != TaskState::Released || is_elsewhere) {
        return false;
    }
    match report.outcome {
        Outcome::Running if row.state == TaskState::Running && !is_elsewhere => false,
        Outcome::Running => is_current || node.is_none_or(|node| cache.state.node(node).is_some()),
        Outcome::Failed | Outcome::OutOfMemory if row.state.is_over() => false,
        Outcome::Failed | Outcome::OutOfMemory => {
            is_current || (row.state == TaskState::Running && !is_elsewhere)
        }
        // The attempt that runs now still needs its room.
        Outcome::Succeeded if !is_current && row.state == TaskState::Running && is_elsewhere => {
            !was_moved_from(cache.run(serial), task, node)
        }
        Outcome::Succeeded | Outcome::Skipped | Outcome::Abandoned => true,
    }
}

/// Tells a node that the task has left from another name for the one that it is on.
fn was_moved_from(run: &Run, task: TaskId, node: Option<&str>) -> bool {
    let mut moves = run.history.iter().flat_map(|revision| &revision.moves);
    moves.any(|step| step.task == run.task(task).id && step.from.as_deref() == node)
}

fn apply(
    cache: &mut Cache,
    serial: Serial,
    task: TaskId,
    report: &Report,
    node: Option<&str>,
    now: f64,
) -> Option<Move> {
    if let Some(attempt) = report.attempt {
        cache.run_mut(serial).rows[task].retries = attempt.min(u32::MAX / 2) - 1;
    }
    let run = cache.run(serial);
    if run.rows[task].node.is_none() && !run.is_placed_late() {
        // Its descendants were left out of the plan with it.
        cache.request_repair(
            serial,
            format!("task {:?} was reported before it had a node", report.task),
        );
    }
    match report.outcome {
        Outcome::Running => return start(cache, serial, task, node, now),
        Outcome::Succeeded => return succeed(cache, serial, task, report, node, now),
        Outcome::Failed => retry(cache, serial, task, Cause::Failed, false, now),
        Outcome::OutOfMemory => {
            let (row, granted) = (&cache.run(serial).rows[task], cache.run(serial).memory(task));
            let had = report.given_bytes.map_or(granted, |given| given.min(granted));
            // Only once, or a front end that always gives a little less would never get more.
            let was_shrunk = had < granted && row.retries == 0;
            let was_sized = row.sized_memory.is_some();
            cache.counters.sized_kills += u64::from(was_sized);
            learn(cache, serial, task, (None, report.peak_bytes, Some(had)), now);
            retry(cache, serial, task, Cause::OutOfMemory, was_sized || was_shrunk, now);
        }
        Outcome::Skipped => tasks::end(cache, serial, task, TaskState::Skipped, now),
        Outcome::Abandoned => {
            tasks::end(cache, serial, task, TaskState::Abandoned, now);
            tasks::cancel_descendants(cache, serial, vec![task], now);
        }
    }
    None
}

fn start(
    cache: &mut Cache,
    serial: Serial,
    task: TaskId,
    on: Option<&str>,
    now: f64,
) -> Option<Move> {
    let run = cache.run(serial);
    let before = run.rows[task].clone();
    let elsewhere = on.filter(|&node| Some(node) != before.node.as_deref()).map(Name::from);
    if before.state == TaskState::Running && elsewhere.is_none() {
        return None;
    }
    let node = elsewhere.clone().or(before.node.clone());
    let (host, work) =
        (node.as_ref().and_then(|node| cache.state.node(node)).cloned(), run.task(task).work);
    let seconds = match &host {
        Some(_) if elsewhere.is_none() && before.finish > before.start => {
            before.finish - before.start
        }
        host => host.as_ref().map_or(work, |host| host.runtime(work)),
    };
    let head = &mut cache.run_mut(serial).head;
    if !std::mem::replace(&mut head.begun, true) {
        (head.lag, head.origin) = (head.lag + (now - head.origin).max(0.0), now);
    }
    let start = now - head.origin;
    tasks::note_drift(cache, serial, start - before.start);
    cache.change(serial, task, |row| {
        (row.state, row.node, row.waits) = (TaskState::Running, node, Box::default());
        (row.start, row.finish) = (start, start + seconds);
        (row.displaced, row.leased_at, row.pinned, row.dormant) = (None, None, false, false);
    });
    let was_unasked = before.state != TaskState::Released || elsewhere.is_some();
    let account = host.as_ref().and_then(|host| cache.ledger.accounts.get(host.name.as_str()));
    if let Some((host, account)) = host.as_ref().zip(account).filter(|_| was_unasked)
        && let Some(resource) = host.capacity().lacks(&account.used())
    {
        tracing::warn!(workflow = cache.run(serial).name(), node = host.name, %resource, "a task was started without room");
        cache.counters.overcommits += 1;
    }
    let task = cache.run(serial).task(task).id.clone();
    elsewhere.map(|to| Move { task, from: before.node, to, cause: Cause::FrontEnd })
}

fn succeed(
    cache: &mut Cache,
    serial: Serial,
    task: TaskId,
    report: &Report,
    node: Option<&str>,
    now: f64,
) -> Option<Move> {
    let run = cache.run(serial);
    let observed = (run.state(task) == TaskState::Running).then(|| now - run.span(task).began);
    let seconds = report.seconds.or(observed.filter(|&seconds| seconds > 0.0));
    let moved = start(cache, serial, task, node, now);
    learn(cache, serial, task, (seconds, report.peak_bytes, None), now);
    tasks::end(cache, serial, task, TaskState::Succeeded, now);
    let row = &mut cache.run_mut(serial).rows[task];
    row.start = row.finish - seconds.unwrap_or(0.0);

    // News of a success may arrive after the node that held the outputs has gone.
    if let Some(lost) = row.node.clone().filter(|node| cache.state.node(node).is_none()) {
        rerun_producers(cache, serial, &cache.tasks_on(serial, &lost));
        if cache.run(serial).state(task) == TaskState::Pending {
            cache.request_repair(serial, format!("node {lost:?} was removed"));
        }
    }
    moved
}

/// The runtime and the peak of an attempt, and the memory at which it was killed.
type Measurements = (Option<f64>, Option<u64>, Option<u64>);

fn learn(
    cache: &mut Cache,
    serial: Serial,
    task: TaskId,
    (seconds, peak_bytes, killed_at_bytes): Measurements,
    now: f64,
) {
    let (state, run) = (&cache.state, cache.state.runs[&serial].clone());
    let node = run.rows[task].node.as_ref().and_then(|node| state.node(node)).cloned();
    let Some(node) = node.filter(|_| run.task(task).kind.is_some()) else { return };
    let parents_size = parents_size(&run, state, task);
    let attempt = Observation {
        task: run.task(task),
        parents_size,
        node: &node,
        seconds,
        peak_bytes,
        killed_at_bytes,
    };
    let tenants = &mut cache.state.knowledge;
    tenants.entry(run.tenant().clone()).or_default().edit().observe(attempt, now);
    if tenants.len() > MAX_LEARNING_TENANTS {
        let quietest = tenants.iter().min_by(|a, b| a.1.seen_at().total_cmp(&b.1.seen_at()));
        quietest
            .map(|(name, _)| name.clone())
            .into_iter()
            .for_each(|name| _ = tenants.remove(&name));
    }
}

fn retry(cache: &mut Cache, serial: Serial, task: TaskId, cause: Cause, was_sized: bool, now: f64) {
    let run = cache.run(serial);
    let (id, mut extra_memory) = (&run.task(task).id, run.rows[task].extra_memory);
    let reason = match cause {
        Cause::OutOfMemory if was_sized => {
            format!("task {id:?} was killed for memory, and gets its request")
        }
        Cause::OutOfMemory => {
            extra_memory = raised_memory(cache, run, task) - run.task(task).memory;
            format!("task {id:?} was killed for memory")
        }
        _ => format!("task {id:?} failed"),
    };
    tasks::displace(cache, serial, task, cause);
    cache.change(serial, task, |row| {
        (row.retries, row.extra_memory) = (row.retries + 1, extra_memory)
    });
    tasks::place_again(cache, &mut Adviser::default(), serial, &[task], reason, now);
}

/// The largest node is tried before a task is made to wait for a larger one. Pods never go beyond
/// it, since what a pod asks for is its engine's decision.
fn raised_memory(cache: &Cache, run: &Run, task: TaskId) -> u64 {
    let (memory, need) = (run.memory(task), run.demand(task).memory as u64);
    let raised = (memory as f64 * cache.settings.memory_factor).ceil() as u64;
    let raised = if memory == 0 { LEAST_RAISED_MEMORY } else { raised.min(limits::BYTES) };
    let hosts = cache.state.inventory.nodes.values().filter(|node| run.suits(task, node));
    let spare = hosts.map(|node| node.memory - need).max().unwrap_or(0);
    let is_capped = spare > 0 || run.head.pace == Pace::Requested;
    raised.clamp(memory, if is_capped { memory + spare } else { u64::MAX })
}
