//! Group commit. Calls change the engine one after another, and then wait for the store together:
//! the first of a group writes the difference between the last stored snapshot and the engine's
//! state, for all of them, while the next group goes on changing the engine.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, OnceLock, PoisonError, RwLock};

use super::clock::Clock;
use crate::live::cache::Counters;
use crate::live::engine::Engine;
use crate::live::error::LiveError;
use crate::live::settings::Settings;
use crate::live::state::Snapshot;
use crate::live::store::Journal;

pub type Listener = Box<dyn Fn(&Arc<Snapshot>) + Send + Sync>;

/// What readers see.
#[derive(Clone)]
pub struct Shown {
    pub snapshot: Arc<Snapshot>,
    pub counters: Counters,
    pub store_is_healthy: bool,
    pub owes_no_planning: bool,
}

/// The calls whose changes one commit will take up.
#[derive(Default)]
struct Group {
    /// How that commit went, once it is over.
    outcome: Arc<OnceLock<Result<(), LiveError>>>,
    /// Whether one of the calls is going to do it.
    has_writer: bool,
    /// Whether some of them have left the scheduling cycle to that one.
    owes_cycle: bool,
}

impl Group {
    fn end(self, result: Result<(), LiveError>) {
        self.outcome.get_or_init(|| result);
    }
}

pub struct Core {
    pub engine: Engine,
    /// Whoever commits takes it out meanwhile.
    journal: Option<Journal>,
    next: Group,
    listeners: Vec<Listener>,
    closed: bool,
    /// An event has panicked, and the engine has yet to go back.
    is_torn: bool,
    /// How many calls wait to have a commit to themselves. Others stay out meanwhile.
    loners: usize,
    /// Counts the times that the engine has gone back to the stored state.
    pub reverts: u64,
}

impl Core {
    /// Runs the scheduling cycle, unless the call must wait for the store anyway. One cycle then
    /// serves its whole group, so the cost of an event falls as the load rises.
    pub fn dispatch_with_group(&mut self, now: f64) {
        self.next.owes_cycle = true;
        if self.journal.is_some() {
            self.catch_up(now);
        }
    }

    fn catch_up(&mut self, now: f64) {
        if std::mem::take(&mut self.next.owes_cycle) {
            self.engine.dispatch(now);
        }
    }
}

pub struct Committer {
    core: Mutex<Core>,
    /// Signalled whenever a commit ends.
    idle: Condvar,
    shown: RwLock<Shown>,
    pub clock: Clock,
}

impl Committer {
    pub fn new(settings: Settings, journal: Journal, state: Snapshot, clock: Clock) -> Self {
        let shown = Shown {
            snapshot: Arc::new(state.clone()),
            counters: Counters::default(),
            store_is_healthy: true,
            owes_no_planning: false,
        };
        let (engine, journal) = (Engine::new(settings, state, clock.now()), Some(journal));
        let core = Core {
            engine,
            journal,
            next: Group::default(),
            listeners: Vec::new(),
            closed: false,
            is_torn: false,
            loners: 0,
            reverts: 0,
        };
        Self { core: Mutex::new(core), idle: Condvar::new(), shown: RwLock::new(shown), clock }
    }

    pub fn shown(&self) -> Shown {
        self.shown.read().unwrap_or_else(PoisonError::into_inner).clone()
    }

    pub fn listen(&self, listener: Listener) {
        let mut core = self.lock();
        listener(&self.shown().snapshot);
        core.listeners.push(listener);
    }

    fn lock(&self) -> MutexGuard<'_, Core> {
        // Changes of the engine catch their own panics, so nothing is left half done.
        self.core.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The engine, for a look or for a change that need not be stored.
    pub fn usable(&self) -> Result<MutexGuard<'_, Core>, LiveError> {
        let core = self.idle.wait_while(self.lock(), |core| core.is_torn || core.loners > 0);
        Some(core.unwrap_or_else(PoisonError::into_inner))
            .filter(|core| !core.closed)
            .ok_or(LiveError::Closed)
    }

    /// Applies an event, runs the cycle, and returns once the result is stored.
    pub fn write<T>(
        &self,
        event: impl FnOnce(&mut Core, f64) -> Result<T, LiveError>,
    ) -> Result<T, LiveError> {
        self.write_bare(|core, now| {
            core.catch_up(now);
            event(core, now).inspect(|_| core.engine.dispatch(now))
        })
    }

    /// Like [`Self::write`], for an event that may follow others without a cycle in between, and
    /// that sees to the cycle itself.
    pub fn write_bare<T>(
        &self,
        event: impl FnOnce(&mut Core, f64) -> Result<T, LiveError>,
    ) -> Result<T, LiveError> {
        self.write_in(self.usable()?, event)
    }

    /// Like [`Self::write`], but in a commit of its own, so that no other change can fail it.
    pub fn write_alone<T>(
        &self,
        event: impl FnOnce(&mut Engine, f64) -> Result<T, LiveError>,
    ) -> Result<T, LiveError> {
        let mut core = self.lock();
        core.loners += 1;
        let is_busy =
            |core: &mut Core| core.journal.is_none() || core.next.has_writer || core.is_torn;
        let mut core = self.idle.wait_while(core, is_busy).unwrap_or_else(PoisonError::into_inner);
        core.loners -= 1;
        self.idle.notify_all();
        if core.closed {
            return Err(LiveError::Closed);
        }
        self.write_in(core, |core, now| {
            event(&mut core.engine, now).inspect(|_| core.engine.dispatch(now))
        })
    }

    fn write_in<T>(
        &self,
        core: MutexGuard<Core>,
        event: impl FnOnce(&mut Core, f64) -> Result<T, LiveError>,
    ) -> Result<T, LiveError> {
        let (core, value) = self.guarded(core, event)?;
        // A refusal waits too, since it may rest on changes that are not stored yet.
        self.wait_until_stored(core).and(value)
    }

    fn guarded<'a, T>(
        &'a self,
        mut core: MutexGuard<'a, Core>,
        change: impl FnOnce(&mut Core, f64) -> T,
    ) -> Result<(MutexGuard<'a, Core>, T), LiveError> {
        if let Ok(value) = catch_unwind(AssertUnwindSafe(|| change(&mut core, self.clock.now()))) {
            return Ok((core, value));
        }
        // The engine may be half changed, but what is stored is whole. Nothing may use the
        // engine until a commit that is under way has shown what that is.
        core.is_torn = true;
        let mut core = self.when_idle(core);
        self.revert(&mut core, &LiveError::Crashed);
        core.is_torn = false;
        self.idle.notify_all();
        Err(LiveError::Crashed)
    }

    fn wait_until_stored(&self, mut core: MutexGuard<Core>) -> Result<(), LiveError> {
        let outcome = core.next.outcome.clone();
        if std::mem::replace(&mut core.next.has_writer, true) {
            drop(core);
            return outcome.wait().clone();
        }
        let must_wait = |core: &mut Core| {
            outcome.get().is_none() && (core.journal.is_none() || core.closed || core.is_torn)
        };
        let core = self.idle.wait_while(core, must_wait).unwrap_or_else(PoisonError::into_inner);
        if outcome.get().is_none() {
            self.commit(self.guarded(core, Core::catch_up)?.0);
        }
        outcome.wait().clone()
    }

    fn commit(&self, mut core: MutexGuard<Core>) {
        let mut journal = core.journal.take().expect("the store is idle");
        let (next, counters) = (core.engine.state().clone(), core.engine.counters());
        let group = std::mem::take(&mut core.next);
        drop(core);
        // Holding on to the older snapshot also spares readers the wait while it is freed.
        let stored = self.shown().snapshot;
        let result = match catch_unwind(AssertUnwindSafe(|| journal.advance(&stored, &next))) {
            Ok(result) => result.map_err(|error| LiveError::Store(error.to_string())),
            Err(_) => Err(LiveError::Crashed),
        };

        let mut core = self.lock();
        let store_is_healthy = journal.is_healthy();
        let owes_no_planning = core.engine.repairs().len() + core.engine.reviews().len() == 0;
        match &result {
            Ok(true) => {
                let snapshot = Arc::new(next);
                self.show(Shown {
                    snapshot: snapshot.clone(),
                    counters,
                    store_is_healthy,
                    owes_no_planning,
                });
                core.listeners.iter().for_each(|listener| listener(&snapshot));
            }
            Ok(false) => {
                self.show(Shown { snapshot: stored, counters, store_is_healthy, owes_no_planning })
            }
            Err(error) => {
                let counters = self.shown().counters;
                let counters = Counters { store_failures: counters.store_failures + 1, ..counters };
                self.show(Shown { snapshot: stored, counters, store_is_healthy, owes_no_planning });
                self.revert(&mut core, error);
            }
        }
        core.journal = Some(journal);
        drop(core);
        self.idle.notify_all();
        group.end(result.map(drop));
    }

    /// Takes the engine back to what is stored, and fails the changes that are lost by that.
    fn revert(&self, core: &mut Core, error: &LiveError) {
        tracing::error!(%error, "the engine goes back to the stored state");
        let Shown { snapshot, counters, .. } = self.shown();
        core.engine.revert((*snapshot).clone(), counters, self.clock.now());
        core.reverts += 1;
        std::mem::take(&mut core.next).end(Err(error.clone()));
    }

    fn show(&self, shown: Shown) {
        *self.shown.write().unwrap_or_else(PoisonError::into_inner) = shown;
    }

    /// Tries an unhealthy store again, so that it recovers even if nobody writes.
    pub fn probe(&self) {
        let Some(mut journal) = self.lock().journal.take_if(|journal| !journal.is_healthy()) else {
            return;
        };
        journal.probe();
        let mut core = self.lock();
        // While nothing could be stored, no front end could be heard.
        core.engine.note_outage(self.clock.now());
        self.show(Shown { store_is_healthy: journal.is_healthy(), ..self.shown() });
        core.journal = Some(journal);
        self.idle.notify_all();
    }

    /// Refuses further changes, and closes the store once the commit under way has ended.
    pub fn close(&self) {
        let mut core = self.lock();
        core.closed = true;
        let mut core = self.when_idle(core);
        std::mem::take(&mut core.next).end(Err(LiveError::Closed));
        core.journal.replace(Journal::default()).iter_mut().for_each(Journal::probe);
        self.idle.notify_all();
    }

    fn when_idle<'a>(&self, core: MutexGuard<'a, Core>) -> MutexGuard<'a, Core> {
        self.idle
            .wait_while(core, |core| core.journal.is_none())
            .unwrap_or_else(PoisonError::into_inner)
    }
}
