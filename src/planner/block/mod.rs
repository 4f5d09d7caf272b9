use super::{Control, Options, PlanError, Problem, blocks::Blocks, paper};
pub fn plan(problem: &Problem, options: &Options, control: &Control) -> Result<Blocks, PlanError> {
    paper::daghetpart(problem, options.seed, control)
}
