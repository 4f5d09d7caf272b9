//! The scheduling cycle.

use std::collections::{BTreeMap, BTreeSet};

use super::hosts::{HostId, Hosts};
use super::late::{self, Scene};
use super::lineup::{Candidate, Lineup, PATIENCE};
use super::planned;
use super::policy::Policy;
use super::queue::{Ticket, Tier};
use super::steal::Backlog;
use super::verdict::{Release, Verdict};
use super::waiting::Waiting;
use crate::live::cache::Cache;
use crate::live::planning::misfit;
use crate::live::safety::{banker, followers};
use crate::live::state::{Cause, Move, Name, Serial, TaskState};
use crate::model::{Resources, TaskId};

/// The lines of each tenant that are looked at after an event. A tick looks at more.
const LINES: usize = 128;
const LINES_IN_TICK: usize = 4096;
/// Tasks that are placed late reserve at most this many nodes.
const RESERVATIONS: usize = 24;
/// How much of the [`PATIENCE`] with a line one task uses up that gets no room at all.
const NO_ROOM: u32 = 4;

pub struct Dispatcher {
    hosts: Hosts,
    waiting: Waiting,
    backlog: Backlog,
    is_tick: bool,
}

/// What one cycle has decided so far.
#[derive(Default)]
struct Round {
    /// The nodes whose room or queue had changed.
    changed: BTreeSet<Name>,
    reserved: BTreeMap<(Serial, TaskId), HostId>,
    /// For each node, the tasks that are tied to it and were not released.
    left: BTreeMap<HostId, Vec<(Serial, TaskId)>>,
}

impl Dispatcher {
    pub fn new(policy: Box<dyn Policy>) -> Self {
        let (hosts, backlog) = Default::default();
        Self { hosts, waiting: Waiting::new(policy), backlog, is_tick: false }
    }

    pub fn into_policy(self) -> Box<dyn Policy> {
        self.waiting.into_policy()
    }

    /// Has the next cycle reconsider what waits, although only time has passed.
    pub fn tick(&mut self) {
        self.is_tick = true;
    }

    /// Releases every task that may start after the changes so far.
    pub fn run(&mut self, cache: &mut Cache, now: f64) {
        while self.is_tick
            || cache.nodes_changed
            || !(cache.touched.is_empty() && cache.ledger.dirty.is_empty())
        {
            self.cycle(cache, now);
        }
    }

    fn cycle(&mut self, cache: &mut Cache, now: f64) {
        // 1. Check that the promises of safety still hold, and take stock of the free room.
        let changed = self.take_stock(cache, now);
        let mut round = Round { changed, ..Round::default() };

        // 2. Bring estimates and ranks up to date, and queue the tasks that have become ready.
        if self.is_tick {
            self.waiting.age(cache, &self.hosts, now);
        }
        let has_news = self.waiting.catch_up(cache, &self.hosts, now);

        if has_news || self.is_tick || !round.changed.is_empty() {
            // 3. In the policy's order, let each task take a node that suits it well, or reserve one.
            let any_deferred = self.pass(cache, &mut round, true, now);

            // 4. Let those that held back take what is still free.
            if any_deferred {
                self.waiting.catch_up(cache, &self.hosts, now);
                self.pass(cache, &mut round, false, now);
            }

            // 5. Let idle nodes take over tasks that are overdue on their planned ones.
            self.steal(cache, &round, now);
            round.reserved.values().for_each(|&host| self.hosts[host].reservation = None);
        }

        // 6. Give the room that is left to followers of plans that wait for it.
        round.changed.iter().for_each(|node| followers::protect_waiting(cache, node, now));

        // 7. Say of each workflow that has changed whether it waits for other nodes, and why.
        self.waiting.catch_up(cache, &self.hosts, now);
        cache.touched.clone().into_iter().for_each(|serial| note_misfits(cache, serial));
        cache.touched.clear();
        self.is_tick = false;
    }

    /// Returns the nodes whose room or queue has changed.
    fn take_stock(&mut self, cache: &mut Cache, now: f64) -> BTreeSet<Name> {
        // A follower whose own needs have grown is the one to be told, not its neighbours.
        for serial in cache.touched.intersection(&cache.repairs).copied().collect::<Vec<_>>() {
            followers::judge(cache, serial, now);
        }
        let mut changed = BTreeSet::new();
        while let Some(node) = cache.ledger.dirty.pop_first() {
            followers::withdraw_overdrawn(cache, &node, now);
            changed.insert(node);
        }
        if std::mem::take(&mut cache.nodes_changed) {
            self.hosts.rebuild(cache);
        }
        for node in &changed {
            cache
                .ledger
                .accounts
                .get_mut(node)
                .into_iter()
                .for_each(|account| account.forget_idle_lanes());
            cache.ledger.drop_if_empty(node);
            self.hosts.refresh(cache, node);
            self.hosts.id(node).into_iter().for_each(|host| self.hosts[host].is_awaited = false);
            self.backlog.clear(node);
            banker::repair_outgrown(cache, node);
        }
        changed
    }

    /// Goes through the waiting tasks once. Returns whether any left its room to later ones.
    fn pass(&mut self, cache: &mut Cache, round: &mut Round, is_first: bool, now: f64) -> bool {
        let (mut lineup, least) = self.line_up(cache, round, is_first);
        let (may_defer, mut any_deferred) = (is_first && lineup.is_among_equals(), false);
        let mut is_full =
            least.as_ref().is_some_and(|least| self.hosts.with_free(least).next().is_none());
        lineup.begin(|tenant, reserved| {
            self.waiting.tenant_turn(cache, &self.hosts, tenant, reserved)
        });
        while !is_full && let Some((tenant, candidate)) = lineup.next() {
            let key @ (serial, task) = (candidate.ticket.serial, candidate.ticket.task);
            let (mut strain, mut reserved) = (0, Resources::default());
            if self.is_hopeless(round, &tenant, candidate) {
                strain = PATIENCE;
            } else if cache.ledger.entry(serial, task).is_ready
                && !round.reserved.contains_key(&key)
            {
                let is_late = cache.run(serial).is_placed_late();
                let verdict = match is_late {
                    true => self.place_late(cache, round, candidate.ticket, may_defer, now),
                    false => planned::decide(cache, &self.hosts, cache.run(serial), task, now),
                };
                if !is_late && !matches!(verdict, Verdict::Release(_)) {
                    let host = cache.run(serial).rows[task]
                        .node
                        .as_ref()
                        .and_then(|node| self.hosts.id(node));
                    host.into_iter().for_each(|host| round.left.entry(host).or_default().push(key));
                }
                match verdict {
                    Verdict::Release(release) => {
                        self.release(cache, serial, task, release, now);
                        is_full = least
                            .as_ref()
                            .is_some_and(|least| self.hosts.with_free(least).next().is_none());
                    }
                    Verdict::Reserve(host, mut room) => {
                        // Nothing passes a task on the word of estimates that have failed it.
                        if candidate.ticket.tier == Tier::Starving
                            || self.hosts[host].has_far_overdue_task(cache, now)
                        {
                            room.seconds = 0.0;
                        }
                        self.hosts[host].reservation = Some(room);
                        round.reserved.insert(key, host);
                        (strain, reserved) = (1, cache.ledger.demand(cache.run(serial), task));
                    }
                    Verdict::Defer => (strain, any_deferred) = (NO_ROOM, true),
                    Verdict::Wait => strain = NO_ROOM,
                }
            }
            lineup.follow(&self.waiting.queue, &tenant, candidate, strain);
            lineup.resume(tenant, &reserved, |tenant, reserved| {
                self.waiting.tenant_turn(cache, &self.hosts, tenant, reserved)
            });
        }
        any_deferred
    }

    /// Whether no task of the candidate's line can start or reserve a node any more.
    fn is_hopeless(&self, round: &Round, tenant: &Name, candidate: Candidate) -> bool {
        let line = candidate.line.filter(|_| round.reserved.len() >= RESERVATIONS);
        let least = line.and_then(|(shape, _)| self.waiting.queue.least(tenant, shape));
        least.is_some_and(|least| self.hosts.with_free(least).next().is_none())
    }

    /// The first tasks of the queue, and those tied to the nodes that have changed. If there are
    /// only the former, also the least that any of them takes: without that, a pass can end.
    fn line_up(&self, cache: &Cache, round: &Round, is_first: bool) -> (Lineup, Option<Resources>) {
        let (mut lineup, mut least) = (Lineup::default(), None::<Resources>);
        for (tenant, heads) in self.waiting.queue.heads() {
            for (ticket, shape, takes) in
                heads.take(if self.is_tick { LINES_IN_TICK } else { LINES })
            {
                lineup.add(tenant, Candidate { ticket, line: Some((shape, PATIENCE)) });
                least = Some(least.map_or_else(|| takes.clone(), |least| least.min(takes)));
            }
        }
        let nodes = round.changed.iter().filter(|_| is_first);
        let tied = nodes.flat_map(|node| planned::candidates(cache, node)).map(|key| (key, None));
        let starving = self.waiting.starving(cache).filter(|&(serial, task)| {
            let run = cache.run(serial);
            is_first
                && (run.is_placed_late()
                    || run.rows[task].node.as_ref().is_some_and(|node| {
                        planned::candidates(cache, node).contains(&(serial, task))
                    }))
        });
        for ((serial, task), tier) in tied.chain(starving.map(|key| (key, Some(Tier::Starving)))) {
            let run = cache.run(serial);
            let ticket = self.waiting.ticket(run, task, run.planned_start(task));
            let ticket = Ticket { tier: tier.unwrap_or(ticket.tier), ..ticket };
            lineup.add(run.tenant(), Candidate { ticket, line: None });
            least = None;
        }
        (lineup, least)
    }

    fn place_late(
        &self,
        cache: &Cache,
        round: &Round,
        ticket: Ticket,
        may_defer: bool,
        now: f64,
    ) -> Verdict {
        let (rivals, may_reserve) =
            (&self.waiting.rivals(cache), round.reserved.len() < RESERVATIONS);
        let scene = Scene { cache, hosts: &self.hosts, rivals, may_defer, may_reserve, now };
        late::decide(
            &scene,
            cache.run(ticket.serial),
            ticket.task,
            self.waiting.outlook(ticket.serial),
        )
    }

    fn release(
        &mut self,
        cache: &mut Cache,
        serial: Serial,
        task: TaskId,
        release: Release,
        now: f64,
    ) {
        let Release { host, takes, seconds, is_estimated, sized_memory } = release;
        let (run, node) = (cache.run(serial), self.hosts[host].name.clone());
        tracing::debug!(
            workflow = run.name(),
            task = run.task(task).id,
            ?node,
            seconds,
            sized_memory,
            "a task is released"
        );
        self.waiting.note_release(run, task, now);
        let is_late = run.is_placed_late();
        let elapsed = if run.head.begun { now - run.head.origin } else { 0.0 };
        cache.counters.releases += 1;
        cache.counters.sized += u64::from(sized_memory.is_some());
        cache.change(serial, task, |row| {
            (row.state, row.leased_at, row.sized_memory) =
                (TaskState::Released, Some(now), sized_memory);
            (row.node, row.waits) = (Some(node.clone()), Box::default());
            row.start = if is_late { elapsed } else { row.start };
            row.finish = row.start + seconds;
        });
        self.hosts.refresh(cache, &node);
        // Taking room away calls for no further cycle, but a lane may have more to release.
        if is_late {
            cache.ledger.dirty.remove(&node);
        }
        let reservation = self.hosts[host].reservation.as_mut();
        if let Some(first) = reservation.filter(|first| !is_estimated || seconds >= first.seconds) {
            first.spare -= &takes;
        }
    }

    fn steal(&mut self, cache: &mut Cache, round: &Round, now: f64) {
        for (&host, left) in &round.left {
            self.backlog.note(cache, &self.hosts[host], left, now);
            self.hosts[host].is_awaited = left.iter().any(|key| round.reserved.contains_key(key));
        }
        let mut moves: BTreeMap<Serial, Vec<Move>> = BTreeMap::new();
        while let Some((overdue, release)) = self.backlog.best_move(cache, &self.hosts, now) {
            let (run, to) = (cache.run(overdue.serial), self.hosts[release.host].name.clone());
            let (task, from) =
                (run.task(overdue.task).id.clone(), run.rows[overdue.task].node.clone());
            moves.entry(overdue.serial).or_default().push(Move {
                task,
                from,
                to,
                cause: Cause::Rebalanced,
            });
            self.release(cache, overdue.serial, overdue.task, release, now);
        }
        for (serial, moves) in moves {
            cache.revise(serial, "idle nodes took over overdue tasks".to_owned(), moves, now);
        }
    }
}

fn note_misfits(cache: &mut Cache, serial: Serial) {
    let Some((run, book)) = cache.state.runs.get(&serial).zip(cache.ledger.books.get(&serial))
    else {
        return;
    };
    let misfit =
        run.unplaceable.get_min().map(|&task| misfit::explain(run, task, &cache.state.inventory));
    let stalled = misfit.is_some() && book.runnable + run.in_flight() == 0;
    match misfit.is_some() || run.head.waiting.is_some() {
        true => cache.blocked.insert(serial),
        false => cache.blocked.remove(&serial),
    };
    if (&misfit, stalled) != (&run.head.misfit, run.head.stalled) {
        if misfit.is_some() && run.head.misfit.is_none() {
            tracing::warn!(
                workflow = run.name(),
                reason = misfit,
                "a task and its descendants wait for another node"
            );
        }
        let head = &mut cache.run_mut(serial).head;
        (head.misfit, head.stalled) = (misfit, stalled);
    }
}
