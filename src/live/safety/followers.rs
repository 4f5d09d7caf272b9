//! Keeps workflows that follow their plans apart from all others.
//!
//! `waitsFor` orders the tasks of one workflow only. So a follower claims on each node all that its
//! tasks there could take at once. If that is free, the follower is *protected*: no release and no
//! later follower gets it. If not, the follower is *contended*, and is told so.

use crate::live::cache::{Cache, is_protected};
use crate::live::ledger::Account;
use crate::live::request::Pace;
use crate::live::state::{Contention, Name, Run, Serial};
use crate::model::Resources;

/// How many contended followers are tried in vain when room comes free on their node.
const TRIES: usize = 8;

/// Protects a follower if its claims are free, and otherwise marks it contended.
pub fn judge(cache: &mut Cache, serial: Serial, now: f64) {
    let run = cache.run(serial);
    if run.head.pace != Pace::Plan {
        return;
    }
    let mut nodes = run.head.contention.iter().map(|known| &known.node);
    let conflict = (nodes.find_map(|node| conflict_on(cache, serial, node))).or_else(|| {
        cache.ledger.lanes(serial).find_map(|(node, _)| conflict_on(cache, serial, node))
    });
    // One that never began would take the room back whenever it is free for a moment.
    let must_stay_back = run.head.absent && has_releases_to_make(cache);
    if conflict.is_some() || !must_stay_back {
        declare(cache, serial, conflict, now);
    }
}

pub fn declare(cache: &mut Cache, serial: Serial, contention: Option<Contention>, now: f64) {
    let run = cache.run(serial);
    let is_news = match (&run.head.contention, &contention) {
        (Some(old), Some(new)) => {
            old.node != new.node
                || old.workflow.as_ref().is_some_and(|name| cache.state.run(name).is_err())
        }
        (old, new) => old != new,
    };
    if is_news {
        let node = contention.as_ref().map(|contention| &*contention.node);
        tracing::info!(workflow = run.name(), contended_on = ?node, "a follower's safety has changed");
        cache.progress(serial).protected_at = now;
        let head = &mut cache.run_mut(serial).head;
        head.absent &= contention.is_some();
        head.contention = contention;
    }
    cache.ledger.protect(serial, is_protected(&cache.state.runs[&serial]));
}

/// After a node has shrunk, or a task was started there unasked, the youngest followers whose
/// claims no longer fit are told.
pub fn withdraw_overdrawn(cache: &mut Cache, node: &Name, now: f64) {
    let protected = cache.ledger.accounts.get(node).map(|account| account.protected.clone());
    for serial in protected.into_iter().flatten().rev() {
        if let Some(conflict) = conflict_on(cache, serial, node) {
            declare(cache, serial, Some(conflict), now);
        }
    }
}

/// Tries the oldest followers that are contended on a node whose room has changed.
pub fn protect_waiting(cache: &mut Cache, node: &Name, now: f64) {
    let Some(account) = cache.ledger.accounts.get(node) else { return };
    let unprotected = account.lanes.keys().filter(|serial| !account.protected.contains(serial));
    let waits_here = |serial: &&Serial| cache.run(**serial).is_contended_on(node);
    let waiting: Vec<_> =
        unprotected.take(8 * TRIES).filter(waits_here).take(TRIES).copied().collect();
    waiting.into_iter().for_each(|serial| judge(cache, serial, now));
}

fn conflict_on(cache: &Cache, serial: Serial, node: &Name) -> Option<Contention> {
    let (account, capacity) =
        (cache.ledger.accounts.get(node)?, cache.state.node(node)?.capacity());
    let (claim, mut free) = (account.lanes.get(&serial)?.claim(&capacity), account.free(&capacity));
    if account.protected.contains(&serial) {
        free += &claim;
    }
    let other = (!free.holds(&claim)).then(|| occupant(account, &capacity, serial))??;
    Some(contention(cache, serial, node, other))
}

pub fn contention(cache: &Cache, serial: Serial, node: &Name, other: Serial) -> Contention {
    let is_own = cache.run(other).tenant() == cache.run(serial).tenant();
    Contention { node: node.clone(), workflow: is_own.then(|| cache.run(other).name().to_owned()) }
}

/// A workflow other than `except` that uses or claims room.
fn occupant(account: &Account, capacity: &Resources, except: Serial) -> Option<Serial> {
    let claims = |serial: &Serial| account.lanes[serial].claim(capacity) != Resources::default();
    let holders =
        account.busy_lanes().filter(|(_, lane)| lane.held() > 0).map(|(serial, _)| serial);
    let running = account.in_flight.iter().map(|&(serial, _)| serial);
    account
        .protected
        .iter()
        .copied()
        .filter(claims)
        .chain(running)
        .chain(holders)
        .find(|&other| other != except)
}

fn has_releases_to_make(cache: &Cache) -> bool {
    let is_active =
        |serial: Serial| cache.run(serial).in_flight() + cache.ledger.books[&serial].ready > 0;
    let is_present = |run: &Run| run.takes_releases() && !run.head.absent;
    cache.ledger.books.keys().any(|&serial| is_present(cache.run(serial)) && is_active(serial))
}
