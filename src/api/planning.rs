//! The `Plan` call, which keeps nothing.

use std::time::Instant;

use super::error::ApiError;
use super::intake;
use crate::formats::{Import, Imported};
use crate::model::Cluster;
use crate::planner::{self, Control, Problem};
use crate::proto;

/// The request's own time budget, counted from now.
pub fn deadline(request: &proto::PlanRequest) -> Result<Option<Instant>, ApiError> {
    let budget = request.options.unwrap_or_default().time_budget()?;
    Ok(budget.map(|budget| Instant::now() + budget))
}

pub fn plan(
    request: proto::PlanRequest,
    import: &Import,
    control: &Control,
) -> Result<proto::Plan, ApiError> {
    let options = request.options.unwrap_or_default();
    let (input, cluster) = problem(request, import)?;
    let mut plan = planner::plan(&input.workflow, &cluster, &options.to_model()?, control)?;
    if let Some(manifest) = &input.argo {
        manifest.add_parallelism_waits(&mut plan.mapping);
    }
    plan.warnings.splice(..0, input.warnings);
    Ok(proto::Plan::from_model(&plan, &input.workflow, &cluster, options.node_affinities))
}

pub fn check(
    request: proto::PlanRequest,
    plan: &proto::Plan,
    import: &Import,
) -> Result<(), ApiError> {
    let (Imported { workflow, .. }, cluster) = problem(request, import)?;
    let (model, mapping) = plan.to_mapping(&workflow, &cluster)?;
    planner::evaluate(&Problem::new(&workflow, &cluster)?, model, mapping)?;
    Ok(())
}

fn problem(request: proto::PlanRequest, import: &Import) -> Result<(Imported, Cluster), ApiError> {
    let import = &Import { parallelism_as_edges: true, ..import.clone() };
    let mut input = intake::workflow(request.workflow, request.workflow_document, import)?;
    let import = &Import { records: input.records.clone(), ..import.clone() };
    let cluster =
        intake::cluster(request.cluster, request.cluster_document, import, &mut input.warnings)?;
    let cluster = input.adapt_to(cluster)?;
    Ok((input, cluster))
}
