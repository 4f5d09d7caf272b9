//! One kind's runtime: a robust regression on a clue, with an effect for each type of hardware.

use std::sync::Arc;

use rustc_hash::FxHashMap;

use super::sample::{Clue, Clues, Sample};
use crate::model::limits;

/// A sample counts half once this many newer ones have come.
const HALF_LIFE: f64 = 48.0;
/// How much a kind's speed on one type is expected to differ from that of other kinds.
const AFFINITY_VARIANCE: f64 = 0.22 * 0.22;
/// The variance before any sample counts as this many samples.
const PRIOR_SAMPLES: f64 = 2.0;
/// A stated runtime is believed as much as an error of this variance would allow.
const STATED_VARIANCE: f64 = 0.1;
/// Start-up costs hide the speed of the hardware in tasks that are much shorter than this.
const TELLING_SECONDS: f64 = 10.0;
/// Of a kind with neither samples nor a stated runtime.
const UNSEEN_VARIANCE: f64 = 0.5;
const ROUNDS: usize = 3;

/// What is believed of a clue before there are samples.
struct Prior {
    slope: f64,
    /// The spread of clues that it takes to move the slope halfway.
    firmness: f64,
    variance: f64,
}

impl Prior {
    fn of(clue: Clue) -> Self {
        match clue {
            Clue::Stated => Self { slope: 1.0, firmness: 5.0, variance: 0.02 },
            Clue::Input => Self { slope: 0.8, firmness: 1.0, variance: 0.2 },
            Clue::Parents => Self { slope: 0.6, firmness: 1.0, variance: 0.2 },
        }
    }
}

/// One kind's opinion of how fast a type of hardware is.
#[derive(Debug, Clone, PartialEq)]
pub struct Vote {
    pub hardware: Arc<str>,
    pub weight: f32,
    pub offset: f32,
}

#[derive(Debug, Clone, PartialEq)]
pub struct RuntimeFit {
    pub clue: Clue,
    /// The samples behind it. With none, it only repeats what was stated or guessed.
    pub samples: usize,
    /// The logarithm of the work of a task whose clue is `centre`.
    pub level: f64,
    pub centre: f64,
    pub slope: f64,
    /// Of the logarithm of a runtime, around its prediction.
    pub variance: f64,
    cells: Vec<Cell>,
}

/// The samples from one type of hardware.
#[derive(Debug, Clone, PartialEq)]
struct Cell {
    hardware: Arc<str>,
    /// What all kinds together say of it.
    offset: f64,
    /// The level that these samples alone would give, and its precision.
    level: f64,
    precision: f64,
    affinity: f64,
}

struct Point {
    cell: usize,
    x: f64,
    y: f64,
    weight: f64,
}

impl RuntimeFit {
    /// A fit without samples, for which a task with the clue `centre` has `guess` as its work.
    pub fn unseen(clue: Clue, centre: f64, guess: f64) -> Self {
        let Prior { slope, variance, .. } = Prior::of(clue);
        let (level, variance) = match clue {
            Clue::Stated => (centre, variance),
            Clue::Input | Clue::Parents => {
                (guess.max(f64::MIN_POSITIVE).ln() - UNSEEN_VARIANCE / 2.0, UNSEEN_VARIANCE)
            }
        };
        Self { clue, samples: 0, level, centre, slope, variance, cells: Vec::new() }
    }

    /// Fits `samples`, oldest first. Those without the clue are taken to have the typical one, which
    /// is `centre` if none has it. `offset` gives what is known of each type of hardware.
    pub(super) fn of<'a>(
        samples: impl DoubleEndedIterator<Item = &'a Sample>,
        clue: Clue,
        centre: f64,
        offset: impl Fn(&str) -> f64,
    ) -> Option<Self> {
        let (mut fit, mut cells) = (Self::unseen(clue, centre, 1.0), FxHashMap::default());
        let (mut points, mut recency, fade) = (Vec::new(), 1.0, 0.5_f64.powf(1.0 / HALF_LIFE));
        for sample in samples.rev() {
            let x = sample.clues.get(clue);
            let Some(y) = sample.log_work.filter(|_| x.is_some() || clue != Clue::Stated) else {
                continue;
            };
            let cell = *cells.entry(&*sample.hardware).or_insert_with(|| {
                let (offset, hardware) = (offset(&sample.hardware), sample.hardware.clone());
                fit.cells.push(Cell {
                    hardware,
                    offset,
                    level: 0.0,
                    precision: 0.0,
                    affinity: 0.0,
                });
                fit.cells.len() - 1
            });
            let (x, y) = (x.unwrap_or(f64::NAN), f64::from(y) + fit.cells[cell].offset);
            points.push(Point { cell, x, y, weight: recency * f64::from(sample.trust) });
            recency *= fade;
        }
        let with_clue = points.iter().filter(|point| !point.x.is_nan());
        fit.centre = mean(with_clue.map(|point| (point.x, point.weight))).unwrap_or(centre);
        for point in &mut points {
            point.x = if point.x.is_nan() { 0.0 } else { point.x - fit.centre };
        }
        fit.samples = points.len();
        (0..ROUNDS).try_for_each(|_| fit.improve(&points))?;
        Some(fit)
    }

    /// One round of backfitting: slope, variance, and then level and affinities.
    fn improve(&mut self, points: &[Point]) -> Option<()> {
        let prior = Prior::of(self.clue);
        let rest = |point: &Point| point.y + self.cells[point.cell].affinity - self.slope * point.x;
        let mut rests: Vec<_> = points.iter().map(rest).collect();
        winsorise(&mut rests);
        let weighted = || points.iter().zip(&rests);
        let middle = mean(weighted().map(|(point, &rest)| (rest, point.weight)))?;

        let (mut total, mut xx, mut xy, mut yy) = (0.0, 0.0, 0.0, 0.0);
        for (Point { x, weight, .. }, rest) in weighted() {
            total += weight;
            xx += weight * x * x;
            xy += weight * x * (rest - middle);
            yy += weight * (rest - middle).powi(2);
        }
        let step = (xy + prior.firmness * (prior.slope - self.slope)) / (xx + prior.firmness);
        let step = (self.slope + step).clamp(-1.5, 1.5) - self.slope;
        self.slope += step;
        let squares = (yy - 2.0 * step * xy + step * step * xx).max(0.0);
        self.variance =
            (squares + PRIOR_SAMPLES * prior.variance) / ((total - 1.0).max(0.0) + PRIOR_SAMPLES);

        let mut sums = vec![(0.0, 0.0); self.cells.len()];
        for (&Point { cell, x, weight, .. }, rest) in weighted() {
            sums[cell].0 += weight * (rest - self.cells[cell].affinity - step * x);
            sums[cell].1 += weight;
        }
        for (cell, (sum, weight)) in self.cells.iter_mut().zip(sums) {
            cell.level = sum / weight;
            cell.precision = 1.0 / (AFFINITY_VARIANCE + self.variance / weight);
        }
        let stated = (self.clue == Clue::Stated).then_some((self.centre, 1.0 / STATED_VARIANCE));
        self.level =
            mean(self.cells.iter().map(|cell| (cell.level, cell.precision)).chain(stated))?;
        for cell in &mut self.cells {
            cell.affinity = (self.level - cell.level) * AFFINITY_VARIANCE * cell.precision;
        }
        Some(())
    }

    /// The logarithm of the task's median work.
    pub fn log_work(&self, clues: &Clues) -> f64 {
        let clue = clues.get(self.clue).unwrap_or(self.centre);
        (self.level + self.slope * (clue - self.centre)).min(limits::WORK.end().ln() - 2.0)
    }

    /// The mean of a log-normal runtime with this median.
    pub fn mean_work(&self, log_work: f64) -> f64 {
        (log_work + (self.variance / 2.0).min(1.0)).exp()
    }

    /// How much faster the kind runs on `hardware` than other kinds do.
    pub fn affinity(&self, hardware: &str) -> f64 {
        let cell = self.cells.iter().find(|cell| *cell.hardware == *hardware);
        cell.map_or(0.0, |cell| cell.affinity)
    }

    /// Each type of hardware against the others that the kind has run on.
    pub(super) fn votes(&self) -> Vec<Vote> {
        let total: f64 = self.cells.iter().map(|cell| cell.precision).sum();
        let sum: f64 = self.cells.iter().map(|cell| cell.precision * cell.level).sum();
        let telling = 1.0 / (1.0 + TELLING_SECONDS / self.level.exp());
        let vote = |cell: &Cell| {
            let others = total - cell.precision;
            let lead = (sum - cell.precision * cell.level) / others - cell.level;
            Vote {
                hardware: cell.hardware.clone(),
                weight: (telling * cell.precision * others / total) as f32,
                // The others move too, so each goes only its part of the way.
                offset: (cell.offset + lead * others / total) as f32,
            }
        };
        self.cells.iter().filter(|_| self.cells.len() > 1).map(vote).collect()
    }
}

fn mean(weighted: impl Iterator<Item = (f64, f64)>) -> Option<f64> {
    let (sum, total) = weighted
        .fold((0.0, 0.0), |(sum, total), (value, weight)| (sum + value * weight, total + weight));
    (total > 0.0).then(|| sum / total)
}

/// Pulls the most extreme values in to the next ones, so that one outlier weighs nothing.
fn winsorise(values: &mut [f64]) {
    if values.len() < 3 {
        return;
    }
    let (mut sorted, cut) = (values.to_vec(), 1 + values.len() / 100);
    let low = *sorted.select_nth_unstable_by(cut, f64::total_cmp).1;
    let high = *sorted.select_nth_unstable_by(values.len() - 1 - cut, f64::total_cmp).1;
    // Some room, since three honest samples would otherwise all become their median.
    let room = 0.3 + (high - low) / 4.0;
    values.iter_mut().for_each(|value| *value = value.clamp(low - room, high + room));
}
