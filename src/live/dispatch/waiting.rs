//! Keeps the queue and the outlooks in line with the state, and sees that nothing starves.

use std::collections::{BTreeMap, BTreeSet};

use rustc_hash::FxHashMap;

use super::hosts::Hosts;
use super::outlook::{Group, Outlook};
use super::policy::{Policy, TaskStanding, TenantStanding, Turn};
use super::queue::{Queue, Ticket, Tier};
use crate::live::cache::Cache;
use crate::live::state::{Name, Run, Serial};
use crate::model::{Resources, TaskId};

/// Outlooks that are worked out again in one tick, only because time has passed.
const AGED_PER_TICK: usize = 32;
/// A starving workflow gets at most one in this many of its tenant's releases.
const STARVING_ONE_IN: u64 = 10;
/// The stored forecast follows the outlook once they differ by this share, or are this far apart.
const FORECAST_TOLERANCE: f64 = 0.05;
const SLIP_SECONDS: f64 = 30.0;
/// The shapes with named resources that other tasks make way for.
const RIVALS: usize = 32;

struct Workflow {
    outlook: Outlook,
    standing: Standing,
    /// When it last had a release, or nothing to release.
    served_at: f64,
}

/// What all tickets of a workflow are made with.
#[derive(Clone, Copy, PartialEq)]
struct Standing {
    priority: i32,
    is_absent: bool,
    last_lapse: u64,
}

impl Standing {
    fn of(cache: &mut Cache, serial: Serial) -> Self {
        let (last_lapse, head) = (cache.progress(serial).last_lapse, &cache.run(serial).head);
        Self { priority: head.priority, is_absent: head.absent, last_lapse }
    }
}

#[derive(Default)]
struct Tenant {
    /// The number of its last release among those of all tenants.
    last_release: u64,
    /// Its releases since a starving workflow last had one.
    releases_in_turn: u64,
    served_at: f64,
    starving: Option<(Serial, TaskId)>,
}

pub struct Waiting {
    pub queue: Queue,
    policy: Box<dyn Policy>,
    workflows: FxHashMap<Serial, Workflow>,
    tenants: BTreeMap<Name, Tenant>,
    /// The workflows that have tasks with named resources.
    with_named: BTreeSet<Serial>,
    releases: u64,
}

impl Waiting {
    pub fn new(policy: Box<dyn Policy>) -> Self {
        let (queue, workflows, tenants, with_named) = Default::default();
        Self { queue, policy, workflows, tenants, with_named, releases: 0 }
    }

    pub fn into_policy(self) -> Box<dyn Policy> {
        self.policy
    }

    pub fn outlook(&self, serial: Serial) -> &Outlook {
        &self.workflows[&serial].outlook
    }

    /// Takes in what has happened to the workflows. Returns whether the queue has gained or changed.
    pub fn catch_up(&mut self, cache: &mut Cache, hosts: &Hosts, now: f64) -> bool {
        let mut requeue = std::mem::take(&mut cache.ledger.requeue);
        for serial in cache.touched.clone() {
            if !cache.ledger.books.contains_key(&serial) {
                self.workflows.remove(&serial);
                self.with_named.remove(&serial);
                continue;
            }
            let standing = Standing::of(cache, serial);
            let (ended, run) = (cache.progress(serial).ended, cache.run(serial));
            match self.workflows.get_mut(&serial) {
                Some(known) if !known.outlook.is_stale(run, &cache.state, ended) => {
                    if std::mem::replace(&mut known.standing, standing) != standing {
                        requeue.extend(
                            self.queue.tickets_of(serial).map(|ticket| (serial, ticket.task)),
                        );
                    }
                }
                _ => self.refresh(cache, hosts, serial, &mut requeue, now),
            }
        }
        requeue.sort_unstable();
        requeue.dedup();
        requeue
            .into_iter()
            .fold(false, |any, (serial, task)| self.enqueue(cache, hosts, serial, task, now) || any)
    }

    fn refresh(
        &mut self,
        cache: &mut Cache,
        hosts: &Hosts,
        serial: Serial,
        requeue: &mut Vec<(Serial, TaskId)>,
        now: f64,
    ) {
        cache.progress(serial).ended = 0;
        let (standing, run) = (Standing::of(cache, serial), cache.run(serial));
        let fresh = || Workflow { outlook: Outlook::default(), standing, served_at: now };
        let known = self.workflows.entry(serial).or_insert_with(fresh);
        known.standing = standing;
        known.outlook.refresh(run, &cache.state, hosts, now);
        requeue.extend(self.queue.tickets_of(serial).map(|ticket| (serial, ticket.task)));
        if known.outlook.groups.values().any(|group| !group.demand.named.is_empty()) {
            self.with_named.insert(serial);
        }
        let (old, new) = (run.head.forecast, known.outlook.forecast);
        let differs = |old: f64, new: f64| (old - new).abs() > FORECAST_TOLERANCE * new;
        let has_slipped = new.at - old.at > SLIP_SECONDS.max(FORECAST_TOLERANCE * new.alone);
        if old.at == 0.0
            || has_slipped
            || differs(old.alone, new.alone)
            || differs(old.load, new.load)
        {
            cache.run_mut(serial).head.forecast = new;
        }
    }

    /// Gives a task a new ticket if it is ready, and returns whether it is.
    fn enqueue(
        &mut self,
        cache: &Cache,
        hosts: &Hosts,
        serial: Serial,
        task: TaskId,
        now: f64,
    ) -> bool {
        let run = cache.state.runs.get(&serial).filter(|run| run.is_placed_late());
        let run = run.filter(|_| cache.ledger.entry(serial, task).is_ready);
        let Some((run, known)) = run.zip(self.workflows.get_mut(&serial)) else {
            self.queue.remove(serial, task);
            return false;
        };
        if self.queue.tickets_of(serial).next().is_none() {
            known.served_at = now;
        }
        let outlook = &mut known.outlook;
        outlook.admit(run, &cache.state, hosts, task, now);
        let lead = if outlook.take_probe(task) { outlook.forecast.alone } else { 0.0 };
        let latest_start = outlook.forecast.deadline - outlook.rank[task] - lead;
        let (shape, mut least) = (outlook.shapes[task], cache.ledger.demand(run, task));
        least.memory *= i128::from(!run.spec.submission.sizes_memory);
        if !least.named.is_empty() {
            self.with_named.insert(serial);
        }
        self.queue.insert(run.tenant(), shape, self.ticket(run, task, latest_start), least);
        true
    }

    pub fn ticket(&self, run: &Run, task: TaskId, latest_start: f64) -> Ticket {
        let (tier, turn) = if run.is_lapsed(task) {
            // Any of them may be back, so they take turns.
            let known = self.workflows.get(&run.serial);
            let last_lapse = known.map_or(0, |known| known.standing.last_lapse);
            (Tier::Lapsed, Turn(last_lapse as i64, latest_start))
        } else {
            let standing = TaskStanding { priority: run.head.priority, latest_start };
            (Tier::Normal, self.policy.task_turn(standing))
        };
        Ticket { tier, turn, serial: run.serial, task }
    }

    /// The tenant's turn if it also had `reserved`, and when it was last served.
    pub fn tenant_turn(
        &self,
        cache: &Cache,
        hosts: &Hosts,
        tenant: &Name,
        reserved: &Resources,
    ) -> (Turn, u64) {
        let used = cache
            .ledger
            .tenants
            .get(tenant)
            .map_or_else(|| reserved.clone(), |used| used + reserved);
        let (dominant_share, weight) =
            (used.dominant_share(&hosts.total), cache.settings.weight(tenant));
        let last_release = self.tenants.get(tenant).map_or(0, |tenant| tenant.last_release);
        (self.policy.tenant_turn(TenantStanding { dominant_share, weight }), last_release)
    }

    /// The pending tasks that ask for named resources.
    pub fn rivals(&self, cache: &Cache) -> Vec<&Group> {
        let present = self.with_named.iter().filter(|&&serial| {
            let run = cache.run(serial);
            run.is_placed_late() && !run.head.absent && !run.head.stalled
        });
        let groups = present.flat_map(|serial| self.workflows[serial].outlook.groups.values());
        groups
            .filter(|group| group.pending > 0 && !group.demand.named.is_empty())
            .take(RIVALS)
            .collect()
    }

    pub fn note_release(&mut self, run: &Run, task: TaskId, now: f64) {
        self.releases += 1;
        let tenant = self.tenants.entry(run.tenant().clone()).or_default();
        (tenant.last_release, tenant.releases_in_turn) =
            (self.releases, tenant.releases_in_turn + 1);
        tenant.served_at = now;
        if tenant.starving.take_if(|(serial, _)| *serial == run.serial).is_some() {
            tenant.releases_in_turn = 0;
        }
        let Some(known) = self.workflows.get_mut(&run.serial) else { return };
        known.served_at = now;
        if let Some(group) =
            known.outlook.shapes.get(task).and_then(|shape| known.outlook.groups.get_mut(shape))
        {
            group.pending = group.pending.saturating_sub(1);
        }
    }

    /// The one task of each tenant that goes out of turn, while it is ready.
    pub fn starving(&self, cache: &Cache) -> impl Iterator<Item = (Serial, TaskId)> {
        let all = self.tenants.values().filter_map(|tenant| tenant.starving);
        all.filter(|&(serial, task)| {
            cache.ledger.entry(serial, task).is_ready && cache.run(serial).takes_releases()
        })
    }

    /// What time alone brings about: old outlooks are worked out again, and each tenant's workflow
    /// that has gone longest without a release may go out of turn.
    pub fn age(&mut self, cache: &mut Cache, hosts: &Hosts, now: f64) {
        let (mut aged, mut longest) = (Vec::new(), BTreeMap::new());
        for (&serial, book) in &cache.ledger.books {
            let (run, Some(known)) = (cache.run(serial), self.workflows.get_mut(&serial)) else {
                continue;
            };
            if book.ready + run.in_flight() > 0 && known.outlook.is_old(now) {
                aged.push((known.outlook.forecast.at, serial));
            }
            if book.ready == 0 || !run.takes_releases() || run.head.absent {
                known.served_at = now;
            } else if now > known.served_at + cache.settings.starvation_seconds {
                let first =
                    longest.entry(run.tenant().clone()).or_insert((known.served_at, serial));
                *first = if known.served_at < first.0 { (known.served_at, serial) } else { *first };
            }
        }
        let has_waited =
            |name: &Name| longest.contains_key(name) || cache.ledger.tenants.contains_key(name);
        self.tenants.retain(|name, _| {
            has_waited(name) || self.queue.heads().any(|(other, _)| other == name)
        });
        self.tenants.values_mut().for_each(|tenant| tenant.starving = None);
        for (name, (_, serial)) in longest {
            let first = self.first_ready(cache, serial);
            let tenant = self.tenants.entry(name).or_default();
            let is_due = tenant.releases_in_turn + 1 >= STARVING_ONE_IN
                || now > tenant.served_at + cache.settings.starvation_seconds;
            tenant.starving = first.filter(|_| is_due).map(|task| (serial, task));
        }

        aged.sort_by(|a, b| a.0.total_cmp(&b.0));
        let mut requeue = std::mem::take(&mut cache.ledger.requeue);
        for (_, serial) in aged.into_iter().take(AGED_PER_TICK) {
            self.refresh(cache, hosts, serial, &mut requeue, now);
        }
        cache.ledger.requeue = requeue;
    }

    fn first_ready(&self, cache: &Cache, serial: Serial) -> Option<TaskId> {
        let firsts = cache
            .ledger
            .lanes(serial)
            .filter_map(|(_, lane)| Some(lane.tasks[*lane.ready.first()? as usize]));
        let planned = firsts.min_by_key(|&task| cache.run(serial).rows[task].position);
        planned.or_else(|| self.queue.tickets_of(serial).min().map(|ticket| ticket.task))
    }
}
