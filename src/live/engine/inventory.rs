//! Nodes join, change and leave.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::sync::Arc;

use super::Engine;
use crate::live::ledger::Room;
use crate::live::state::Serial;
use crate::live::{Cause, LiveError, Name, NodeUpdate, Pace, Run, TaskState};
use crate::model::{InputError, Node, TaskId, limits};

/// A node counts as better or worse once its speed or size has changed by this factor.
const NOTABLE: f64 = 1.25;

/// What is remembered of recent changes, so that they cause no more planning than they must.
#[derive(Debug, Default)]
pub struct Churn {
    /// When each node was last lost or closed.
    left: BTreeMap<Name, f64>,
    /// Nodes that came back soon after, and until when they are avoided.
    pub probation: BTreeMap<Name, f64>,
    /// The most that each node has offered. Regaining it is no news.
    best: BTreeMap<Name, Room>,
    /// When to look at the changes that were put off.
    review_at: Option<f64>,
}

impl Engine {
    pub fn update_nodes(&mut self, update: NodeUpdate, now: f64) -> Result<(), LiveError> {
        let gone = self.check_update(&update)?;
        gone.iter().for_each(|name| self.remove_node(name, now));
        if let Some(network) = update.network.filter(|new| new != self.state.network()) {
            Arc::make_mut(&mut self.state.inventory).network = network;
            self.each_open_run(|engine, serial| {
                engine.call_for_repair(serial, "the network changed".to_owned());
            });
        }
        let mut news = None;
        for node in update.upsert {
            news = news.or(self.upsert_node(node, now));
        }
        if let Some(news) = news {
            self.review_all(&news);
        }
        Ok(())
    }

    /// Returns the nodes to remove.
    fn check_update(&self, update: &NodeUpdate) -> Result<Vec<Name>, LiveError> {
        let mut listed = HashSet::new();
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
        let removed: HashSet<_> = update.remove.iter().map(String::as_str).collect();
        let (gone, staying): (Vec<_>, Vec<_>) =
            self.state.inventory.nodes.keys().partition(|name| {
                !listed.contains(&***name) && (update.resync || removed.contains(&***name))
            });
        let unlisted = staying.iter().filter(|name| !listed.contains(&****name)).count();
        if listed.len() + unlisted > limits::NODES {
            return Err(LiveError::Limit { what: "nodes", limit: limits::NODES });
        }
        Ok(gone.into_iter().cloned().collect())
    }

    fn remove_node(&mut self, name: &Name, now: f64) {
        Arc::make_mut(&mut self.state.inventory).nodes.remove(name);
        self.churn.left.insert(name.clone(), now);
        self.churn.best.remove(name);
        self.ledger.stirred.insert(name.clone());
        for serial in self.residents(name) {
            let tasks = self.tasks_on(serial, name);
            self.rerun_producers(serial, &tasks);
            for &task in &tasks {
                let row = &mut self.run_mut(serial).rows[task];
                row.retries += u32::from(row.state.is_in_flight());
                self.displace(serial, task, Cause::NodeLost);
            }
            if !tasks.is_empty() {
                self.call_for_repair(serial, format!("node {name:?} was removed"));
            }
        }
    }

    /// The memory that held the inputs of `consumers` is gone, so whatever made them runs again,
    /// and whatever fed that through the same memory.
    pub(super) fn rerun_producers(&mut self, serial: Serial, consumers: &[TaskId]) {
        let run = self.run(serial);
        let (mut needy, mut producers) = (consumers.to_vec(), BTreeSet::new());
        while let Some(task) = needy.pop() {
            for input in run.workflow().dag().parents(task).iter().filter(|input| input.bytes > 0) {
                let is_lost = run.rows[input.task].state == TaskState::Succeeded
                    && run.is_local(input.task, task);
                if is_lost && producers.insert(input.task) {
                    needy.push(input.task);
                }
            }
        }
        if producers.is_empty() {
            return;
        }
        self.counters.reruns += producers.len() as u64;
        let run = super::run_mut(&mut self.state, serial);
        run.head.deviated = true;
        for task in producers {
            super::edit_row(run, task, |row| {
                (row.state, row.displaced) = (TaskState::Pending, Some(Cause::DataLost));
                (row.retries, row.position) = (row.retries + 1, 0);
            });
        }
        self.ledger.open(run);
    }

    /// Returns the news, if plans should be reviewed at once.
    fn upsert_node(&mut self, node: Node, now: f64) -> Option<String> {
        let old = self.state.node(&node.name).cloned();
        if old.as_deref() == Some(&node) {
            return None;
        }
        let (name, node) = (Name::from(node.name.as_str()), Arc::new(node));
        Arc::make_mut(&mut self.state.inventory).nodes.insert(name.clone(), node.clone());
        self.ledger.stirred.insert(name.clone());
        let Some(old) = old else { return self.welcome(&name, &node, "joined", now) };

        let is_closing = (node.cordoned && !old.cordoned) || node.taints.len() > old.taints.len();
        if is_closing {
            self.churn.left.insert(name.clone(), now);
        }
        for serial in self.residents(&name) {
            self.refit(serial, &name, &old, &node);
        }
        let best = self.churn.best.entry(name.clone()).or_insert(Room::of(&old));
        let has_grown = node.memory as f64 > best.memory as f64 * NOTABLE
            || node.cores.nanos() as f64 > best.cores as f64 * NOTABLE;
        if (old.cordoned && !node.cordoned) || node.taints.len() < old.taints.len() {
            return self.welcome(&name, &node, "was opened", now);
        }
        if has_grown || node.speed > old.speed * NOTABLE {
            return self.welcome(&name, &node, "was upgraded", now);
        }
        if node.labels != old.labels || node.taints != old.taints || node.speed > old.speed {
            self.churn.review_at.get_or_insert(now + self.settings.coalesce_seconds);
        }
        if !is_closing {
            self.wake_waiting(&format!("node {name:?} changed"), Some(&node));
        }
        None
    }

    fn welcome(&mut self, name: &Name, node: &Node, event: &str, now: f64) -> Option<String> {
        let news = format!("node {name:?} {event}");
        self.churn.best.insert(name.clone(), Room::of(node));
        let calm = self.settings.flap_seconds;
        if self.churn.left.get(name).is_some_and(|&left| now < left + calm) {
            self.churn.probation.insert(name.clone(), now + calm);
            self.wake_waiting(&news, None);
            return None;
        }
        (!node.cordoned).then_some(news)
    }

    /// Sees whether a workflow's tasks on a changed node are still in the right place.
    fn refit(&mut self, serial: Serial, name: &Name, old: &Node, node: &Node) {
        let has_shrunk = !Room::of(node).holds(Room::of(old));
        let is_slower = node.speed != old.speed || node.bandwidth != old.bandwidth;
        let same_rules =
            (node.cordoned, &node.labels, &node.taints) == (old.cordoned, &old.labels, &old.taints);
        if same_rules && !has_shrunk && !is_slower {
            return;
        }
        let (run, tasks) = (self.run(serial), self.tasks_on(serial, name));
        // A released task may be starting at this moment, so it keeps its room.
        let is_pending = |&task: &TaskId| run.rows[task].state == TaskState::Pending;
        let pending: Vec<_> = tasks.into_iter().filter(is_pending).collect();
        let misfits: Vec<_> = pending.iter().filter(|&&task| !run.suits(task, node)).collect();
        let is_unproven = has_shrunk && !self.always_fits(run, &pending, name, node);
        let follows_plan = run.head.pace == Pace::Plan;
        if !misfits.is_empty() || self.outgrows(serial, name) || (is_unproven && follows_plan) {
            misfits.into_iter().for_each(|&task| self.displace(serial, task, Cause::NodeChanged));
            let event = if node.cordoned { "was cordoned" } else { "changed" };
            self.call_for_repair(serial, format!("node {name:?} {event}"));
        } else if is_unproven {
            self.run_mut(serial).head.deviated = true;
        }
        if is_slower && !pending.is_empty() {
            self.call_for_review(serial, format!("node {name:?} changed speed"));
        }
    }

    /// Whether the workflow would fit the node even with all its tasks there running at once.
    fn always_fits(&self, run: &Run, pending: &[TaskId], name: &str, node: &Node) -> bool {
        let used = self.ledger.lane(run.serial, name).map_or(Room::default(), |lane| lane.used);
        let all = pending.iter().fold(used, |sum, &task| sum + self.ledger.demand(run, task));
        pending.is_empty() || Room::of(node).holds(all)
    }

    /// Looks at the changes that were put off, once their time has come.
    pub(super) fn settle_churn(&mut self, now: f64) {
        let (churn, calm) = (&mut self.churn, self.settings.flap_seconds);
        let proven: Vec<_> = churn.probation.extract_if(.., |_, until| *until <= now).collect();
        churn.left.retain(|_, left| now < *left + calm);
        let has_stayed = proven.iter().any(|(name, _)| !churn.left.contains_key(name));
        if churn.review_at.take_if(|at| *at <= now).is_some() || has_stayed {
            self.review_all("nodes changed");
        }
    }

    fn review_all(&mut self, news: &str) {
        self.each_open_run(|engine, serial| engine.call_for_review(serial, news.to_owned()));
    }

    /// Has the waiting workflows planned again. If all that changed is `node`, that is put off for
    /// those with a task that still fits no node.
    fn wake_waiting(&mut self, news: &str, node: Option<&Node>) {
        self.each_open_run(|engine, serial| {
            let run = engine.run(serial);
            if run.head.waiting.is_none() {
                return;
            }
            let fits = |task| {
                let others = engine.state.inventory.nodes.values().map(|other| &**other);
                node.into_iter().chain(others).any(|host| run.suits(task, host))
            };
            let is_pending = |&task: &TaskId| run.rows[task].state == TaskState::Pending;
            if node.is_none() || run.workflow().dag().tasks().filter(is_pending).all(fits) {
                engine.call_for_repair(serial, news.to_owned());
            }
        });
    }

    fn each_open_run(&mut self, mut visit: impl FnMut(&mut Self, Serial)) {
        let open = self.state.runs.values().filter(|run| run.count(TaskState::Pending) > 0);
        for serial in open.map(|run| run.serial).collect::<Vec<_>>() {
            visit(self, serial);
        }
    }

    fn residents(&self, node: &str) -> Vec<Serial> {
        self.ledger.accounts.get(node).into_iter().flat_map(|a| a.lanes.keys().copied()).collect()
    }

    /// The workflow's unfinished tasks on `node`.
    pub(super) fn tasks_on(&self, serial: Serial, node: &str) -> Vec<TaskId> {
        let (run, Some(lane)) = (self.run(serial), self.ledger.lane(serial, node)) else {
            return Vec::new();
        };
        let pending = lane.tasks.iter().filter(|&&task| {
            run.rows[task].state == TaskState::Pending
                && run.rows[task].node.as_deref() == Some(node)
        });
        pending.chain(&lane.in_flight).copied().collect()
    }
}
