//! Whose turn it is. Any order is safe, and none deadlocks: that is the business of `safety`.

use std::cmp::Ordering;

/// A tenant that has tasks waiting.
#[derive(Debug, Clone, Copy)]
pub struct TenantStanding {
    /// The largest share of any resource of the cluster that it uses, or has room reserved for.
    pub dominant_share: f64,
    pub weight: f64,
}

/// A task that lacks only room.
#[derive(Debug, Clone, Copy)]
pub struct TaskStanding {
    /// Of its workflow.
    pub priority: i32,
    /// When it must start for its workflow to end as soon as it could on an empty cluster.
    pub latest_start: f64,
}

/// Lower goes first.
#[derive(Debug, Clone, Copy, Default)]
pub struct Turn(pub i64, pub f64);

pub trait Policy: Send {
    /// Among the tenants. Of two that are equal, the one that was served longer ago goes first.
    fn tenant_turn(&self, tenant: TenantStanding) -> Turn;

    /// Among the tasks of one tenant.
    fn task_turn(&self, task: TaskStanding) -> Turn;
}

/// Dominant resource fairness (Ghodsi et al., 2011) among tenants. Within a tenant the higher
/// priority goes first, and then the earliest deadline: that is the longest path within a workflow,
/// lets a short workflow pass a long one, and in time favours whichever has waited.
pub struct FairShare;

impl Policy for FairShare {
    fn tenant_turn(&self, tenant: TenantStanding) -> Turn {
        Turn(0, tenant.dominant_share / tenant.weight)
    }

    fn task_turn(&self, task: TaskStanding) -> Turn {
        Turn(-i64::from(task.priority), task.latest_start)
    }
}

impl Ord for Turn {
    fn cmp(&self, other: &Self) -> Ordering {
        self.0.cmp(&other.0).then(self.1.total_cmp(&other.1))
    }
}

impl PartialOrd for Turn {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Turn {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Eq for Turn {}
