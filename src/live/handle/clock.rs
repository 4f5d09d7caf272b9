use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::SystemTime;

/// Where the service gets the time from.
#[derive(Debug, Default)]
pub enum Clock {
    /// Seconds since the Unix epoch.
    #[default]
    System,
    /// For replays: the bits of a time that moves only when it is told to.
    Manual(AtomicU64),
}

impl Clock {
    /// A clock that stands at 0.
    pub fn manual() -> Self {
        Self::Manual(AtomicU64::new(0.0_f64.to_bits()))
    }

    pub fn now(&self) -> f64 {
        match self {
            Self::System => {
                SystemTime::UNIX_EPOCH.elapsed().map_or(0.0, |since| since.as_secs_f64())
            }
            Self::Manual(bits) => f64::from_bits(bits.load(SeqCst)),
        }
    }

    pub fn is_manual(&self) -> bool {
        matches!(self, Self::Manual(_))
    }

    /// Moves a manual clock forward to `seconds`, which must be finite. It never goes back.
    pub(super) fn advance(&self, seconds: f64) {
        if let Self::Manual(bits) = self
            && seconds > 0.0
        {
            // The bits of positive numbers sort like the numbers.
            bits.fetch_max(seconds.to_bits(), SeqCst);
        }
    }
}
