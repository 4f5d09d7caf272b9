use std::collections::BTreeMap;

/// What an operator may tune. Times are in seconds.
#[derive(Debug, Clone, PartialEq)]
pub struct Settings {
    /// The share of its remaining time that a workflow must gain before a sound plan is replaced.
    pub min_gain: f64,
    /// Multiplies the memory of a task that was killed for lack of it.
    pub memory_factor: f64,
    /// Changes that break no plan are gathered for this long before they are looked at.
    pub coalesce_seconds: f64,
    /// A node that comes back within this time is avoided until it has stayed as long.
    pub flap_seconds: f64,
    /// A released task that has not started by then loses its room, if another task wants it.
    pub lease_seconds: f64,
    /// A follower of the plan that asks turns to [`super::Pace::Requested`], not `Released`.
    pub only_on_request: bool,
    /// Each tenant's share is in proportion to its weight, which is 1 unless it is listed here.
    pub tenant_weights: BTreeMap<String, f64>,
    /// A workflow that has had no release for this long gets one out of turn.
    pub starvation_seconds: f64,
    /// How long a finished workflow is kept.
    pub retention_seconds: f64,
    /// Revisions kept per workflow.
    pub history: usize,
    pub max_workflows: usize,
    /// Over all workflows.
    pub max_tasks: usize,
    /// First plans and reviews computed at once. As many repairs may run beside them.
    pub planners: usize,
    /// Workflows that may wait for their first plan.
    pub max_unplanned: usize,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            min_gain: 0.05,
            memory_factor: 1.5,
            coalesce_seconds: 5.0,
            flap_seconds: 60.0,
            lease_seconds: 300.0,
            only_on_request: false,
            tenant_weights: BTreeMap::new(),
            starvation_seconds: 600.0,
            retention_seconds: 86_400.0,
            history: 64,
            max_workflows: 10_000,
            max_tasks: 2_000_000,
            planners: 2,
            max_unplanned: 64,
        }
    }
}

impl Settings {
    pub fn weight(&self, tenant: &str) -> f64 {
        self.tenant_weights.get(tenant).copied().unwrap_or(1.0)
    }
}
