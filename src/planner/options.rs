use rand::SeedableRng;
use rand_pcg::Pcg64Mcg;

use crate::model::Model;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Algorithm {
    /// The strongest planner for the model.
    #[default]
    Auto,
    /// The four-step heuristic of Kulagina, Meyerhenke and Benoit (ICPP 2024).
    DagHetPart,
    /// That paper's baseline.
    DagHetMem,
}

/// How long [`Algorithm::Auto`] searches.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Effort {
    Fast,
    #[default]
    Default,
    Thorough,
}

impl Effort {
    /// Scales a search's default number of steps.
    pub(super) fn scale(self, steps: u64) -> u64 {
        match self {
            Self::Fast => steps / 10,
            Self::Default => steps,
            Self::Thorough => steps * 20,
        }
    }
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Options {
    pub model: Model,
    pub algorithm: Algorithm,
    pub effort: Effort,
    pub seed: u64,
}

impl Options {
    /// One of the seed's independent streams of random numbers.
    pub(super) fn rng(&self, stream: usize) -> Pcg64Mcg {
        Pcg64Mcg::seed_from_u64(
            self.seed.wrapping_mul(0x9E37_79B9_7F4A_7C15).wrapping_add(stream as u64),
        )
    }

    /// The paper's algorithms imply the block model.
    pub fn effective_model(&self) -> Model {
        match self.algorithm {
            Algorithm::Auto => self.model,
            Algorithm::DagHetPart | Algorithm::DagHetMem => Model::Block,
        }
    }
}
