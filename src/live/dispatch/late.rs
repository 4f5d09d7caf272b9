//! Chooses the node of a task at the moment that it may start.
//!
//! Each node gets a cost for the task: how much it would delay the workflow's end, and how much
//! better other tasks could use it. The task starts on the cheapest node that has room, unless it is
//! urgent and would end sooner by waiting for a faster one.

use super::hosts::{Host, HostId, Hosts, Reservation};
use super::outlook::{Group, Outlook};
use super::verdict::{Release, Verdict};
use crate::learn::{Knowledge, hardware_of};
use crate::live::cache::Cache;
use crate::live::state::Run;
use crate::model::{Node, Resources, TaskId};

/// On a large cluster, so many nodes with room are compared, and so many without.
const SAMPLE: usize = 32;
const BUSY_SAMPLE: usize = 16;
/// The largest inputs, whose transfers are counted.
const INPUTS: usize = 8;
/// A task is urgent once its rank is this share of the time that the workflow has left.
const URGENT: f64 = 0.9;
/// The cost of delaying the end by all the time that is left, and the least delay worth a wait.
const DELAY_COST: f64 = 10.0;
const NOTABLE_DELAY: f64 = 0.05;
/// The cost of a slow node to a task that takes all the time that is left, urgent or not.
const SLOWNESS_COST: f64 = 2.0;
/// The cost of leaving a node all of its cores and none of its memory, or the other way round.
const IMBALANCE_COST: f64 = 0.1;
/// A node whose surcharge is below this is as good as any.
const FAIR_SURCHARGE: f64 = 0.12;
/// The cost of taking what another task needs beside an idle GPU.
const STRANDING_COST: f64 = 1.0;

/// What a choice depends on, besides the task.
pub struct Scene<'a> {
    pub cache: &'a Cache,
    pub hosts: &'a Hosts,
    /// The pending tasks of all workflows that ask for a named resource.
    pub rivals: &'a [&'a Group],
    /// Whether a task may leave a node to later ones that suit it better.
    pub may_defer: bool,
    pub may_reserve: bool,
    pub now: f64,
}

struct Choice<'a> {
    scene: &'a Scene<'a>,
    run: &'a Run,
    task: TaskId,
    outlook: &'a Outlook,
    group: &'a Group,
    known: &'a Knowledge,
    demand: Resources,
    horizon: f64,
    /// The node, end and size of the inputs that take time to arrive.
    inputs: Vec<(&'a Node, f64, u64)>,
}

#[derive(Clone, Copy)]
struct Offer {
    host: HostId,
    seconds: f64,
    delay: f64,
    surcharge: f64,
    strands: bool,
    cost: f64,
}

pub fn decide(scene: &Scene, run: &Run, task: TaskId, outlook: &Outlook) -> Verdict {
    let mut demand = scene.cache.ledger.demand(run, task);
    let fits_nowhere =
        || !scene.hosts.with_free(&demand).any(|(_, host)| run.admits(task, &host.node));
    let is_tight =
        run.spec.submission.sizes_memory && (scene.hosts.is_memory_full() || fits_nowhere());
    let sized_memory = outlook.sized_memory(run, task, is_tight, scene.now);
    demand.memory = sized_memory.map_or(demand.memory, i128::from);
    let choice = Choice {
        scene,
        run,
        task,
        outlook,
        group: outlook.group(task),
        known: scene.cache.state.knowledge(run.tenant()),
        demand,
        horizon: outlook.horizon(scene.now),
        inputs: inputs(scene.cache, run, task),
    };
    let is_estimated = !outlook.estimates.is_guess(run, task);
    let is_urgent = outlook.rank[task] > URGENT * choice.horizon;
    let is_fair =
        |offer: &Offer| !scene.may_defer || (offer.surcharge <= FAIR_SURCHARGE && !offer.strands);
    let Some(free) = choice.best_free(is_estimated) else {
        let busy = choice.best_busy().filter(|(busy, _)| is_urgent || is_fair(busy));
        return busy.map_or(Verdict::Wait, |(busy, room)| Verdict::Reserve(busy.host, room));
    };
    let may_wait = is_estimated && (free.delay > NOTABLE_DELAY || !is_fair(&free));
    let better =
        may_wait.then(|| choice.best_busy()).flatten().filter(|(busy, _)| busy.cost < free.cost);
    match better {
        Some((busy, room)) if free.delay > NOTABLE_DELAY && busy.delay < free.delay => {
            Verdict::Reserve(busy.host, room)
        }
        _ if is_fair(&free) => choice.release(free, is_estimated, sized_memory),
        None if (is_urgent || !is_estimated) && !free.strands => {
            choice.release(free, is_estimated, sized_memory)
        }
        _ => Verdict::Defer,
    }
}

impl Choice<'_> {
    fn release(self, offer: Offer, is_estimated: bool, sized_memory: Option<u64>) -> Verdict {
        let Offer { host, seconds, .. } = offer;
        Verdict::Release(Release { host, takes: self.demand, seconds, is_estimated, sized_memory })
    }

    /// The cheapest node on which the task could start now.
    fn best_free(&self, is_estimated: bool) -> Option<Offer> {
        let hosts = self.scene.hosts.with_free(&self.demand).filter(|(_, host)| self.may_use(host));
        let offers = hosts.filter_map(|(id, host)| {
            let mut offer = self.offer(id, host, 0.0);
            if !host.has_room(&self.demand, is_estimated.then_some(offer.seconds)) {
                return None;
            }
            if let Some(rival) = self.strands(host, offer.seconds) {
                if self.can_do_without(|other| !other.capacity.holds(&rival.demand)) {
                    return None;
                }
                // With no other choice, it only lets the rivals that are ready go first.
                (offer.strands, offer.cost) = (true, offer.cost + STRANDING_COST);
            }
            let left = |of: fn(&Resources) -> i128| {
                (of(&host.free) - of(&self.demand)) as f64 / of(&host.capacity).max(1) as f64
            };
            let imbalance = (left(|room| room.cores) - left(|room| room.memory)).abs();
            Some((offer.cost + IMBALANCE_COST * imbalance, offer))
        });
        offers.take(SAMPLE).min_by(|a, b| a.0.total_cmp(&b.0)).map(|(_, offer)| offer)
    }

    /// The cheapest node to wait for, among those that nobody else waits for.
    fn best_busy(&self) -> Option<(Offer, Reservation)> {
        let Scene { cache, hosts, may_reserve, now, .. } = *self.scene;
        let hosts = hosts.iter().take_while(|_| may_reserve).filter(|(_, host)| {
            host.reservation.is_none()
                && host.capacity.holds(&self.demand)
                && !host.free.holds(&self.demand)
                && self.may_use(host)
        });
        let offers = hosts.filter_map(|(id, host)| {
            let room = host.next_room(cache, &self.demand, now)?;
            let offer = self.offer(id, host, room.seconds);
            Some((Offer { cost: offer.cost + room.seconds / self.horizon, ..offer }, room))
        });
        offers.take(BUSY_SAMPLE).min_by(|a, b| a.0.cost.total_cmp(&b.0.cost))
    }

    fn may_use(&self, host: &Host) -> bool {
        let (row, probation) = (&self.run.rows[self.task], &self.scene.cache.probation);
        let is_steady = |host: &Host| !probation.contains_key(&host.name);
        !host.is_awaited
            && (!row.pinned || row.node.as_ref() == Some(&host.name))
            && self.run.admits(self.task, &host.node)
            && (is_steady(host) || row.pinned || !self.can_do_without(is_steady))
    }

    /// Whether some node that `is_other` suits the task.
    fn can_do_without(&self, is_other: impl Fn(&Host) -> bool) -> bool {
        !self.run.rows[self.task].pinned
            && self
                .scene
                .hosts
                .iter()
                .any(|(_, host)| is_other(host) && self.run.suits(self.task, &host.node))
    }

    /// Tasks that will want an idle named resource of the node, such as a GPU, while this one runs
    /// there, and would then lack the memory or cores to go with it.
    fn strands(&self, host: &Host, seconds: f64) -> Option<&Group> {
        self.scene.rivals.iter().copied().find(|rival| {
            let mut names = rival.demand.named.iter().map(|(name, _)| name);
            let copies = |room: &Resources| {
                (1.0 / rival.demand.dominant_share(room).max(1e-9) + 1e-9)
                    .floor()
                    .min(rival.pending as f64)
            };
            rival.ready_at < self.scene.now + seconds * 0.99
                && names.any(|name| self.demand.named.get(name) == 0)
                && host.free.holds(&rival.demand)
                && copies(&(&host.free - &self.demand)) < copies(&host.free)
        })
    }

    /// What it means to start on `host` after `wait` seconds.
    fn offer(&self, id: HostId, host: &Host, wait: f64) -> Offer {
        let (estimates, rank) = (&self.outlook.estimates, self.outlook.rank[self.task]);
        let running = estimates.seconds(self.known, self.task, &host.node);
        let at_best = estimates.work[self.task] / self.group.best_speed;
        let seconds = running + (self.arrival(&host.node) - self.scene.now - wait).max(0.0);
        let overrun = |path: f64| (path / self.horizon - URGENT).max(0.0);
        let delay = DELAY_COST
            * (overrun(wait + seconds + (rank - at_best).max(0.0)) - overrun(rank)).max(0.0);
        let slowness = if at_best > 0.0 { (seconds / at_best).ln().max(0.0) } else { 0.0 };
        let surcharge = match self.group.surcharges.as_slice() {
            [] => slowness,
            priced => {
                let pool =
                    priced.iter().find(|(hardware, _)| **hardware == *hardware_of(&host.node));
                let own_delay = if running > 0.0 { (seconds / running).ln() } else { 0.0 };
                pool.map_or(slowness, |&(_, surcharge)| {
                    surcharge.min(3.0) + own_delay - self.known.node_offset(&host.node)
                })
            }
        };
        let cost = delay + surcharge + SLOWNESS_COST * slowness * at_best / self.horizon;
        Offer { host: id, seconds, delay, surcharge, strands: false, cost }
    }

    /// When the last input would be on `node`.
    fn arrival(&self, node: &Node) -> f64 {
        let network = self.scene.cache.state.network();
        let remote = self.inputs.iter().filter(|(source, ..)| source.name != node.name);
        let arrivals =
            remote.map(|&(source, end, bytes)| end + bytes as f64 / network.between(source, node));
        arrivals.fold(f64::MIN, f64::max)
    }
}

fn inputs<'a>(cache: &'a Cache, run: &'a Run, task: TaskId) -> Vec<(&'a Node, f64, u64)> {
    let mut links: Vec<_> = run.spec.parents(task).iter().filter(|link| link.bytes > 0).collect();
    if links.len() > INPUTS {
        links.select_nth_unstable_by_key(INPUTS, |link| std::cmp::Reverse(link.bytes));
    }
    let input = |link: &crate::model::Link| {
        let row = &run.rows[link.task];
        Some((&**cache.state.node(row.node.as_ref()?)?, run.head.origin + row.finish, link.bytes))
    };
    links.into_iter().take(INPUTS).filter_map(input).collect()
}
