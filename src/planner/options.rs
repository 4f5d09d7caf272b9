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
    /// The paper's algorithms imply the block model.
    pub fn effective_model(&self) -> Model {
        match self.algorithm {
            Algorithm::Auto => self.model,
            Algorithm::DagHetPart | Algorithm::DagHetMem => Model::Block,
        }
    }
}
