//! A front end's say in where and when its tasks run.

use std::collections::BTreeSet;

use super::Engine;
use crate::live::ledger::Room;
use crate::live::state::Serial;
use crate::live::{Cause, LiveError, Move, Name, Pace, Run, TaskState};
use crate::model::{Node, TaskId};

impl Engine {
    /// Notes that the front end would start these tasks as soon as it may.
    pub fn request(&mut self, name: &str, tasks: &[&str]) -> Result<(), LiveError> {
        let run = self.state.run(name)?;
        let serial = run.serial;
        let tasks = tasks.iter().map(|task| run.find(task)).collect::<Result<Vec<_>, _>>()?;
        if run.head.pace == Pace::Plan {
            self.take_releases(serial);
        }
        for task in tasks {
            if self.run(serial).rows[task].dormant {
                self.change(serial, task, |row| (row.dormant, row.leased_at) = (false, None));
            }
        }
        Ok(())
    }

    fn take_releases(&mut self, serial: Serial) {
        let pace = if self.settings.only_on_request { Pace::Requested } else { Pace::Released };
        self.run_mut(serial).head.pace = pace;
        for task in self.run(serial).workflow().dag().tasks() {
            if pace == Pace::Requested && self.run(serial).state(task) == TaskState::Pending {
                self.change(serial, task, |row| row.dormant = true);
            }
        }
        self.ledger.stir(serial);
    }

    /// Asks for a task on one of the `offered` nodes. If its own is not among them, it is pinned
    /// to the best that is. If none suits it, it gives up its room until it is asked for again.
    pub fn offer(
        &mut self,
        name: &str,
        id: &str,
        offered: &[&str],
        now: f64,
    ) -> Result<(), LiveError> {
        let run = self.state.run(name)?;
        let (serial, task) = (run.serial, run.find(id)?);
        let is_offered = run.rows[task].node.as_deref().is_none_or(|node| offered.contains(&node));
        if is_offered || !has_not_started(run, task) {
            return self.request(name, &[id]);
        }
        let hosts =
            offered.iter().filter_map(|&node| self.state.inventory.nodes.get_key_value(node));
        let best = hosts
            .filter(|(_, host)| run.suits(task, host))
            .map(|(node, host)| (self.finish_on(run, task, host, now), node))
            .min_by(|a, b| a.0.total_cmp(&b.0));
        let Some(node) = best.map(|(_, node)| node.clone()) else {
            if !run.rows[task].dormant || run.rows[task].state == TaskState::Released {
                self.put_to_sleep(serial, task, now);
            }
            return Ok(());
        };
        let moves = self.hold(serial, task, node).into_iter().collect();
        self.announce(serial, "a planned node was not offered", moves, now);
        self.request(name, &[id])
    }

    /// Takes back the task's release, if it has one, and gives it none until it is asked for.
    pub(super) fn put_to_sleep(&mut self, serial: Serial, task: TaskId, now: f64) {
        let run = self.run_mut(serial);
        run.head.deviated |= run.rows[task].state == TaskState::Released;
        self.change(serial, task, |row| {
            (row.state, row.dormant, row.leased_at) = (TaskState::Pending, true, Some(now));
        });
        let node = self.run(serial).rows[task].node.clone();
        if node
            .is_some_and(|node| self.outgrows(serial, &node) || !self.suits_its_node(serial, task))
        {
            self.call_for_repair(serial, "a release was taken back".to_owned());
        }
    }

    fn suits_its_node(&self, serial: Serial, task: TaskId) -> bool {
        let run = self.run(serial);
        let host = run.rows[task].node.as_ref().and_then(|node| self.state.node(node));
        host.is_some_and(|host| run.suits(task, host))
    }

    fn hold(&mut self, serial: Serial, task: TaskId, node: Name) -> Option<Move> {
        let from = self.run(serial).rows[task].node.clone();
        let moves = from.as_ref() != Some(&node);
        self.ledger.stirred.insert(node.clone());
        let run = self.run_mut(serial);
        super::edit_row(run, task, |row| {
            row.pinned = true;
            if moves {
                (row.state, row.node, row.leased_at) =
                    (TaskState::Pending, Some(node.clone()), None);
            }
        });
        moves.then(|| Move {
            task: run.id(task).to_owned(),
            from,
            to: node,
            cause: Cause::FrontEnd,
        })
    }

    /// Brings the ledger and the plan up to date with the moves of [`Self::hold`].
    fn announce(&mut self, serial: Serial, reason: &str, moves: Vec<Move>, now: f64) {
        if !moves.is_empty() {
            self.run_mut(serial).head.deviated = true;
            self.ledger.open(&self.state.runs[&serial]);
            self.revise(serial, reason.to_owned(), moves, now);
            self.call_for_repair(serial, reason.to_owned());
        }
    }

    /// Roughly how long it would be until `task` ended on `host`.
    fn finish_on(&self, run: &Run, task: TaskId, host: &Node, now: f64) -> f64 {
        let (crowd, whole) = (self.crowd(host, None, &BTreeSet::new(), now), Room::of(host));
        let has_room = (whole - crowd.used).holds(self.ledger.demand(run, task));
        run.workflow().task(task).work / host.speed
            + if has_room { 0.0 } else { crowd.seconds(whole) }
    }
}

fn has_not_started(run: &Run, task: TaskId) -> bool {
    matches!(run.rows[task].state, TaskState::Pending | TaskState::Released)
}
