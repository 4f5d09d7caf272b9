//! The tasks that one pass looks at, across all tenants, in the order that the policy gives.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap};

use super::policy::Turn;
use super::queue::{Queue, Ticket, Tier};
use super::shape::Shape;
use crate::live::state::Name;
use crate::model::Resources;

/// How far a pass goes down one shape's line without releasing anything.
pub const PATIENCE: u32 = 12;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Candidate {
    pub ticket: Ticket,
    /// Its line in the [`Queue`], if the next task of that is to follow it, and the patience left.
    pub line: Option<(Shape, u32)>,
}

#[derive(Default)]
struct Waiting {
    candidates: BinaryHeap<Reverse<Candidate>>,
    /// What has been reserved for the tenant in this pass.
    reserved: Resources,
}

/// Tells a tenant's turn from what is reserved for it, and when it was last served.
pub trait TenantOrder: Fn(&Name, &Resources) -> (Turn, u64) {}
impl<F: Fn(&Name, &Resources) -> (Turn, u64)> TenantOrder for F {}

/// Whether all that the tenant has left has lapsed, its turn, and its name.
type Place = (bool, (Turn, u64), Name);

#[derive(Default)]
pub struct Lineup {
    tenants: BTreeMap<Name, Waiting>,
    order: BinaryHeap<Reverse<Place>>,
}

impl Lineup {
    pub fn add(&mut self, tenant: &Name, candidate: Candidate) {
        match self.tenants.get_mut(tenant) {
            Some(waiting) => waiting.candidates.push(Reverse(candidate)),
            None => {
                self.tenants.entry(tenant.clone()).or_default().candidates.push(Reverse(candidate))
            }
        }
    }

    /// Whether all candidates have one tenant, tier and priority, so that it wrongs nobody if one
    /// leaves a node to another.
    pub fn is_among_equals(&self) -> bool {
        let all = self.tenants.values().flat_map(|waiting| &waiting.candidates);
        let mut classes = all.map(|Reverse(Candidate { ticket, .. })| (ticket.tier, ticket.turn.0));
        self.tenants.len() == 1
            && classes.next().is_some_and(|first| classes.all(|other| other == first))
    }

    /// To be called once all candidates are in.
    pub fn begin(&mut self, order: impl TenantOrder) {
        for tenant in self.tenants.keys().cloned().collect::<Vec<_>>() {
            self.resume(tenant, &Resources::default(), &order);
        }
    }

    /// The candidate whose turn it is. Its tenant is out of the order until [`Self::resume`].
    pub fn next(&mut self) -> Option<(Name, Candidate)> {
        let Reverse((.., tenant)) = self.order.pop()?;
        let Reverse(candidate) = self.tenants.get_mut(&tenant)?.candidates.pop()?;
        Some((tenant, candidate))
    }

    /// Lines up the task behind `candidate`, unless `strain` uses up the patience with its line.
    pub fn follow(&mut self, queue: &Queue, tenant: &Name, candidate: Candidate, strain: u32) {
        let Some((shape, patience)) = candidate.line.filter(|&(_, patience)| patience > strain)
        else {
            return;
        };
        if let Some(ticket) = queue.after(tenant, shape, candidate.ticket) {
            self.add(tenant, Candidate { ticket, line: Some((shape, patience - strain)) });
        }
    }

    /// Puts a tenant back into the order, with `reserved` more to its name.
    pub fn resume(&mut self, tenant: Name, reserved: &Resources, order: impl TenantOrder) {
        let Some(waiting) = self.tenants.get_mut(&tenant) else { return };
        waiting.reserved += reserved;
        if let Some(Reverse(next)) = waiting.candidates.peek() {
            let is_lapsed = next.ticket.tier == Tier::Lapsed;
            // Those that have lapsed take turns regardless of tenants.
            let turn = match is_lapsed {
                true => (next.ticket.turn, 0),
                false => order(&tenant, &waiting.reserved),
            };
            self.order.push(Reverse((is_lapsed, turn, tenant)));
        }
    }
}
