use super::{Control, Options, PlanError, Problem};
pub fn plan(_: &Problem, _: &Options, _: &Control) -> Result<crate::model::Mapping, PlanError> {
    Err(PlanError::NotFound("not written yet".into()))
}
