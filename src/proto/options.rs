use std::time::Duration;

use super::error::known;
use super::{Algorithm, Effort, MessageError, Model, PlanOptions};
use crate::{model, planner};

const OWNER: &str = "the options";

impl PlanOptions {
    /// The part that steers the planner.
    pub(crate) fn to_model(self) -> Result<planner::Options, MessageError> {
        let algorithm = match known(self.algorithm, "algorithm", OWNER)? {
            Algorithm::Unspecified | Algorithm::Auto => planner::Algorithm::Auto,
            Algorithm::Daghetpart => planner::Algorithm::DagHetPart,
            Algorithm::Daghetmem => planner::Algorithm::DagHetMem,
        };
        let effort = match known(self.effort, "effort", OWNER)? {
            Effort::Fast => planner::Effort::Fast,
            Effort::Unspecified | Effort::Default => planner::Effort::Default,
            Effort::Thorough => planner::Effort::Thorough,
        };
        let model = known::<Model>(self.model, "model", OWNER)?.to_model();
        Ok(planner::Options { model, algorithm, effort, seed: self.seed })
    }

    /// Short enough to add to any `Instant`.
    pub(crate) fn time_budget(self) -> Result<Option<Duration>, MessageError> {
        const LONGEST: f64 = 1e9;
        let seconds = self.time_budget_seconds;
        if !(0.0..=LONGEST).contains(&seconds) {
            let problem = format!("the time budget is {seconds:?} s, but must be 0 to {LONGEST} s");
            return Err(MessageError::field(OWNER, problem));
        }
        Ok((seconds > 0.0).then(|| Duration::from_secs_f64(seconds)))
    }
}

impl From<&planner::Options> for PlanOptions {
    fn from(options: &planner::Options) -> Self {
        let algorithm = match options.algorithm {
            planner::Algorithm::Auto => Algorithm::Auto,
            planner::Algorithm::DagHetPart => Algorithm::Daghetpart,
            planner::Algorithm::DagHetMem => Algorithm::Daghetmem,
        };
        let effort = match options.effort {
            planner::Effort::Fast => Effort::Fast,
            planner::Effort::Default => Effort::Default,
            planner::Effort::Thorough => Effort::Thorough,
        };
        Self {
            model: Model::from(options.model).into(),
            algorithm: algorithm.into(),
            effort: effort.into(),
            seed: options.seed,
            ..Self::default()
        }
    }
}

impl Model {
    pub(crate) fn to_model(self) -> model::Model {
        match self {
            Self::Unspecified | Self::Task => model::Model::Task,
            Self::Block => model::Model::Block,
        }
    }
}

impl From<model::Model> for Model {
    fn from(model: model::Model) -> Self {
        match model {
            model::Model::Task => Self::Task,
            model::Model::Block => Self::Block,
        }
    }
}
