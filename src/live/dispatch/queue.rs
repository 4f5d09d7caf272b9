//! The ready tasks that are placed late, by tenant and shape, in the order of their turns.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound::{Excluded, Unbounded};

use rustc_hash::FxHashMap;

use super::policy::Turn;
use super::shape::Shape;
use crate::live::state::{Name, Serial};
use crate::model::{Resources, TaskId};

/// What goes before the policy's turn.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Tier {
    /// Its workflow has been passed over for too long.
    Starving,
    Normal,
    /// It, or another task of its workflow, did not use a release.
    Lapsed,
}

/// A task's place among those of its tenant.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Ticket {
    pub tier: Tier,
    pub turn: Turn,
    pub serial: Serial,
    pub task: TaskId,
}

#[derive(Debug)]
struct Line {
    tickets: BTreeSet<Ticket>,
    /// No task in it takes less.
    least: Resources,
}

#[derive(Debug, Default)]
struct Tenant {
    lines: FxHashMap<Shape, Line>,
    /// The first ticket of each line.
    heads: BTreeSet<(Ticket, Shape)>,
}

#[derive(Debug, Default)]
pub struct Queue {
    tenants: BTreeMap<Name, Tenant>,
    places: BTreeMap<(Serial, TaskId), (Name, Shape, Ticket)>,
}

impl Queue {
    pub fn insert(&mut self, tenant: &Name, shape: Shape, ticket: Ticket, least: Resources) {
        self.remove(ticket.serial, ticket.task);
        self.places.insert((ticket.serial, ticket.task), (tenant.clone(), shape, ticket));
        let tenant = self.tenants.entry(tenant.clone()).or_default();
        let line = tenant
            .lines
            .entry(shape)
            .or_insert_with(|| Line { tickets: BTreeSet::new(), least: least.clone() });
        line.least = line.least.min(&least);
        tenant.edit(shape, |tickets| _ = tickets.insert(ticket));
    }

    pub fn remove(&mut self, serial: Serial, task: TaskId) {
        let Some((name, shape, ticket)) = self.places.remove(&(serial, task)) else { return };
        let Some(tenant) = self.tenants.get_mut(&name) else { return };
        tenant.edit(shape, |tickets| _ = tickets.remove(&ticket));
        if tenant.lines.is_empty() {
            self.tenants.remove(&name);
        }
    }

    pub fn tickets_of(&self, serial: Serial) -> impl Iterator<Item = Ticket> {
        let first = |serial| (serial, TaskId::new(0));
        self.places.range(first(serial)..first(serial + 1)).map(|(_, &(.., ticket))| ticket)
    }

    /// Each tenant with the first ticket of each of its lines, and the least that the line takes.
    pub fn heads(
        &self,
    ) -> impl Iterator<Item = (&Name, impl Iterator<Item = (Ticket, Shape, &Resources)>)> {
        self.tenants.iter().map(|(name, tenant)| {
            (
                name,
                tenant
                    .heads
                    .iter()
                    .map(|&(ticket, shape)| (ticket, shape, &tenant.lines[&shape].least)),
            )
        })
    }

    /// No task in the line takes less.
    pub fn least(&self, tenant: &str, shape: Shape) -> Option<&Resources> {
        Some(&self.tenants.get(tenant)?.lines.get(&shape)?.least)
    }

    /// The ticket that follows `ticket` in its line.
    pub fn after(&self, tenant: &str, shape: Shape, ticket: Ticket) -> Option<Ticket> {
        let line = self.tenants.get(tenant)?.lines.get(&shape)?;
        line.tickets.range((Excluded(ticket), Unbounded)).next().copied()
    }
}

impl Tenant {
    fn edit(&mut self, shape: Shape, edit: impl FnOnce(&mut BTreeSet<Ticket>)) {
        let Some(line) = self.lines.get_mut(&shape) else { return };
        let before = line.tickets.first().copied();
        edit(&mut line.tickets);
        let after = line.tickets.first().copied();
        if before != after {
            before.into_iter().for_each(|head| _ = self.heads.remove(&(head, shape)));
            self.heads.extend(after.map(|head| (head, shape)));
        }
        if after.is_none() {
            self.lines.remove(&shape);
        }
    }
}
