//! What a snapshot tells its readers.

mod forecast;
mod holdup;
mod learnt;
mod plan;
mod task;
mod usage;
mod workflow;

pub use learnt::{KindSummary, SpeedSummary};
pub use plan::PlanView;
pub use task::{Answer, Placement};
pub use usage::NodeUsage;
pub use workflow::{Changes, Phase, Summary};
