//! The nodes that take tasks, with their free room.

use std::cell::OnceCell;
use std::ops::{Index, IndexMut};

use rustc_hash::FxHashMap;

use crate::learn::hardware_of;
use crate::live::cache::Cache;
use crate::live::state::{Name, Span};
use crate::model::{Node, Resources};
use crate::shared::Shared;

/// A search for room passes over this many full hosts at a time.
const BLOCK: usize = 64;
/// Beyond this many types of hardware, the rest have no pool.
const MAX_POOLS: usize = 64;
const EXAMPLES: usize = 4;

/// A task that has taken this many times its estimate discredits the estimates on its node.
const FAR_OVERDUE: f64 = 3.0;

/// Memory counts as full from this share on.
const FULL: f64 = 0.7;

pub type HostId = usize;

/// Room that is kept for a task from `seconds` on, and what is to `spare` beside it then. This is
/// EASY backfilling (Lifka, 1995), with one reservation for each node.
#[derive(Debug, Clone)]
pub struct Reservation {
    pub seconds: f64,
    pub spare: Resources,
}

pub struct Host {
    pub name: Name,
    pub node: Shared<Node>,
    pub capacity: Resources,
    pub free: Resources,
    /// For this cycle only.
    pub reservation: Option<Reservation>,
    /// A task that its plan ties to this node had a reservation when it was last looked at.
    pub is_awaited: bool,
    /// Each task in flight, and what its end will free.
    ends: OnceCell<Vec<(Span, Resources)>>,
}

impl Host {
    /// Whether a task may start now. If it will have ended by then, it may use reserved room.
    pub fn has_room(&self, demand: &Resources, seconds: Option<f64>) -> bool {
        self.free.holds(demand)
            && self.reservation.as_ref().is_none_or(|first| {
                seconds.is_some_and(|seconds| seconds < first.seconds) || first.spare.holds(demand)
            })
    }

    /// When `demand` should be free, unless held data or a follower's claim is in the way even then.
    pub fn next_room(&self, cache: &Cache, demand: &Resources, now: f64) -> Option<Reservation> {
        let ends = self.ends.get_or_init(|| self.tasks_in_flight(cache, now));
        let (mut free, mut seconds) = (self.free.clone(), 0.0_f64);
        ends.iter().find_map(|(span, freed)| {
            free += freed;
            seconds = seconds.max(span.left(now));
            free.holds(demand).then(|| Reservation { seconds, spare: &free - demand })
        })
    }

    pub fn has_far_overdue_task(&self, cache: &Cache, now: f64) -> bool {
        let ends = self.ends.get_or_init(|| self.tasks_in_flight(cache, now));
        ends.iter()
            .any(|(span, _)| now - span.began > FAR_OVERDUE * (span.expected_end - span.began))
    }

    fn tasks_in_flight(&self, cache: &Cache, now: f64) -> Vec<(Span, Resources)> {
        let Some(account) = cache.ledger.accounts.get(&self.name) else { return Vec::new() };
        // What a protected follower frees, its next task may take.
        let tasks = account.in_flight.iter().filter(|(serial, _)| {
            !account.protected.contains(serial) || account.lanes[serial].pending == 0
        });
        let end = |&(serial, task): &(_, _)| {
            let (run, mut freed) =
                (cache.run(serial), cache.ledger.demand(cache.run(serial), task));
            freed.memory -= i128::from(cache.ledger.entry(serial, task).kept_outputs);
            (run.span(task), freed)
        };
        let mut ends: Vec<_> = tasks.map(end).collect();
        ends.sort_by(|a, b| a.0.left(now).total_cmp(&b.0.left(now)));
        ends
    }
}

/// The hosts of one type of hardware.
pub struct Pool {
    pub hardware: Name,
    /// The one with the most memory.
    pub example: HostId,
    pub count: f64,
}

/// The most of each resource that any host of one block has free.
#[derive(Default)]
struct MostFree {
    anywhere: Resources,
    /// On a full cluster much memory is free, but only beside cores that are all taken.
    beside_cores: Resources,
}

impl MostFree {
    fn of(hosts: &[Host]) -> Self {
        let most = |most: Resources, host: &Host| most.max(&host.free);
        let with_cores = hosts.iter().filter(|host| host.free.cores > 0);
        Self {
            anywhere: hosts.iter().fold(Resources::default(), most),
            beside_cores: with_cores.fold(Resources::default(), most),
        }
    }

    fn may_hold(&self, demand: &Resources) -> bool {
        if demand.cores > 0 { &self.beside_cores } else { &self.anywhere }.holds(demand)
    }
}

#[derive(Default)]
pub struct Hosts {
    /// The fastest first and, among equals, the types of hardware in turn, so that the first few
    /// with room are a good sample.
    hosts: Vec<Host>,
    ids: FxHashMap<Name, HostId>,
    most_free: Vec<MostFree>,
    pub pools: Vec<Pool>,
    pub total: Resources,
    pub total_free: Resources,
    pub mean_speed: f64,
}

impl Hosts {
    /// Takes the inventory in afresh.
    pub fn rebuild(&mut self, cache: &Cache) {
        let mut seen: FxHashMap<&str, usize> = FxHashMap::default();
        let open = cache.state.inventory.nodes.iter().filter(|(_, node)| !node.cordoned);
        let mut nodes: Vec<_> = open
            .map(|(name, node)| {
                (*seen.entry(hardware_of(node)).and_modify(|n| *n += 1).or_insert(1), name, node)
            })
            .collect();
        nodes.sort_by(|a, b| b.2.speed.total_cmp(&a.2.speed).then(a.0.cmp(&b.0)));
        let old = std::mem::take(self);
        for (ordinal, name, node) in nodes {
            if ordinal == 1 && self.pools.len() < MAX_POOLS {
                let (hardware, example) = (hardware_of(node), self.hosts.len());
                self.pools.push(Pool {
                    hardware: hardware.into(),
                    example,
                    count: seen[hardware] as f64,
                });
            }
            let is_awaited = old.id(name).is_some_and(|id| old[id].is_awaited);
            let host = Host { is_awaited, ..new_host(cache, name, node) };
            self.total += &host.capacity;
            self.total_free += &host.free;
            self.mean_speed += node.speed;
            self.ids.insert(name.clone(), self.hosts.len());
            self.hosts.push(host);
        }
        for (id, host) in
            self.hosts.iter().enumerate().filter(|(_, host)| host.node.instance_type().is_some())
        {
            let pool =
                self.pools.iter_mut().find(|pool| *pool.hardware == *hardware_of(&host.node));
            if let Some(pool) =
                pool.filter(|pool| self.hosts[pool.example].node.memory < host.node.memory)
            {
                pool.example = id;
            }
        }
        self.mean_speed =
            if self.hosts.is_empty() { 1.0 } else { self.mean_speed / self.hosts.len() as f64 };
        self.most_free = self.hosts.chunks(BLOCK).map(MostFree::of).collect();
    }

    /// Reads one node's capacity and free room again.
    pub fn refresh(&mut self, cache: &Cache, name: &Name) {
        let Some((id, node)) = self.id(name).zip(cache.state.node(name)) else { return };
        let (old, new) = (&mut self.hosts[id], new_host(cache, name, node));
        self.total += &(&new.capacity - &old.capacity);
        self.total_free += &(&new.free - &old.free);
        *old = Host { reservation: old.reservation.take(), is_awaited: old.is_awaited, ..new };
        self.most_free[id / BLOCK] =
            self.hosts.chunks(BLOCK).nth(id / BLOCK).map(MostFree::of).unwrap_or_default();
    }

    pub fn id(&self, name: &str) -> Option<HostId> {
        self.ids.get(name).copied()
    }

    pub fn iter(&self) -> impl Iterator<Item = (HostId, &Host)> {
        self.hosts.iter().enumerate()
    }

    pub fn is_memory_full(&self) -> bool {
        (self.total_free.memory as f64) < (1.0 - FULL) * self.total.memory as f64
    }

    /// Whether every host is in a pool.
    pub fn are_all_pooled(&self) -> bool {
        self.pools.iter().map(|pool| pool.count).sum::<f64>() == self.hosts.len() as f64
    }

    /// One host of each pool. Where there are too many to have pools, the fastest few stand for all.
    pub fn examples(&self, suits: impl Fn(&Node) -> bool) -> impl Iterator<Item = &Node> {
        let examples = self.pools.iter().map(|pool| &*self[pool.example].node);
        let count = if self.pools.len() < MAX_POOLS { MAX_POOLS } else { EXAMPLES };
        examples.filter(move |node| suits(node)).take(count)
    }

    /// The hosts on which `demand` is free, reserved or not.
    pub fn with_free<'a>(
        &'a self,
        demand: &'a Resources,
    ) -> impl Iterator<Item = (HostId, &'a Host)> {
        let blocks = self
            .hosts
            .chunks(BLOCK)
            .enumerate()
            .filter(|&(block, _)| self.most_free[block].may_hold(demand));
        blocks
            .flat_map(|(block, hosts)| (block * BLOCK..).zip(hosts))
            .filter(|(_, host)| host.free.holds(demand))
    }
}

fn new_host(cache: &Cache, name: &Name, node: &Shared<Node>) -> Host {
    let capacity = node.capacity();
    let free = cache
        .ledger
        .accounts
        .get(name)
        .map_or_else(|| capacity.clone(), |account| account.free(&capacity));
    let (name, node, ends) = (name.clone(), node.clone(), OnceCell::new());
    Host { name, node, capacity, free, reservation: None, is_awaited: false, ends }
}

impl Index<HostId> for Hosts {
    type Output = Host;

    fn index(&self, id: HostId) -> &Host {
        &self.hosts[id]
    }
}

impl IndexMut<HostId> for Hosts {
    fn index_mut(&mut self, id: HostId) -> &mut Host {
        &mut self.hosts[id]
    }
}
