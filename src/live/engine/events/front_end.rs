//! A front end's say in where and when its tasks run.

use super::tasks;
use crate::live::cache::Cache;
use crate::live::error::LiveError;
use crate::live::planning::Occupancy;
use crate::live::planning::advice::Adviser;
use crate::live::request::{Pace, Shortcut};
use crate::live::state::{Cause, Move, Name, Row, Run, Serial, TaskState};
use crate::model::{Node, TaskId};

pub fn request(cache: &mut Cache, name: &str, tasks: &[&str]) -> Result<(), LiveError> {
    let run = cache.state.run(name)?;
    let (serial, is_absent) = (run.serial, run.head.absent);
    let tasks = tasks.iter().map(|task| run.find(task)).collect::<Result<Vec<_>, _>>()?;
    if run.head.pace == Pace::Plan {
        switch_to_releases(cache, serial);
    }
    if is_absent {
        cache.run_mut(serial).head.absent = false;
        cache.ledger.touch_lanes(serial);
    }
    for task in tasks {
        let row = &cache.run(serial).rows[task];
        if row.dormant {
            let lease = row.leased_at.filter(|_| row.state == TaskState::Released);
            cache.change(serial, task, |row| (row.dormant, row.leased_at) = (false, lease));
        }
    }
    Ok(())
}

fn switch_to_releases(cache: &mut Cache, serial: Serial) {
    let pace = if cache.settings.only_on_request { Pace::Requested } else { Pace::Released };
    tracing::info!(
        workflow = cache.run(serial).name(),
        ?pace,
        "a workflow follows releases from now on"
    );
    cache.rewrite(serial, |run| {
        (run.head.pace, run.head.contention) = (pace, None);
        for task in run.spec.tasks().filter(|_| pace == Pace::Requested) {
            run.rows[task].dormant = run.state(task) == TaskState::Pending;
        }
    });
    if cache.run(serial).is_placed_late() {
        cache.run_mut(serial).head.waiting = None;
        Adviser::default().advise_all(cache, serial, None);
    }
}

pub fn offer(
    cache: &mut Cache,
    name: &str,
    id: &str,
    offered: &[&str],
    now: f64,
) -> Result<(), LiveError> {
    let run = cache.state.run(name)?;
    let (serial, task) = (run.serial, run.find(id)?);
    let row = &run.rows[task];
    let is_offered = row.node.as_deref().is_none_or(|node| offered.contains(&node));
    if is_offered || !matches!(row.state, TaskState::Pending | TaskState::Released) {
        return request(cache, name, &[id]);
    }
    let hosts = offered.iter().filter_map(|&node| cache.state.inventory.nodes.get_key_value(node));
    let best = hosts
        .filter(|(_, host)| host.capacity().holds(&run.requested(task)) && run.admits(task, host))
        .map(|(node, host)| (seconds_until_end(cache, run, task, host, now), node))
        .min_by(|a, b| a.0.total_cmp(&b.0));
    let Some(to) = best.map(|(_, node)| node.clone()) else {
        if !row.dormant || row.state == TaskState::Released {
            tasks::withdraw_release(cache, serial, task, now);
        }
        return Ok(());
    };
    let moved = Move {
        task: id.to_owned(),
        from: row.node.clone(),
        to: to.clone(),
        cause: Cause::FrontEnd,
    };
    let (state, node) = (TaskState::Pending, Some(to));
    let pinned =
        Row { state, node, pinned: true, leased_at: None, sized_memory: None, ..row.clone() };
    cache.change(serial, task, |row| *row = pinned);
    let reason = "a planned node was not offered";
    cache.revise(serial, reason.to_owned(), vec![moved], now);
    request(cache, name, &[id])?;
    if !cache.run(serial).is_placed_late() {
        cache.request_repair(serial, reason.to_owned());
    }
    Ok(())
}

/// Undoes [`request`] for tasks that have not started, and takes back their releases.
pub fn withdraw(cache: &mut Cache, name: &str, ids: &[&str], now: f64) -> Result<(), LiveError> {
    let run = cache.state.run(name)?;
    let serial = run.serial;
    for task in ids.iter().map(|id| run.find(id)).collect::<Result<Vec<_>, _>>()? {
        if matches!(cache.run(serial).state(task), TaskState::Pending | TaskState::Released) {
            tasks::withdraw_release(cache, serial, task, now);
            cache.change(serial, task, |row| row.pinned = false);
        }
    }
    Ok(())
}

/// Returns whether the task was released. Only one that is placed late and has its inputs can be.
pub fn release_out_of_turn(
    cache: &mut Cache,
    name: &str,
    id: &str,
    shortcut: Shortcut,
    now: f64,
) -> Result<bool, LiveError> {
    let run = cache.state.run(name)?;
    let (serial, task) = (run.serial, run.find(id)?);
    let has_room = |host: &Node| {
        let (capacity, demand) = (host.capacity(), run.demand(task));
        let demand = if run.fits_no_node(task) { demand.min(&capacity) } else { demand };
        (&capacity - &Occupancy::of(cache, host, None, now).used).holds(&demand)
    };
    let host = match shortcut {
        Shortcut::Preempted(node) => cache.state.node(node),
        Shortcut::FreeRoom(nodes) => {
            let hosts = nodes.iter().filter_map(|node| cache.state.node(node));
            hosts.filter(|host| has_room(host)).max_by_key(|host| host.memory)
        }
    };
    let may_start =
        run.is_placed_late() && run.state(task) == TaskState::Pending && run.has_inputs(task);
    let Some(host) = host.filter(|_| may_start) else { return Ok(false) };
    let (node, seconds) = (Name::from(host.name.as_str()), host.runtime(run.task(task).work));
    let start = if run.head.begun { now - run.head.origin } else { 0.0 };
    cache.counters.releases += 1;
    cache.change(serial, task, |row| {
        (row.state, row.node, row.leased_at) = (TaskState::Released, Some(node), Some(now));
        (row.dormant, row.displaced, row.waits) = (false, None, Box::default());
        (row.start, row.finish) = (start, start + seconds);
    });
    Ok(true)
}

/// Roughly how long it would be until `task` ended on `host`.
fn seconds_until_end(cache: &Cache, run: &Run, task: TaskId, host: &Node, now: f64) -> f64 {
    let (others, capacity) = (Occupancy::of(cache, host, None, now), host.capacity());
    let has_room = (&capacity - &others.used).holds(&run.demand(task));
    host.runtime(run.task(task).work) + if has_room { 0.0 } else { others.seconds(&capacity) }
}
