//! Nodes join, change and leave. Each costs in proportion to what is on the node.

use std::collections::{BTreeMap, BTreeSet, HashSet};

use super::tasks;
use crate::live::cache::{Cache, Review};
use crate::live::error::LiveError;
use crate::live::planning::advice::Adviser;
use crate::live::request::{NodeUpdate, Pace};
use crate::live::safety::lost_data::rerun_producers;
use crate::live::state::{Cause, Name, Serial, TaskState};
use crate::model::{InputError, Node, Resources, TaskId, limits};
use crate::shared::Shared;

/// A node counts as better once its speed or size has grown by this factor.
const NOTABLE: f64 = 1.25;
/// With more workflows than this, a new node changes nobody's advice, nor the wording of why a task
/// fits no node. Tasks that are placed late use it all the same.
const FEW_WORKFLOWS: usize = 8;

/// What is remembered of recent changes, so that they cause no more planning than they must.
#[derive(Debug, Default)]
pub struct Churn {
    /// When each node was last lost or closed.
    left: BTreeMap<Name, f64>,
    /// The most that each node has offered. Regaining it is no news.
    best: BTreeMap<Name, Resources>,
    /// When to look at the changes that were put off.
    review_at: Option<f64>,
}

pub fn update(
    cache: &mut Cache,
    churn: &mut Churn,
    update: NodeUpdate,
    now: f64,
) -> Result<(), LiveError> {
    let gone = check(cache, &update)?;
    let (mut changed, mut better) = (Vec::new(), Vec::new());
    // All of the inventory changes first, so that no task is sent to a node that is about to go.
    gone.iter().for_each(|name| _ = cache.state.inventory.edit().nodes.remove(name));
    for node in update.upsert {
        let old = cache.state.node(&node.name).cloned();
        if old.as_deref() != Some(&node) {
            let (name, node) = (Name::from(node.name.as_str()), Shared::new(node));
            cache.state.inventory.edit().nodes.insert(name.clone(), node.clone());
            changed.push((name, old, node));
        }
    }
    gone.iter().for_each(|name| evacuate(cache, churn, name, now));
    if let Some(network) = update.network.filter(|new| new != cache.state.network()) {
        cache.state.inventory.edit().network = network;
        for serial in planned_workflows(cache) {
            cache.request_repair(serial, "the network changed".to_owned());
        }
    }
    for (name, old, node) in &changed {
        cache.ledger.dirty.insert(name.clone());
        if let Some(old) = old {
            refit(cache, name, old, node, now);
        }
        better.extend(
            news_of(cache, churn, name, old.as_deref(), node, now).map(|news| (name.clone(), news)),
        );
    }
    if !(gone.is_empty() && changed.is_empty()) {
        let open: Vec<_> =
            changed.iter().map(|(.., node)| &**node).filter(|node| !node.cordoned).collect();
        wake_blocked(cache, &open, now);
    }
    if let Some((_, news)) = better.first() {
        let new_nodes = Some(better.iter().map(|(name, _)| name.clone()).collect());
        review_all(cache, &Review { reason: news.as_str().into(), new_nodes });
    }
    Ok(())
}

/// Returns the nodes to remove.
fn check(cache: &Cache, update: &NodeUpdate) -> Result<BTreeSet<Name>, LiveError> {
    let (nodes, mut listed) = (&cache.state.inventory.nodes, HashSet::new());
    for (index, node) in update.upsert.iter().enumerate() {
        if !(1..=limits::NAME_BYTES).contains(&node.name.len()) {
            return Err(InputError::BadName { kind: "node", position: index + 1 }.into());
        }
        node.validate()?;
        if !listed.insert(node.name.as_str()) {
            return Err(InputError::Duplicate { kind: "node", name: node.name.clone() }.into());
        }
    }
    update.network.as_ref().map_or(Ok(()), |network| network.validate())?;
    let named = update.remove.iter().filter_map(|name| Some(nodes.get_key_value(name.as_str())?.0));
    let leaving = named.chain(nodes.keys().take_while(|_| update.resync));
    let gone: BTreeSet<_> = leaving.filter(|name| !listed.contains(&***name)).cloned().collect();
    let joining = listed.iter().filter(|&&name| !nodes.contains_key(name)).count();
    if nodes.len() + joining - gone.len() > limits::NODES {
        return Err(LiveError::Limit { what: "nodes", limit: limits::NODES });
    }
    Ok(gone)
}

/// The tasks that are in flight on a node, tied to it or expected there, by workflow.
fn residents(cache: &Cache, node: &str) -> BTreeMap<Serial, Vec<TaskId>> {
    let Some(account) = cache.ledger.accounts.get(node) else { return BTreeMap::new() };
    let serials: BTreeSet<_> =
        account.lanes.keys().copied().chain(account.in_flight.iter().map(|key| key.0)).collect();
    let mut residents: BTreeMap<_, _> =
        serials.into_iter().map(|serial| (serial, cache.tasks_on(serial, node))).collect();
    account
        .advised
        .iter()
        .for_each(|&(serial, task)| residents.entry(serial).or_default().push(task));
    residents.retain(|_, tasks| !tasks.is_empty());
    residents
}

fn evacuate(cache: &mut Cache, churn: &mut Churn, name: &Name, now: f64) {
    tracing::info!(node = ?name, "a node was removed");
    churn.left.insert(name.clone(), now);
    churn.best.remove(name);
    cache.ledger.dirty.insert(name.clone());
    cache.nodes_changed = true;
    let mut adviser = Adviser::after(Some(name.clone()));
    for (serial, tasks) in residents(cache, name) {
        rerun_producers(cache, serial, &tasks);
        for &task in &tasks {
            let row = &mut cache.run_mut(serial).rows[task];
            row.retries += u32::from(row.state.is_in_flight());
            tasks::displace(cache, serial, task, Cause::NodeLost);
        }
        tasks::place_again(
            cache,
            &mut adviser,
            serial,
            &tasks,
            format!("node {name:?} was removed"),
            now,
        );
    }
}

/// Sees whether the tasks on a changed node are still in the right place.
fn refit(cache: &mut Cache, name: &Name, old: &Node, node: &Node, now: f64) {
    let has_shrunk = !node.capacity().holds(&old.capacity());
    let has_other_speed = node.speed != old.speed || node.bandwidth != old.bandwidth;
    let has_other_rules =
        (node.cordoned, &node.labels, &node.taints) != (old.cordoned, &old.labels, &old.taints);
    cache.nodes_changed |= has_other_speed || has_other_rules;
    if !(has_shrunk || has_other_speed || has_other_rules) {
        return;
    }
    let mut adviser = Adviser::after(Some(name.clone()));
    for (serial, mut pending) in residents(cache, name) {
        let run = cache.run(serial);
        // A released task may be starting at this moment, so it keeps its room.
        pending.retain(|&task| run.state(task) == TaskState::Pending);
        let misfits: Vec<_> =
            pending.iter().copied().filter(|&task| !run.suits(task, node)).collect();
        let all_at_once = cache.ledger.lane(serial, name).map(|lane| &lane.used() + &lane.wanted);
        let is_unproven = has_shrunk
            && !pending.is_empty()
            && all_at_once.is_none_or(|all| !node.capacity().holds(&all));
        let (follows_plan, is_planned) = (run.head.pace == Pace::Plan, !run.is_placed_late());
        if is_unproven && !follows_plan && !run.head.deviated {
            cache.run_mut(serial).head.deviated = true;
        }
        if !misfits.is_empty() || (is_unproven && follows_plan) {
            misfits
                .iter()
                .for_each(|&task| tasks::displace(cache, serial, task, Cause::NodeChanged));
            let reason =
                format!("node {name:?} {}", if node.cordoned { "was cordoned" } else { "changed" });
            tasks::place_again(cache, &mut adviser, serial, &misfits, reason, now);
        }
        if has_other_speed && is_planned && !pending.is_empty() {
            let reason = format!("node {name:?} changed speed").into();
            cache.request_review(serial, &Review { reason, new_nodes: None });
        }
    }
}

/// What has happened to the node, if plans should be reviewed for it at once.
fn news_of(
    cache: &mut Cache,
    churn: &mut Churn,
    name: &Name,
    old: Option<&Node>,
    node: &Node,
    now: f64,
) -> Option<String> {
    let event = match old {
        None => {
            tracing::info!(node = ?name, "a node joined");
            cache.nodes_changed = true;
            "joined"
        }
        Some(old) => {
            if (node.cordoned && !old.cordoned) || node.taints.len() > old.taints.len() {
                churn.left.insert(name.clone(), now);
            }
            let best = churn.best.entry(name.clone()).or_insert_with(|| old.capacity());
            if (old.cordoned && !node.cordoned) || node.taints.len() < old.taints.len() {
                "was opened"
            } else if !best.scaled(NOTABLE).holds(&node.capacity())
                || node.speed > old.speed * NOTABLE
            {
                "was upgraded"
            } else {
                if node.labels != old.labels || node.taints != old.taints || node.speed > old.speed
                {
                    churn.review_at.get_or_insert(now + cache.settings.coalesce_seconds);
                }
                return None;
            }
        }
    };
    churn.best.insert(name.clone(), node.capacity());
    let calm = cache.settings.flap_seconds;
    if churn.left.get(name).is_some_and(|&left| now < left + calm) {
        tracing::info!(node = ?name, seconds = calm, "a node is flapping, and is avoided");
        cache.probation.insert(name.clone(), now + calm);
        return None;
    }
    (!node.cordoned).then(|| format!("node {name:?} {event}"))
}

/// Takes up the workflows that one of the `changed` nodes may help.
fn wake_blocked(cache: &mut Cache, changed: &[&Node], now: f64) {
    let blocked: Vec<_> = cache.blocked.union(&cache.touched).copied().collect();
    let (mut adviser, is_few) = (Adviser::default(), cache.blocked.len() <= FEW_WORKFLOWS);
    for serial in blocked {
        let Some(run) = cache.state.runs.get(&serial) else { continue };
        let helped = run
            .unplaceable
            .iter()
            .filter_map(|&task| Some((task, changed.iter().find(|node| run.suits(task, node))?)));
        let (tasks, nodes): (Vec<_>, Vec<&&Node>) = helped.unzip();
        let waits_for_plan = run.head.waiting.is_some();
        if let Some(node) = nodes.first().copied().or(changed.first().filter(|_| waits_for_plan)) {
            let reason = format!("node {:?} has become available", node.name);
            tasks::place_again(cache, &mut adviser, serial, &tasks, reason, now);
            if cache.run(serial).is_placed_late() {
                adviser.advise_all(cache, serial, None);
            }
        } else if is_few {
            cache.touched.insert(serial);
        }
    }
}

/// The workflows whose plans tie pending tasks to nodes.
fn planned_workflows(cache: &Cache) -> Vec<Serial> {
    let with_lanes = cache.ledger.books.iter().filter(|(_, book)| !book.nodes.is_empty());
    with_lanes
        .map(|(&serial, _)| serial)
        .filter(|&serial| cache.run(serial).count(TaskState::Pending) > 0)
        .collect()
}

fn review_all(cache: &mut Cache, review: &Review) {
    let serials = match cache.ledger.books.len() <= FEW_WORKFLOWS {
        true => cache.ledger.books.keys().copied().collect(),
        false => planned_workflows(cache),
    };
    serials.into_iter().for_each(|serial| cache.request_review(serial, review));
}

/// Looks at the changes that were put off, once their time has come.
pub fn settle(cache: &mut Cache, churn: &mut Churn, now: f64) {
    let calm = cache.settings.flap_seconds;
    let proven: Vec<_> = cache.probation.extract_if(.., |_, until| *until <= now).collect();
    churn.left.retain(|_, left| now < *left + calm);
    let has_stayed = proven.iter().any(|(name, _)| !churn.left.contains_key(name));
    if churn.review_at.take_if(|at| *at <= now).is_some() || has_stayed {
        review_all(cache, &Review { reason: "nodes changed".into(), new_nodes: None });
    }
}
