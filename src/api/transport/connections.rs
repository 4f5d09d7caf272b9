//! The connections of one port: which are idle, and which must go when there are too many.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};
use std::time::Duration;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

/// Connections beyond the limit, which can never be busy, so that a probe always finds a place.
pub const SPARE_CONNECTIONS: usize = 64;
const WARNING_INTERVAL: Duration = Duration::from_secs(10);

#[derive(Debug, Clone, Copy)]
pub struct ConnectionLimits {
    /// How many connections may be busy at once.
    pub connections: usize,
    /// How long a connection may have no call, and a request may make no progress.
    pub idle: Duration,
}

pub struct Connections {
    limits: ConnectionLimits,
    places: Arc<Semaphore>,
    table: Mutex<Table>,
}

#[derive(Default)]
struct Table {
    open: HashMap<u64, Activity>,
    last_id: u64,
    /// The connections that have a protected call.
    busy: usize,
    warned_at: Option<Instant>,
}

struct Activity {
    calls: usize,
    protected_calls: usize,
    /// When a call last began or ended.
    used_at: Instant,
    eviction: CancellationToken,
}

impl Connections {
    pub fn new(limits: ConnectionLimits) -> Arc<Self> {
        let places = Arc::new(Semaphore::new(limits.connections + SPARE_CONNECTIONS));
        Arc::new(Self { limits, places, table: Mutex::default() })
    }

    /// Finds a place for a new connection, if need be by closing the one that was used longest ago.
    pub async fn admit(self: &Arc<Self>) -> Arc<Connection> {
        if self.places.available_permits() == 0 {
            let mut table = self.table();
            self.warn(&mut table);
            let worth = |activity: &&Activity| (activity.protected_calls > 0, activity.used_at);
            if let Some(least) = table.open.values().min_by_key(worth) {
                least.eviction.cancel();
            }
        }
        let place = self.places.clone().acquire_owned().await.expect("it is never closed");
        let (mut table, eviction) = (self.table(), CancellationToken::new());
        table.last_id += 1;
        let (id, used_at) = (table.last_id, Instant::now());
        let activity =
            Activity { calls: 0, protected_calls: 0, used_at, eviction: eviction.clone() };
        table.open.insert(id, activity);
        Arc::new(Connection { id, connections: self.clone(), eviction, place: Some(place).into() })
    }

    fn table(&self) -> MutexGuard<'_, Table> {
        self.table.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn warn(&self, table: &mut Table) {
        if table.warned_at.is_none_or(|at| at.elapsed() >= WARNING_INTERVAL) {
            table.warned_at = Some(Instant::now());
            tracing::warn!(
                limit = self.limits.connections,
                busy = table.busy,
                "the limit of connections is reached (--max-connections); idle ones are closed, \
                 and calls are refused while all are busy"
            );
        }
    }
}

pub struct Connection {
    id: u64,
    connections: Arc<Connections>,
    /// Cancelled when the connection must give its place to a new one.
    pub eviction: CancellationToken,
    place: Mutex<Option<OwnedSemaphorePermit>>,
}

impl Connection {
    pub fn limits(&self) -> ConnectionLimits {
        self.connections.limits
    }

    /// Gives up the place as soon as the socket is closed, though calls may still be at work.
    pub fn close(&self) {
        let mut table = self.connections.table();
        if table.open.remove(&self.id).is_some_and(|activity| activity.protected_calls > 0) {
            table.busy -= 1;
        }
        self.place.lock().unwrap_or_else(PoisonError::into_inner).take();
    }

    /// Resolves once there has been no call for this long.
    pub async fn idle_for(&self, time: Duration) {
        loop {
            let now = Instant::now();
            let since = match self.connections.table().open.get(&self.id) {
                Some(activity) if activity.calls == 0 => activity.used_at,
                _ => now,
            };
            if since + time <= now {
                return;
            }
            tokio::time::sleep_until(since + time).await;
        }
    }

    /// Whether a call could be protected here without passing the limit.
    pub fn may_become_busy(&self) -> bool {
        let mut table = self.connections.table();
        let is_busy = table.open.get(&self.id).is_some_and(|own| own.protected_calls > 0);
        let has_room = is_busy || table.busy < self.limits().connections;
        if !has_room {
            self.connections.warn(&mut table);
        }
        has_room
    }

    fn update(&self, change: impl FnOnce(&mut Activity)) {
        let table = &mut *self.connections.table();
        if let Some(activity) = table.open.get_mut(&self.id) {
            table.busy -= usize::from(activity.protected_calls > 0);
            change(activity);
            table.busy += usize::from(activity.protected_calls > 0);
            activity.used_at = Instant::now();
        }
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.close();
    }
}

/// A call under way, which keeps its connection from being idle.
pub struct Call {
    connection: Arc<Connection>,
    is_protected: OnceLock<()>,
}

impl Call {
    pub fn begin(connection: Arc<Connection>) -> Self {
        connection.update(|activity| activity.calls += 1);
        Self { connection, is_protected: OnceLock::new() }
    }

    /// Makes the connection busy, and so the last to be evicted, until this call ends.
    pub fn protect(&self) {
        self.is_protected
            .get_or_init(|| self.connection.update(|activity| activity.protected_calls += 1));
    }
}

impl Drop for Call {
    fn drop(&mut self) {
        self.connection.update(|activity| {
            activity.calls -= 1;
            activity.protected_calls -= usize::from(self.is_protected.get().is_some());
        });
    }
}
