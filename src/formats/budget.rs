//! Bounds on what input may expand to, so that a short file cannot take much memory or time.
//!
//! Each bound is about what 64 MiB can spell out in full, and grows with input beyond that size.

use std::cell::Cell;

use super::FormatError;

const BASE_BYTES: usize = 64 << 20;

/// What a reader counts.
#[derive(Debug, Clone, Copy)]
pub enum Cost {
    Vertices,
    Edges,
    /// Text that is copied, such as a default attribute for each vertex.
    TextBytes,
    /// Work that can grow faster than its result, such as following paths through operators.
    Steps,
    HistoryRows,
    /// Objects and lists of JSON or YAML.
    Collections,
    Values,
    /// A document that is held whole.
    TreeBytes,
}

impl Cost {
    const COUNT: usize = Self::TreeBytes as usize + 1;

    fn bound(self) -> (usize, &'static str) {
        match self {
            Self::Vertices => (2_000_000, "vertices"),
            Self::Edges => (4_000_000, "edges"),
            Self::TextBytes => (256 << 20, "bytes of text"),
            Self::Steps => (100_000_000, "steps to find its edges"),
            Self::HistoryRows => (1_000_000, "rows of history"),
            Self::Collections => (3_000_000, "objects and lists"),
            Self::Values => (12_000_000, "values"),
            Self::TreeBytes => (768 << 20, "bytes in memory"),
        }
    }
}

/// What is left of each [`Cost`] for the files of one workflow or cluster.
pub struct Budget {
    scale: f64,
    spent: [Cell<usize>; Cost::COUNT],
}

impl Budget {
    pub fn for_input(bytes: usize) -> Self {
        Self { scale: (bytes as f64 / BASE_BYTES as f64).max(1.0), spent: Default::default() }
    }

    /// The same bounds with nothing spent, for a graph that is derived from the one in the file.
    pub fn afresh(&self) -> Self {
        Self { scale: self.scale, spent: Default::default() }
    }

    /// Call it before allocating what it counts.
    pub fn spend(&self, cost: Cost, amount: usize) -> Result<(), FormatError> {
        let (spent, (bound, what)) = (&self.spent[cost as usize], cost.bound());
        spent.set(spent.get().saturating_add(amount));
        let limit = (bound as f64 * self.scale) as usize;
        if spent.get() > limit { Err(FormatError::OverBudget { what, limit }) } else { Ok(()) }
    }
}
