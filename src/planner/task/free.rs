//! What is free in each step of a timeline.
//!
//! Data can be held across very many steps. To keep that from being quadratic, old steps are
//! sealed in runs, whose memory is read and changed all at once.

use std::ops::Range;

use crate::planner::projection::{CORES, FURTHER, MEMORY, covers};

const RUN: usize = 64;

#[derive(Debug, Clone, Copy)]
struct Run {
    /// The least memory stored for any of its steps.
    least: i64,
    /// Memory taken from all of them that is not stored there yet.
    owed: i64,
}

#[derive(Debug, Clone, Default)]
pub struct FreeSteps {
    /// One row of the projection for each step.
    cells: Vec<i64>,
    width: usize,
    sealed: Vec<Run>,
}

impl FreeSteps {
    pub fn reset(&mut self, capacity: &[i64]) {
        self.cells.clear();
        self.sealed.clear();
        self.cells.extend_from_slice(capacity);
        self.width = capacity.len();
    }

    /// Its memory is too high by what [`Self::memory`] takes off.
    #[inline]
    pub fn stored(&self, step: usize) -> &[i64] {
        &self.cells[step * self.width..(step + 1) * self.width]
    }

    #[inline]
    pub fn memory(&self, step: usize) -> i64 {
        self.stored(step)[MEMORY] - self.sealed.get(step / RUN).map_or(0, |run| run.owed)
    }

    #[inline]
    pub fn covers(&self, step: usize, demand: &[i64]) -> bool {
        let free = self.stored(step);
        free[CORES] >= demand[CORES]
            && self.memory(step) >= demand[MEMORY]
            && (self.width == FURTHER || covers(&free[FURTHER..], &demand[FURTHER..]))
    }

    /// The steps from `first` on, in the common case that they hold just memory and cores, exactly.
    #[inline]
    pub fn plain_from(&self, first: usize) -> Option<&[[i64; FURTHER]]> {
        let is_plain = self.width == FURTHER && first / RUN >= self.sealed.len();
        is_plain.then(|| &self.cells.as_chunks().0[first..])
    }

    /// Inserts a copy of `step` after it.
    #[inline]
    pub fn duplicate(&mut self, step: usize) {
        if step / RUN < self.sealed.len() {
            self.unseal_from(step / RUN);
        }
        let (first, end) = (step * self.width, self.cells.len());
        for cell in end - self.width..end {
            self.cells.push(self.cells[cell]);
        }
        if first + self.width < end {
            self.cells.copy_within(first..end - self.width, first + self.width);
        }
    }

    #[inline]
    pub fn take(&mut self, steps: Range<usize>, amount: &[i64]) {
        for (column, &amount) in amount.iter().enumerate() {
            for step in steps.clone() {
                let free = &mut self.cells[step * self.width + column];
                *free = free.saturating_sub(amount);
            }
        }
        for run in steps.start / RUN..steps.end.div_ceil(RUN).min(self.sealed.len()) {
            self.sealed[run].least = self.least_stored(steps_of(run));
        }
    }

    pub fn take_memory(&mut self, steps: Range<usize>, bytes: i64) {
        for (run, steps) in by_run(steps) {
            match self.sealed.get_mut(run) {
                Some(run) if steps.len() == RUN => run.owed += bytes,
                _ => self.take(steps, &[bytes]),
            }
        }
    }

    pub fn have_memory(&mut self, steps: Range<usize>, bytes: i64) -> bool {
        if steps.len() > 2 * RUN {
            self.seal_before(steps.end - RUN);
        }
        by_run(steps).all(|(run, steps)| {
            let run = self.sealed.get(run);
            let wanted = bytes + run.map_or(0, |run| run.owed);
            run.is_some_and(|run| run.least >= wanted) || self.least_stored(steps) >= wanted
        })
    }

    fn seal_before(&mut self, step: usize) {
        for run in self.sealed.len()..step / RUN {
            self.sealed.push(Run { least: self.least_stored(steps_of(run)), owed: 0 });
        }
    }

    fn unseal_from(&mut self, first: usize) {
        for (run, Run { owed, .. }) in (first..).zip(self.sealed.drain(first..)) {
            steps_of(run).for_each(|step| self.cells[step * self.width + MEMORY] -= owed);
        }
    }

    fn least_stored(&self, steps: Range<usize>) -> i64 {
        steps.map(|step| self.cells[step * self.width + MEMORY]).min().unwrap_or(i64::MAX)
    }
}

fn steps_of(run: usize) -> Range<usize> {
    run * RUN..(run + 1) * RUN
}

/// Cuts `steps` at the borders of runs.
#[inline]
fn by_run(steps: Range<usize>) -> impl Iterator<Item = (usize, Range<usize>)> {
    let runs = steps.start / RUN..steps.end.div_ceil(RUN);
    runs.map(move |run| (run, steps.start.max(run * RUN)..steps.end.min((run + 1) * RUN)))
}

#[cfg(test)]
mod tests {
    use rand::RngExt;

    use super::*;
    use crate::planner::testing::rng;

    #[test]
    fn sealed_runs_behave_like_a_plain_list() {
        let rng = &mut rng(1);
        let (mut free, mut plain) = (FreeSteps::default(), vec![[0; 3]]);
        free.reset(&plain[0]);
        for _ in 0..3000 {
            let (first, step) =
                (rng.random_range(0..plain.len()), rng.random_range(0..plain.len()));
            let steps = first..rng.random_range(first..plain.len()) + 1;
            let least = plain[steps.clone()].iter().map(|row| row[MEMORY]).min().unwrap();
            assert!(
                free.have_memory(steps.clone(), least)
                    && !free.have_memory(steps.clone(), least + 1)
            );
            let amount = [rng.random_range(-9..10), rng.random_range(0..2), 0];
            match amount[CORES] {
                0 => free.take_memory(steps.clone(), amount[MEMORY]),
                _ => free.take(steps.clone(), &amount),
            }
            for row in &mut plain[steps] {
                *row = std::array::from_fn(|column| row[column] - amount[column]);
            }
            assert!(free.covers(step, &plain[step]));
            for column in 0..3 {
                let mut more = plain[step];
                more[column] += 1;
                assert!(!free.covers(step, &more));
            }
            if rng.random_bool(0.3) {
                free.duplicate(step);
                plain.insert(step, plain[step]);
            }
        }
    }
}
