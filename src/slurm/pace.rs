//! When to look at the queue again: soon after a change, and ever more seldom while there is none.

use std::time::{Duration, Instant};

const SHORTEST: Duration = Duration::from_millis(250);
/// How often the run's folder is checked for a job's end.
const WATCH: Duration = Duration::from_millis(200);
const GROWTH: u32 = 3;
/// However much happens, the looks are this far apart on average.
const SUSTAINED: Duration = Duration::from_secs(2);
/// How many may come sooner than that, after a calm.
const BURST: u32 = 12;

pub struct Pace {
    longest: Duration,
    pause: Duration,
    /// When the looks so far would have been over at the sustained rate.
    paid_until: Instant,
}

impl Pace {
    pub fn new(longest: Duration, now: Instant) -> Self {
        Self { longest, pause: SHORTEST, paid_until: now }
    }

    /// Sleeps after a look. Returns whether it was cut short because a job `has_ended`.
    pub async fn wait(&mut self, has_changed: bool, has_ended: impl Fn() -> bool) -> bool {
        let now = Instant::now();
        let (least, most) = self.pauses(has_changed, now);
        tokio::time::sleep(least).await;
        while now.elapsed() < most {
            tokio::time::sleep(WATCH.min(most.saturating_sub(now.elapsed()))).await;
            if has_ended() {
                return true;
            }
        }
        false
    }

    /// The least and the most time until the next look.
    fn pauses(&mut self, has_changed: bool, now: Instant) -> (Duration, Duration) {
        let sustained = SUSTAINED.min(self.longest);
        self.pause = if has_changed { SHORTEST } else { self.pause * GROWTH }.min(self.longest);
        self.paid_until = self.paid_until.max(now) + sustained;
        let least = (self.paid_until - now).saturating_sub(sustained * BURST);
        (least, self.pause.max(least))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn looks_in_an_hour(has_changed: bool) -> usize {
        let start = Instant::now();
        let (mut pace, mut now) = (Pace::new(Duration::from_secs(30), start), start);
        let look = || {
            let (least, most) = pace.pauses(has_changed, now);
            now += if has_changed { least } else { most };
            (now - start < Duration::from_secs(3600)).then_some(())
        };
        std::iter::from_fn(look).count()
    }

    #[test]
    fn a_calm_costs_two_looks_a_minute_and_a_storm_thirty() {
        assert_eq!((looks_in_an_hour(false), looks_in_an_hour(true)), (122, 1811));
    }
}
