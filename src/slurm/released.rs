//! Running by the service's releases, where every job is pinned and only the service keeps a node
//! within its memory.

use std::collections::{BTreeSet, HashMap};

use tracing::{info, warn};

use super::pins::Rooms;
use super::tracker::{Stage, Tracker};
use super::workload::Workload;
use crate::model::{PerTask, TaskId};
use crate::proto::{Placement, TaskState};

fn ready(tracker: &Tracker, task: TaskId) -> bool {
    tracker.tracks[task].stage == Stage::Waiting && tracker.is_ready(task)
}

/// The released tasks that get jobs now, so that at most `window` are live.
///
/// A service that has only just heard of a run may release room that its older jobs still have.
pub fn select(
    workload: &Workload,
    tracker: &Tracker,
    order: &[TaskId],
    placements: &PerTask<Placement>,
    rooms: &Rooms,
    window: usize,
) -> Vec<TaskId> {
    let mut taken = HashMap::<&str, u64>::new();
    for (_, job) in tracker.queued() {
        *taken.entry(job.pin.as_deref().unwrap_or(&job.node)).or_default() += job.share.mib << 20;
    }
    let may_start = |&task: &TaskId| {
        let placement = &placements[task];
        let is_due = placement.state() == TaskState::Released && ready(tracker, task);
        if !is_due || tracker.tracks[task].has_stray || !rooms.contains_key(&placement.node) {
            return false;
        }
        let taken = taken.entry(&placement.node).or_default();
        let after = *taken + need(workload, task, placement);
        let fits =
            workload.candidates(task).any(|it| it.name == placement.node && it.memory >= after);
        *taken = if fits { after } else { *taken };
        fits
    };
    order
        .iter()
        .copied()
        .filter(may_start)
        .take(window.saturating_sub(tracker.queued().count()))
        .collect()
}

/// The task's memory as the service has granted it, with its edges.
fn need(workload: &Workload, task: TaskId, placement: &Placement) -> u64 {
    workload.input.workflow.edge_memory(task) + placement.memory_bytes().unsigned_abs()
}

/// Whether others leave a ready task no room. It must then join the queue behind them, since on a
/// full cluster no room would ever show.
pub fn lacks_room(workload: &Workload, tracker: &Tracker, rooms: &Rooms) -> bool {
    let workflow = &workload.input.workflow;
    workflow.dag().tasks().filter(|&task| ready(tracker, task)).any(|task| {
        let mut demand = workflow.demand(task);
        let killed = tracker.tracks[task].killed_at_mib.map_or(0, |mib| (mib + 1) << 20);
        demand.memory = demand.memory.max(killed.into());
        let mut open = workload.candidates(task).filter_map(|node| rooms.get(&node.name));
        !open.any(|room| room.capacity().holds(&demand))
    })
}

/// Takes pending jobs off nodes that have closed, and fails tasks that have outgrown every node.
pub fn withdraw_stranded(
    workload: &Workload,
    tracker: &mut Tracker,
    placements: &PerTask<Placement>,
    rooms: &Rooms,
) {
    for (task, placement) in placements.iter_enumerated() {
        let (id, track) = (workload.id(task), &tracker.tracks[task]);
        let pin = track.job().filter(|job| job.is_pending()).and_then(|job| job.pin.as_ref());
        if let Some(node) = pin.filter(|node| !rooms.contains_key(*node)) {
            info!("task {id:?} must leave {node}, which takes no jobs");
            tracker.withdraw(task);
        } else if track.stage == Stage::Waiting
            && track.killed_at_mib.is_some()
            && workload.candidates(task).all(|node| node.memory < need(workload, task, placement))
        {
            warn!("task {id:?} now needs more memory than any node has that it may use");
            tracker.tracks[task].stage = Stage::Failed;
        }
    }
}

/// Up to `room` ready tasks to ask the service for, in case their releases have lapsed.
pub fn unasked(
    tracker: &Tracker,
    order: &[TaskId],
    placements: &PerTask<Placement>,
    asked: &mut BTreeSet<TaskId>,
    room: usize,
) -> Vec<TaskId> {
    let is_pending = |task: TaskId| placements[task].state() == TaskState::Pending;
    asked.retain(|&task| is_pending(task));
    let is_due =
        |&task: &TaskId| is_pending(task) && !asked.contains(&task) && ready(tracker, task);
    order.iter().copied().filter(is_due).take(room).collect()
}
