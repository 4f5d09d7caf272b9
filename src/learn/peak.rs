//! How much memory a task of one kind is likely to need at most.

use super::sample::{Clue, Clues, Sample, log_bytes};

/// Peaks are taken to vary by at least this much, however well the samples agree.
const LEAST_SPREAD: f64 = 0.06;
/// The fewest peaks that a suggestion rests on; a kill that costs much calls for more.
const LEAST_SAMPLES: f64 = 4.0;
const CAREFUL_SAMPLES: f64 = 12.0;

#[derive(Debug, Clone, PartialEq)]
pub struct PeakFit {
    clue: Clue,
    samples: f64,
    /// The means of the logarithms of clue and peak, and the largest clue.
    centre: f64,
    level: f64,
    largest_clue: f64,
    /// The peaks regardless of the clue, and as they rise with it.
    flat: Band,
    rising: Band,
}

/// How the logarithms of the peaks lie around a line.
#[derive(Debug, Clone, Copy, PartialEq)]
struct Band {
    slope: f64,
    spread: f64,
    highest: f64,
}

impl PeakFit {
    /// No peak is ever left out as an outlier: it is the outliers that get killed.
    pub(super) fn of(samples: &[Sample], clue: Clue) -> Option<Self> {
        let point = |sample: &Sample| Some((sample.clues.get(clue), log_bytes(sample.peak_bytes?)));
        let points: Vec<_> = samples.iter().filter_map(point).collect();
        let count = Some(points.len() as f64).filter(|&count| count > 0.0)?;
        let clues = || points.iter().filter_map(|point| point.0);
        let centre = clues().sum::<f64>() / clues().count().max(1) as f64;
        let level = points.iter().map(|point| point.1).sum::<f64>() / count;
        let centred = || points.iter().map(|&(x, y)| (x.map_or(0.0, |x| x - centre), y - level));
        let band = |slope: f64| {
            let rests = || centred().map(|(x, y)| y - slope * x);
            let squares = rests().map(|rest| rest * rest).sum::<f64>() + 2.0 * LEAST_SPREAD.powi(2);
            let spread = (squares / (count + 1.0)).sqrt();
            Band { slope, spread, highest: rests().fold(0.0, f64::max) }
        };
        let (xx, xy) = centred().fold((0.5, 0.0), |(xx, xy), (x, y)| (xx + x * x, xy + x * y));
        Some(Self {
            clue,
            samples: count,
            centre,
            level,
            largest_clue: clues().reduce(f64::max).unwrap_or(f64::INFINITY),
            flat: band(0.0),
            rising: band((xy / xx).max(0.0)),
        })
    }

    /// Bytes that the task is unlikely to exceed, if there are samples enough to tell. `stake` is
    /// what a kill would cost, from 0 for next to nothing to 1 for a long task on the critical path.
    pub fn suggest(&self, clues: &Clues, stake: f64) -> Option<u64> {
        if self.samples < LEAST_SAMPLES + CAREFUL_SAMPLES * stake {
            return None;
        }
        let clue = clues.get(self.clue);
        let above = |band: Band| {
            // The bound of a normal distribution, but no further above the highest peak than a
            // sample of this size can have missed.
            let deviations = 2.7 + 4.0 / self.samples + stake;
            let missed = 0.1 + 4.5 * band.spread / self.samples.sqrt() + 0.3 / self.samples;
            let margin =
                (deviations * band.spread).clamp(band.highest + 0.03, band.highest + missed);
            band.slope * clue.map_or(0.0, |clue| clue - self.centre) + margin
        };
        let (flat, rising) = (above(self.flat), above(self.rising));
        let margin = match clue.map(|clue| clue - self.largest_clue) {
            None => flat,
            // Small tasks end first, so early samples say little of a larger one.
            Some(beyond) if beyond > 0.0 => flat.max(rising) + 0.5 * beyond,
            Some(_) => flat.min(rising),
        };
        Some((self.level + margin + 0.2 * stake).exp().ceil() as u64)
    }
}
