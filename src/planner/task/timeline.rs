//! One node's free resources over time.

use std::ops::Range;

use super::free::FreeSteps;
use super::headroom::Headroom;
use crate::planner::projection::{CORES, MEMORY, covers};

/// `f64::max` without its care for NaN, which makes it a single instruction.
#[inline]
pub fn later(a: f64, b: f64) -> f64 {
    if a > b { a } else { b }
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
    holds_data: bool,
}

impl Timeline {
    pub fn reset(&mut self, capacity: &[i64]) {
        self.holds_data = false;
        self.times.clear();
        self.times.push(0.0);
        self.free.reset(capacity);
    }

    /// Gallops back from the end, where most of the action is.
    #[inline]
    fn step_at(&self, time: f64) -> usize {
        let (mut low, mut high, mut stride) = (self.times.len() - 1, self.times.len(), 2);
        while self.times[low] > time && low > 0 {
            (low, high, stride) = (low.saturating_sub(stride), low, stride * 4);
        }
        low + self.times[low + 1..high].partition_point(|&start| start <= time)
    }

    /// The earliest start from `from` on, and before `give_up`, with `demand` free for `duration`.
    #[inline]
    pub fn earliest(
        &self,
        from: f64,
        duration: f64,
        demand: &[i64],
        headroom: Option<&Headroom>,
        give_up: f64,
    ) -> Slot {
        let first = self.step_at(from);
        match self.free.plain_from(first).filter(|_| headroom.is_none()) {
            Some(rows) => {
                let (memory, cores) = (demand[MEMORY], demand[CORES]);
                let fits = rows.iter().map(|row| (row[MEMORY] >= memory) & (row[CORES] >= cores));
                self.scan(first, fits, from, duration, give_up)
            }
            None => {
                let fits = (first..self.times.len()).map(|step| {
                    self.free.covers(step, demand)
                        && headroom
                            .is_none_or(|headroom| headroom.allows(self.free.stored(step), demand))
                });
                self.scan(first, fits, from, duration, give_up)
            }
        }
    }

    /// `fits` says for each step from `first` on whether it has room.
    #[inline]
    fn scan(
        &self,
        first: usize,
        fits: impl Iterator<Item = bool>,
        mut start: f64,
        duration: f64,
        give_up: f64,
    ) -> Slot {
        let (mut ends, mut steps_scanned) = (self.times[first + 1..].iter(), 0);
        for fits in fits {
            steps_scanned += 1;
            let Some(&end) = ends.next() else { return Slot { start, found: fits, steps_scanned } };
            if !fits {
                start = end;
                if start >= give_up {
                    break;
                }
            } else if end >= start + duration {
                return Slot { start, found: true, steps_scanned };
            }
        }
        Slot { start, found: false, steps_scanned }
    }

    /// The earliest time from `from` on after which `bytes` stay free for ever.
    pub fn free_for_good(&self, from: f64, bytes: i64) -> Option<f64> {
        match (self.step_at(from)..self.times.len()).rfind(|&step| self.free.memory(step) < bytes) {
            Some(step) => self.times.get(step + 1).copied(),
            None => Some(from),
        }
    }

    /// Returns the steps that changed.
    pub fn take(&mut self, from: f64, until: f64, amount: &[i64]) -> Range<usize> {
        let (first, end) = (self.split(from), self.split(until));
        self.free.take(first..end, amount);
        first..end
    }

    /// The start and end of each of `steps` in which `demand` does not fit. Where data is held,
    /// memory does not count, since some of it may be given back.
    pub fn stretches_short_of(
        &self,
        steps: Range<usize>,
        demand: &[i64],
    ) -> impl Iterator<Item = (f64, f64)> {
        let short = steps.filter(move |&step| match self.holds_data {
            true => !covers(&self.free.stored(step)[CORES..], &demand[CORES..]),
            false => !covers(self.free.stored(step), demand),
        });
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
                let steps = self.split(hold.since)..self.split(end);
                self.free.take_memory(steps, memory);
                self.holds_data = true;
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

    fn amount(cores: i64, memory: i64) -> [i64; 2] {
        [memory, cores]
    }

    /// Two cores and 10 bytes, of which 8 bytes are taken from 2 to 4 and both cores from 6 to 8.
    fn busy() -> Timeline {
        let mut timeline = Timeline::default();
        timeline.reset(&amount(2, 10));
        timeline.take(6.0, 8.0, &amount(2, 1));
        timeline.take(2.0, 4.0, &amount(1, 8));
        timeline
    }

    #[test]
    fn a_task_goes_into_the_first_gap_that_is_long_and_large_enough() {
        let start = |from, duration, memory| {
            busy().earliest(from, duration, &amount(1, memory), None, f64::INFINITY).start
        };
        assert_eq!(
            [start(0.0, 6.0, 2), start(0.0, 2.0, 3), start(1.0, 2.0, 3), start(0.0, 3.0, 3)],
            [0.0, 0.0, 4.0, 8.0]
        );
        assert!(!busy().earliest(0.0, 1.0, &amount(1, 11), None, f64::INFINITY).found);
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
