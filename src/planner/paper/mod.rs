use super::{Control, PlanError, Problem, blocks::Blocks};
pub fn daghetmem(_: &Problem, _: &Control) -> Result<Blocks, PlanError> {
    Err(PlanError::NotFound("not written yet".into()))
}
pub fn daghetpart(_: &Problem, _seed: u64, _: &Control) -> Result<Blocks, PlanError> {
    Err(PlanError::NotFound("not written yet".into()))
}
