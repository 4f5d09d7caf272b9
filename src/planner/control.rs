use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Instant;

use super::PlanError;

type Observer = Box<dyn Fn(&'static str, f64) + Send + Sync>;

/// The caller's hand on one planning run. The default never interferes.
#[derive(Default)]
pub struct Control {
    deadline: Option<Instant>,
    observer: Option<Observer>,
    cancelled: AtomicBool,
    cut_short: AtomicBool,
}

impl Control {
    /// Stops improving at `deadline`. The first valid plan is always completed.
    pub fn with_deadline(self, deadline: Option<Instant>) -> Self {
        Self { deadline, ..self }
    }

    /// Tells `observer`, from any thread, the current phase and how much of it is done (0 to 1).
    pub fn with_progress(
        self,
        observer: impl Fn(&'static str, f64) + Send + Sync + 'static,
    ) -> Self {
        Self { observer: Some(Box::new(observer)), ..self }
    }

    /// Makes the run end soon with [`PlanError::Cancelled`].
    pub fn cancel(&self) {
        self.cancelled.store(true, Relaxed);
    }

    /// For work that a plan cannot do without: fails only once cancelled.
    pub(super) fn proceed(&self) -> Result<(), PlanError> {
        if self.cancelled.load(Relaxed) { Err(PlanError::Cancelled) } else { Ok(()) }
    }

    /// For work that only improves a plan already in hand: true once it should be dropped.
    pub(super) fn should_stop(&self) -> bool {
        let stop = self.proceed().is_err()
            || self.deadline.is_some_and(|deadline| Instant::now() >= deadline);
        if stop {
            self.cut_short.store(true, Relaxed);
        }
        stop
    }

    pub(super) fn was_cut_short(&self) -> bool {
        self.cut_short.load(Relaxed)
    }

    pub(super) fn report(&self, phase: &'static str, done: f64) {
        if let Some(observer) = &self.observer {
            observer(phase, done.clamp(0.0, 1.0));
        }
    }
}
