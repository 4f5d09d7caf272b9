//! One node's free cores and memory over time.

use std::ops::Range;

use super::free::FreeSteps;
use crate::model::Cores;

/// `f64::max` without its care for NaN, which makes it a single instruction.
#[inline]
pub fn later(a: f64, b: f64) -> f64 {
    if a > b { a } else { b }
}

/// Nanocores and bytes. Signed, since releasing is taking a negative amount.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Amount {
    pub cores: i64,
    pub memory: i64,
}

impl Amount {
    pub fn new(cores: Cores, memory: u64) -> Self {
        Self { cores: cores.nanos() as i64, memory: memory as i64 }
    }

    pub fn covers(self, other: Self) -> bool {
        self.cores >= other.cores && self.memory >= other.memory
    }
}

/// Data that stays on a node from the moment its producer ends.
#[derive(Debug, Clone, Copy)]
pub struct Hold {
    pub since: f64,
    pub bytes: i64,
}

/// How a search for a slot ended.
pub struct Slot {
    /// The earliest start if `found`; otherwise, nothing fits before this.
    pub start: f64,
    pub found: bool,
    pub steps_scanned: usize,
}

/// A step function. Step `i` lasts from `times[i]` to `times[i + 1]`, and the last one for ever.
#[derive(Debug, Clone, Default)]
pub struct Timeline {
    times: Vec<f64>,
    free: FreeSteps,
}

impl Timeline {
    pub fn reset(&mut self, capacity: Amount) {
        self.times.clear();
        self.times.push(0.0);
        self.free.reset(capacity);
    }

    /// Gallops back from the end, where most of the action is.
    fn step_at(&self, time: f64) -> usize {
        let (mut low, mut high, mut stride) = (self.times.len() - 1, self.times.len(), 2);
        while self.times[low] > time && low > 0 {
            (low, high, stride) = (low.saturating_sub(stride), low, stride * 4);
        }
        low + self.times[low + 1..high].partition_point(|&start| start <= time)
    }

    /// The earliest start from `from` on, and before `give_up`, with `demand` free for `duration`.
    pub fn earliest(&self, from: f64, duration: f64, demand: Amount, give_up: f64) -> Slot {
        let first = self.step_at(from);
        let (mut start, mut step) = (from, first);
        let found = loop {
            let end = self.times.get(step + 1).copied().unwrap_or(f64::INFINITY);
            if self.free.at(step).covers(demand) {
                if end >= start + duration {
                    break true;
                }
            } else if end == f64::INFINITY {
                break false;
            } else {
                start = end;
                if start >= give_up {
                    break false;
                }
            }
            step += 1;
        };
        Slot { start, found, steps_scanned: step - first + 1 }
    }

    /// The earliest time from `from` on after which `bytes` stay free for ever.
    pub fn free_for_good(&self, from: f64, bytes: i64) -> Option<f64> {
        match (self.step_at(from)..self.times.len())
            .rfind(|&step| self.free.at(step).memory < bytes)
        {
            Some(step) => self.times.get(step + 1).copied(),
            None => Some(from),
        }
    }

    /// Returns the steps that changed.
    pub fn take(&mut self, from: f64, until: f64, amount: Amount) -> Range<usize> {
        let (first, end) = (self.split(from), self.split(until));
        self.free.take(first..end, amount);
        first..end
    }

    /// The start and end of each of `steps` with fewer than `cores` free.
    pub fn stretches_short_of(
        &self,
        steps: Range<usize>,
        cores: i64,
    ) -> impl Iterator<Item = (f64, f64)> {
        let short = steps.filter(move |&step| self.free.at(step).cores < cores);
        short.map(|step| {
            (self.times[step], self.times.get(step + 1).copied().unwrap_or(f64::INFINITY))
        })
    }

    /// Whether `holds`, in order of time, can all stay until `until`.
    pub fn can_hold(&mut self, holds: &[Hold], until: f64) -> bool {
        let mut held = 0;
        holds.iter().enumerate().all(|(index, hold)| {
            held += hold.bytes;
            let end = holds.get(index + 1).map_or(until, |next| next.since);
            let first = self.step_at(hold.since);
            let count = self.times[first..].partition_point(|&start| start < end);
            self.free.have_memory(first..first + count, held)
        })
    }

    /// Takes `holds`, in order of time, until `until`; with a `sign` of -1, gives them back.
    pub fn hold(&mut self, holds: &[Hold], until: f64, sign: i64) {
        let mut memory = 0;
        for (index, hold) in holds.iter().enumerate() {
            memory += sign * hold.bytes;
            let end = holds.get(index + 1).map_or(until, |next| next.since);
            if hold.since < end {
                self.take(hold.since, end, Amount { cores: 0, memory });
            }
        }
    }

    /// The index of a step that begins exactly at `time`.
    fn split(&mut self, time: f64) -> usize {
        if time == f64::INFINITY {
            return self.times.len();
        }
        let step = self.step_at(time);
        if self.times[step] == time {
            return step;
        }
        self.times.insert(step + 1, time);
        self.free.duplicate(step);
        step + 1
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn amount(cores: i64, memory: i64) -> Amount {
        Amount { cores, memory }
    }

    /// Two cores and 10 bytes, of which 8 bytes are taken from 2 to 4 and both cores from 6 to 8.
    fn busy() -> Timeline {
        let mut timeline = Timeline::default();
        timeline.reset(amount(2, 10));
        timeline.take(6.0, 8.0, amount(2, 1));
        timeline.take(2.0, 4.0, amount(1, 8));
        timeline
    }

    #[test]
    fn a_task_goes_into_the_first_gap_that_is_long_and_large_enough() {
        let start = |from, duration, memory| {
            busy().earliest(from, duration, amount(1, memory), f64::INFINITY).start
        };
        assert_eq!(
            [start(0.0, 6.0, 2), start(0.0, 2.0, 3), start(1.0, 2.0, 3), start(0.0, 3.0, 3)],
            [0.0, 0.0, 4.0, 8.0]
        );
        assert!(!busy().earliest(0.0, 1.0, amount(1, 11), f64::INFINITY).found);
    }

    #[test]
    fn holds_pile_up_from_their_own_times() {
        let holds =
            |second_since| [Hold { since: 0.0, bytes: 2 }, Hold { since: second_since, bytes: 5 }];
        assert!(busy().can_hold(&holds(4.0), 9.0));
        assert!(!busy().can_hold(&holds(2.0), 9.0));
        assert_eq!(busy().free_for_good(0.0, 3), Some(4.0));
    }
}
