//! Workflows come, grow and go.

use std::collections::{BTreeMap, HashMap, HashSet};

use super::tasks;
use crate::live::cache::Cache;
use crate::live::error::LiveError;
use crate::live::planning::advice::Adviser;
use crate::live::request::{Addition, Amendment, Pace, Submission};
use crate::live::state::{Cause, Edit, Head, Row, Run, Serial, Spec, TaskState};
use crate::model::{InputError, Link, TaskId, Workflow, limits};
use crate::shared::Shared;

pub fn submit(cache: &mut Cache, submission: Submission, now: f64) -> Result<Serial, LiveError> {
    let name = submission.workflow.name();
    for (kind, name) in [("workflow", name), ("tenant", &submission.tenant)] {
        if !(1..=limits::NAME_BYTES).contains(&name.len()) {
            return Err(InputError::BadName { kind, position: 1 }.into());
        }
    }
    if let Ok(run) = cache.state.run(name) {
        let conflict = || LiveError::Conflict { kind: "workflow", name: name.to_owned() };
        return repeats(&run.spec, &submission).then_some(run.serial).ok_or_else(conflict);
    }
    let (tasks, settings) = (submission.workflow.tasks().len(), &cache.settings);
    let unplanned = cache.repairs.iter().filter(|&&serial| cache.run(serial).head.revision == 0);
    check_limit("workflows", cache.state.runs.len() + 1, settings.max_workflows)?;
    check_limit("unplanned workflows", unplanned.count() + 1, settings.max_unplanned)?;
    count_tasks(cache, tasks)?;

    cache.state.last_serial += 1;
    let serial = cache.state.last_serial;
    cache.state.names.insert(name.into(), serial);
    let (pace, priority, seniority) = (submission.pace, submission.priority, serial as i64);
    let head =
        Head { pace, priority, seniority, submitted_at: now, origin: now, ..Head::default() };
    let mut run = Run::new(serial, Spec::new(submission, tasks), head);
    add_rows(&mut run, None);
    cache.state.runs.insert(serial, Shared::new(run));
    cache.enter(serial);
    cache.request_repair(serial, "the workflow was submitted".to_owned());
    Ok(serial)
}

pub fn add_tasks(
    cache: &mut Cache,
    name: &str,
    addition: Addition,
    now: f64,
) -> Result<(), LiveError> {
    let run = cache.state.run(name)?;
    let (serial, edits) = (run.serial, edits_for(run, addition)?);
    let edited: Vec<_> = edits.keys().copied().collect();
    if edited.is_empty() {
        return Ok(());
    }
    let (spec, known) = (run.spec.edited(edits)?, run.spec.len());
    count_tasks(cache, spec.len() - known)?;
    respecify(cache, serial, spec, &edited);

    let run = cache.run(serial);
    let parents = edited.iter().flat_map(|&task| run.spec.parents(task)).map(|parent| parent.task);
    let failed = parents
        .filter(|&task| matches!(run.state(task), TaskState::Abandoned | TaskState::Cancelled));
    tasks::cancel_descendants(cache, serial, failed.collect(), now);
    let added: Vec<_> = edited.into_iter().filter(|task| task.index() >= known).collect();
    tasks::place_again(
        cache,
        &mut Adviser::default(),
        serial,
        &added,
        "tasks were added".to_owned(),
        now,
    );
    tasks::conclude(cache, serial, now);
    Ok(())
}

pub fn amend(
    cache: &mut Cache,
    name: &str,
    amendments: Vec<Amendment>,
    now: f64,
) -> Result<(), LiveError> {
    let run = cache.state.run(name)?;
    let (serial, mut edits, mut flags) = (run.serial, BTreeMap::new(), Vec::new());
    for Amendment { task: amended, may_be_sized } in amendments {
        let task = run.find(&amended.id)?;
        let row = &run.rows[task];
        let is_news = *run.task(task) != amended || row.extra_memory > 0;
        if matches!(row.state, TaskState::Pending | TaskState::Released)
            && (is_news || row.keeps_request == may_be_sized)
        {
            edits.extend(is_news.then(|| (task, Edit { task: amended, ..run.spec.draft(task) })));
            flags.push((task, !may_be_sized));
        }
    }
    let edited: Vec<_> = edits.keys().copied().collect();
    let spec = run.spec.edited(edits)?;
    for (task, keeps_request) in flags {
        cache.change(serial, task, |row| {
            (row.state, row.leased_at, row.sized_memory) = (TaskState::Pending, None, None);
            (row.extra_memory, row.keeps_request) = (0, keeps_request);
        });
    }
    if edited.is_empty() {
        return Ok(());
    }
    respecify(cache, serial, spec, &edited);
    if cache.run(serial).is_placed_late() {
        let mut adviser = Adviser::default();
        edited.into_iter().for_each(|task| _ = adviser.advise(cache, serial, task, None));
    } else {
        edited.iter().for_each(|&task| tasks::displace(cache, serial, task, Cause::NodeChanged));
        cache.request_repair(serial, "tasks ask for something else than was planned".to_owned());
    }
    tasks::conclude(cache, serial, now);
    Ok(())
}

pub fn set_priority(cache: &mut Cache, name: &str, priority: i32) -> Result<(), LiveError> {
    let run = cache.state.run(name)?;
    if run.head.finished_at.is_none() {
        cache.rewrite(run.serial, |run| run.head.priority = priority);
    }
    Ok(())
}

/// Gives the workflow a spec that differs in the `edited` tasks.
fn respecify(cache: &mut Cache, serial: Serial, spec: Spec, edited: &[TaskId]) {
    let run = cache.run(serial);
    let (known, stays_late) = (run.spec.len(), run.is_placed_late() && !spec.holds_data());
    let is_in_ledger = cache.ledger.books.contains_key(&serial);
    let edit = |run: &mut Run| {
        (run.spec, run.head.deviated, run.head.finished_at) = (Shared::new(spec), true, None);
        add_rows(run, Some(Cause::Added));
    };
    cache.progress(serial).ended += edited.len();
    if !(stays_late && is_in_ledger) {
        return cache.rewrite(serial, edit);
    }
    for &task in edited.iter().filter(|task| task.index() < known) {
        cache.ledger.withdraw(&cache.state.runs[&serial], task);
    }
    edit(cache.run_mut(serial));
    edited.iter().for_each(|&task| cache.ledger.deposit_edited(&cache.state.runs[&serial], task));
}

pub fn delete(cache: &mut Cache, name: &str) -> bool {
    let Some(serial) = cache.state.names.remove(name) else { return false };
    cache.leave(serial);
    cache.task_count -= cache.run(serial).spec.len();
    cache.repairs.remove(&serial);
    cache.state.runs.remove(&serial);
    true
}

fn count_tasks(cache: &mut Cache, more: usize) -> Result<(), LiveError> {
    check_limit("tasks in all workflows", cache.task_count + more, cache.settings.max_tasks)?;
    cache.task_count += more;
    Ok(())
}

fn check_limit(what: &'static str, count: usize, limit: usize) -> Result<(), LiveError> {
    if count <= limit { Ok(()) } else { Err(LiveError::Limit { what, limit }) }
}

/// Gives a row to each task that has none.
fn add_rows(run: &mut Run, displaced: Option<Cause>) {
    let row = Row {
        dormant: run.head.pace == Pace::Requested,
        position: u32::MAX,
        arrived: run.head.clock,
        touched: run.head.revision,
        displaced,
        ..Row::default()
    };
    (run.counts.iter().sum()..run.spec.len()).for_each(|_| run.push(row.clone()));
}

/// Whether `again` is what `spec` began as.
fn repeats(spec: &Spec, again: &Submission) -> bool {
    let (known, count) = (&*spec.submission, spec.submitted_tasks);
    let edges = |workflow: &Workflow| {
        let early = workflow.dag().edges().filter(|edge| edge.from.max(edge.to).index() < count);
        early.map(|edge| (edge.from, edge.to, edge.bytes)).collect::<HashSet<_>>()
    };
    let terms = |one: &Submission| {
        (one.options, one.pace, one.priority, one.sizes_memory, one.workflow.storage())
    };
    let (tasks, given) = (&known.workflow.tasks().raw[..count], &again.workflow.tasks().raw);
    terms(known) == terms(again)
        && (&known.owner, &known.tenant) == (&again.owner, &again.tenant)
        && tasks.len() == given.len()
        && tasks.iter().zip(given).all(|(known, given)| given.repeats(known))
        && (0..count).all(|task| command(&known.commands, task) == command(&again.commands, task))
        && edges(&known.workflow) == edges(&again.workflow)
}

fn command(commands: &[String], task: usize) -> &str {
    commands.get(task).map_or("", String::as_str)
}

/// The tasks that `addition` brings, or gives further inputs.
fn edits_for(run: &Run, addition: Addition) -> Result<BTreeMap<TaskId, Edit>, LiveError> {
    let (spec, mut edits, mut new_ids) = (&run.spec, BTreeMap::new(), HashMap::new());
    for (index, task) in addition.tasks.into_iter().enumerate() {
        let given = command(&addition.commands, index);
        match spec.find(&task.id) {
            Some(same) if task.repeats(spec.task(same)) && spec.command(same) == given => {}
            Some(_) => return Err(LiveError::Conflict { kind: "task", name: task.id }),
            None => {
                let id = TaskId::new(spec.len() + edits.len());
                new_ids.insert(task.id.clone(), id);
                edits.insert(id, Edit { task, command: given.to_owned(), parents: Vec::new() });
            }
        }
    }
    let mut inputs: HashMap<TaskId, HashSet<(TaskId, u64)>> = HashMap::new();
    for (from, to, bytes) in addition.edges {
        let find = |id: &String| {
            let unknown = || InputError::UnknownTask {
                from: from.clone(),
                to: to.clone(),
                unknown: id.clone(),
            };
            spec.find(id).or_else(|| new_ids.get(id).copied()).ok_or_else(unknown)
        };
        let (link, consumer) = (Link { task: find(&from)?, bytes }, find(&to)?);
        if consumer.index() < spec.len() {
            let known =
                || spec.parents(consumer).iter().map(|link| (link.task, link.bytes)).collect();
            if inputs.entry(consumer).or_insert_with(known).contains(&(link.task, bytes)) {
                continue;
            }
            if run.state(consumer) != TaskState::Pending {
                let reason = "is no longer pending, so it cannot get another input".to_owned();
                return Err(LiveError::Precondition { task: to, reason });
            }
        }
        edits.entry(consumer).or_insert_with(|| spec.draft(consumer)).parents.push(link);
    }
    Ok(edits)
}
