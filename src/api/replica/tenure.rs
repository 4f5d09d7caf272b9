use std::sync::{Mutex, PoisonError};
use std::time::Instant;

use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

/// The time in which a leader is sure that no other has been elected.
///
/// The store fences what a deposed leader writes. This fences what it says: one that wakes from a
/// freeze must not repeat a release that its successor has since taken back.
pub struct Tenure {
    until: Mutex<Instant>,
    pub ended: CancellationToken,
    calls: TaskTracker,
}

impl Tenure {
    pub fn until(end: Instant) -> Self {
        Self { until: Mutex::new(end), ended: CancellationToken::new(), calls: TaskTracker::new() }
    }

    pub fn extend(&self, end: Instant) {
        *self.until.lock().unwrap_or_else(PoisonError::into_inner) = end;
    }

    pub fn holds(&self) -> bool {
        Instant::now() < self.end() && !self.ended.is_cancelled()
    }

    /// Waits until its time has run out.
    pub async fn lapse(&self) {
        while Instant::now() < self.end() {
            tokio::time::sleep_until(self.end().into()).await;
        }
    }

    fn end(&self) -> Instant {
        *self.until.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The outcome of `call`, unless this replica may have been deposed meanwhile.
    pub(super) async fn vouch_for<T>(&self, call: impl Future<Output = T>) -> Option<T> {
        self.ended.run_until_cancelled(self.calls.track_future(call)).await.filter(|_| self.holds())
    }

    /// Waits for the calls that are under way.
    pub async fn drain(&self) {
        self.calls.close();
        self.calls.wait().await;
    }
}
