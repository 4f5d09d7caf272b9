//! A row of levels that can be raised by range and asked for its highest: a segment tree.

use std::ops::Range;

#[derive(Debug, Clone, Copy, Default)]
struct Span {
    /// Added to every level in the span.
    raised: i64,
    highest: i64,
}

#[derive(Debug, Default)]
pub struct Peaks {
    /// The root is at 1, and the leaves fill the second half.
    spans: Vec<Span>,
}

impl Peaks {
    pub fn new(levels: &[i64]) -> Self {
        let width = levels.len().next_power_of_two();
        let mut peaks = Self { spans: vec![Span::default(); 2 * width] };
        for (leaf, &level) in peaks.spans[width..].iter_mut().zip(levels) {
            *leaf = Span { raised: level, highest: level };
        }
        (1..width).rev().for_each(|at| peaks.refresh(at));
        peaks
    }

    pub fn raise(&mut self, range: Range<usize>, by: i64) {
        if !range.is_empty() && by != 0 {
            self.raise_within(1, 0..self.spans.len() / 2, &range, by);
        }
    }

    pub fn highest(&self) -> i64 {
        self.spans.get(1).map_or(0, |root| root.highest)
    }

    /// The highest of the levels before `end`, which must be the index of a level.
    pub fn highest_before(&self, end: usize) -> i64 {
        let (mut at, mut highest) = (self.spans.len() / 2 + end, None);
        while at > 1 {
            if at % 2 == 1 {
                highest = highest.max(Some(self.spans[at - 1].highest));
            }
            at /= 2;
            highest = highest.map(|level| level + self.spans[at].raised);
        }
        highest.unwrap_or(0)
    }

    fn raise_within(&mut self, at: usize, span: Range<usize>, range: &Range<usize>, by: i64) {
        if range.start <= span.start && span.end <= range.end {
            self.spans[at].raised += by;
            self.spans[at].highest += by;
        } else if range.start < span.end && span.start < range.end {
            let middle = span.start.midpoint(span.end);
            self.raise_within(2 * at, span.start..middle, range, by);
            self.raise_within(2 * at + 1, middle..span.end, range, by);
            self.refresh(at);
        }
    }

    fn refresh(&mut self, at: usize) {
        let below = self.spans[2 * at].highest.max(self.spans[2 * at + 1].highest);
        self.spans[at].highest = self.spans[at].raised + below;
    }
}

#[cfg(test)]
mod tests {
    use rand::RngExt;

    use super::*;
    use crate::planner::testing::rng;

    #[test]
    fn it_agrees_with_a_plain_row() {
        let rng = &mut rng(1);
        for length in 1..20 {
            let mut row: Vec<i64> = (0..length).map(|_| rng.random_range(0..50)).collect();
            let mut peaks = Peaks::new(&row);
            for _ in 0..50 {
                let start = rng.random_range(0..length);
                let range = start..rng.random_range(start..=length);
                let by = rng.random_range(-row[range.clone()].iter().min().unwrap_or(&0)..9);
                row[range.clone()].iter_mut().for_each(|level| *level += by);
                peaks.raise(range, by);
                assert_eq!(peaks.highest(), *row.iter().max().unwrap());
                assert_eq!(peaks.highest_before(start), *row[..start].iter().max().unwrap_or(&0));
            }
        }
    }
}
