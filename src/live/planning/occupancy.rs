//! What other workflows want of a node, summed up so that their number does not matter.

use crate::live::cache::Cache;
use crate::live::state::Serial;
use crate::model::{Node, NodeId, Resources};
use crate::planner::Reservation;

#[derive(Debug, Clone, Default)]
pub struct Occupancy {
    /// What their tasks in flight take up, and for how long on average.
    pub used: Resources,
    used_seconds: f64,
    /// How long the pending tasks that are tied to the node would fill all of it.
    backlog_seconds: f64,
}

impl Occupancy {
    /// What the workflows other than `except` want of `node`.
    pub fn of(cache: &Cache, node: &Node, except: Option<Serial>, now: f64) -> Self {
        let (capacity, mut occupancy) = (node.capacity(), Self::default());
        let Some(account) = cache.ledger.accounts.get(node.name.as_str()) else { return occupancy };
        let mut weight = f64::MIN_POSITIVE;
        for &(serial, task) in account.in_flight.iter().filter(|key| Some(key.0) != except) {
            let (run, demand) = (cache.run(serial), cache.ledger.demand(cache.run(serial), task));
            occupancy.used_seconds += demand.dominant_share(&capacity) * run.span(task).left(now);
            weight += demand.dominant_share(&capacity);
            occupancy.used += &demand;
        }
        occupancy.used_seconds /= weight;
        let is_queued = |serial: Serial| {
            Some(serial) != except
                && (!cache.blocked.contains(&serial) || cache.run(serial).head.waiting.is_none())
        };
        let lanes =
            account.lanes.iter().filter(|&(&serial, lane)| lane.pending > 0 && is_queued(serial));
        let backlog: Resources = lanes.map(|(_, lane)| lane.backlog.clone()).sum();
        Self { backlog_seconds: node.runtime(backlog.dominant_share(&capacity)), ..occupancy }
    }

    /// How long all of it would fill the whole of a node.
    pub fn seconds(&self, capacity: &Resources) -> f64 {
        self.used_seconds * self.used.dominant_share(capacity) + self.backlog_seconds
    }

    /// The same for the planner to work around, unless it takes no time.
    pub fn reservation(&self, node: NodeId, capacity: &Resources) -> Option<Reservation> {
        let (finish, amount) = match self.backlog_seconds > 0.0 {
            true => (self.seconds(capacity), capacity.clone()),
            false => (self.used_seconds, self.used.min(capacity)),
        };
        (finish > 0.0).then_some(Reservation { node, start: 0.0, finish, amount })
    }
}
