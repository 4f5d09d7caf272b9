//! What is free in each step of a timeline.
//!
//! Data can be held across very many steps. To keep that from being quadratic, old steps are
//! sealed in runs, whose memory is read and changed all at once.

use std::ops::Range;

use super::timeline::Amount;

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
    steps: Vec<Amount>,
    sealed: Vec<Run>,
}

impl FreeSteps {
    pub fn reset(&mut self, capacity: Amount) {
        self.steps.clear();
        self.sealed.clear();
        self.steps.push(capacity);
    }

    #[inline]
    pub fn at(&self, step: usize) -> Amount {
        let owed = self.sealed.get(step / RUN).map_or(0, |run| run.owed);
        Amount { memory: self.steps[step].memory - owed, ..self.steps[step] }
    }

    /// Inserts a copy of `step` after it.
    pub fn duplicate(&mut self, step: usize) {
        self.unseal_from(step);
        self.steps.insert(step + 1, self.steps[step]);
    }

    pub fn take(&mut self, steps: Range<usize>, amount: Amount) {
        let mut next = steps.start;
        while next < steps.end {
            let (run, end) = (next / RUN, steps.end.min((next / RUN + 1) * RUN));
            match self.sealed.get_mut(run) {
                Some(run) if end - next == RUN && amount.cores == 0 => run.owed += amount.memory,
                sealed => {
                    for free in &mut self.steps[next..end] {
                        *free = Amount {
                            cores: free.cores - amount.cores,
                            memory: free.memory - amount.memory,
                        };
                    }
                    if let Some(sealed) = sealed {
                        sealed.least = least_memory(&self.steps[run * RUN..][..RUN]);
                    }
                }
            }
            next = end;
        }
    }

    pub fn have_memory(&mut self, steps: Range<usize>, bytes: i64) -> bool {
        if steps.len() > 2 * RUN {
            self.seal_before(steps.end - RUN);
        }
        let mut next = steps.start;
        while next < steps.end {
            let (run, end) = (self.sealed.get(next / RUN), steps.end.min((next / RUN + 1) * RUN));
            let wanted = bytes + run.map_or(0, |run| run.owed);
            if run.is_none_or(|run| run.least < wanted)
                && least_memory(&self.steps[next..end]) < wanted
            {
                return false;
            }
            next = end;
        }
        true
    }

    fn seal_before(&mut self, step: usize) {
        for run in self.sealed.len()..step / RUN {
            self.sealed.push(Run { least: least_memory(&self.steps[run * RUN..][..RUN]), owed: 0 });
        }
    }

    fn unseal_from(&mut self, step: usize) {
        let first = (step / RUN).min(self.sealed.len());
        for (run, steps) in
            self.sealed.drain(first..).zip(self.steps[first * RUN..].chunks_mut(RUN))
        {
            steps.iter_mut().for_each(|free| free.memory -= run.owed);
        }
    }
}

fn least_memory(steps: &[Amount]) -> i64 {
    steps.iter().map(|free| free.memory).min().unwrap_or(i64::MAX)
}

#[cfg(test)]
mod tests {
    use rand::RngExt;

    use super::*;
    use crate::planner::testing::rng;

    #[test]
    fn sealed_runs_behave_like_a_plain_list() {
        let (rng, capacity) = (&mut rng(1), Amount { cores: 0, memory: 0 });
        let (mut free, mut plain) = (FreeSteps::default(), vec![capacity]);
        free.reset(capacity);
        for _ in 0..3000 {
            let (first, step) =
                (rng.random_range(0..plain.len()), rng.random_range(0..plain.len()));
            let steps = first..rng.random_range(first..plain.len()) + 1;
            let least = least_memory(&plain[steps.clone()]);
            assert!(
                free.have_memory(steps.clone(), least)
                    && !free.have_memory(steps.clone(), least + 1)
            );
            let amount = Amount { cores: rng.random_range(0..2), memory: rng.random_range(-9..10) };
            free.take(steps.clone(), amount);
            plain[steps].iter_mut().for_each(|x| {
                *x = Amount { cores: x.cores - amount.cores, memory: x.memory - amount.memory }
            });
            assert_eq!(free.at(step), plain[step]);
            if rng.random_bool(0.3) {
                free.duplicate(step);
                plain.insert(step, plain[step]);
            }
        }
    }
}
