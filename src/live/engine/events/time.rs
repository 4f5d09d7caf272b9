//! What happens because time passes.

use std::collections::BTreeSet;

use super::leases::{Demand, end_leases, lease_end, look_after_follower};
use super::workflows;
use crate::live::cache::{Cache, Review};
use crate::live::request::Pace;
use crate::live::safety::banker;
use crate::live::state::{Serial, TaskState};

/// A plan is reviewed once a task is off by this share of the time that was left.
const DRIFT: f64 = 0.03;
/// The least time between two reviews of a workflow grows by a second for this many tasks.
const TASKS_PER_SECOND: f64 = 1000.0;
/// How often what was learnt long ago is made to fade.
const FADE_SECONDS: f64 = 3600.0;

#[derive(Debug, Default)]
pub struct Expiry {
    /// The finished workflows by the second of their end, once the state has been looked through.
    finished: Option<BTreeSet<(i64, Serial)>>,
    faded_at: Option<f64>,
    /// No release can lapse before this.
    next_lapse: f64,
    /// When lapsed tasks last counted as demand. The search is costly, and they are in no hurry.
    asked_lapsed_at: f64,
}

impl Expiry {
    pub fn note_finished(&mut self, cache: &Cache) {
        let entry = |serial: &Serial| {
            Some((cache.state.runs.get(serial)?.head.finished_at? as i64, *serial))
        };
        match &mut self.finished {
            Some(finished) => finished.extend(cache.touched.iter().filter_map(entry)),
            unknown => *unknown = Some(cache.state.runs.keys().filter_map(entry).collect()),
        }
    }

    fn expire(&mut self, cache: &mut Cache, now: f64) {
        self.note_finished(cache);
        let (finished, retention) =
            (self.finished.get_or_insert_default(), cache.settings.retention_seconds);
        while let Some(&(second, serial)) =
            finished.first().filter(|first| now >= first.0 as f64 + 1.0 + retention)
        {
            finished.pop_first();
            // Tasks may have been added to it since.
            let run = cache
                .state
                .runs
                .get(&serial)
                .filter(|run| run.head.finished_at.is_some_and(|at| at as i64 == second));
            if let Some(name) = run.map(|run| run.name().to_owned()) {
                tracing::info!(workflow = name, "a finished workflow has expired");
                workflows::delete(cache, &name);
                cache.counters.expired += 1;
            }
        }
        if now >= *self.faded_at.get_or_insert(now) + FADE_SECONDS {
            self.faded_at = Some(now);
            for (tenant, mut known) in cache.state.knowledge.clone() {
                known.edit().fade(now);
                match known.kinds().is_empty() {
                    true => cache.state.knowledge.remove(&tenant),
                    false => cache.state.knowledge.insert(tenant, known),
                };
            }
        }
    }
}

pub fn tick(cache: &mut Cache, expiry: &mut Expiry, now: f64) {
    expiry.expire(cache, now);
    let lease = cache.settings.lease_seconds;
    let asks_lapsed = (now - expiry.asked_lapsed_at).abs() >= lease / 10.0;
    if asks_lapsed {
        expiry.asked_lapsed_at = now;
    }
    let (mut demand, fresh_lapse) = (Demand::new(asks_lapsed), now + lease);
    // It is later than that of a fresh release only if the clock was set back.
    let may_lapse = now >= expiry.next_lapse || expiry.next_lapse > fresh_lapse;
    if may_lapse {
        expiry.next_lapse = fresh_lapse;
    }
    for serial in cache.ledger.books.keys().copied().collect::<Vec<_>>() {
        let run = cache.run(serial);
        let (is_planned, follows_plan) = (!run.is_placed_late(), run.head.pace == Pace::Plan);
        if may_lapse && !run.released.is_empty() {
            end_leases(cache, &mut demand, serial, now);
            let run = cache.run(serial);
            let ends = run.released.iter().map(|&task| lease_end(cache, run, task, now));
            expiry.next_lapse = ends.fold(expiry.next_lapse, f64::min);
        }
        if follows_plan {
            look_after_follower(cache, &mut demand, serial, now);
        }
        if is_planned {
            look_after_plan(cache, serial, now);
        }
    }
    banker::break_deadlock(cache);
}

fn look_after_plan(cache: &mut Cache, serial: Serial, now: f64) {
    let progress = *cache.progress(serial);
    let (run, mut drift, mut queued) = (cache.run(serial), progress.drift, Vec::new());
    let (head, elapsed) = (&run.head, now - run.head.origin);
    for (node, lane) in cache.ledger.lanes(serial) {
        let in_flight = cache.in_flight_on(serial, node).take(lane.in_flight);
        let running = in_flight.filter(|&task| run.state(task) == TaskState::Running);
        drift = running.map(|task| elapsed - run.rows[task].finish).fold(drift, f64::max);
        if let Some(&slot) = lane.ready.first().filter(|_| run.takes_releases()) {
            drift = drift.max(elapsed - run.rows[lane.tasks[slot as usize]].start);
            queued.push(node.clone());
        }
    }
    let pending = run.count(TaskState::Pending);
    let pause = cache.settings.coalesce_seconds + pending as f64 / TASKS_PER_SECOND;
    let may_plan =
        pending > 0 && now >= progress.planned_at + pause && !cache.repairs.contains(&serial);
    // A client that never reports starts may be running any task, so its plan must stay.
    let sees_starts = head.pace != Pace::Plan || run.count(TaskState::Running) > 0;
    let time_left = head.origin + head.makespan - progress.planned_at.max(head.origin);
    let (is_waiting, is_off_plan) =
        (head.waiting.is_some(), sees_starts && drift > DRIFT * time_left);
    let has_stale_waits = head.deviated && head.pace == Pace::Plan;
    cache.ledger.dirty.extend(queued);
    if may_plan && is_waiting && progress.may_resume {
        cache.request_repair(serial, "tasks have ended".to_owned());
    } else if may_plan && !is_waiting && has_stale_waits {
        cache.request_repair(serial, "tasks ran out of turn".to_owned());
    }
    if may_plan && !is_waiting && is_off_plan {
        let reason = "tasks ran earlier or later than planned".into();
        cache.request_review(serial, &Review { reason, new_nodes: None });
    }
}
