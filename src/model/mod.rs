//! Validated workflows, clusters and plans. Knows nothing of files, protobuf or async.

mod cluster;
mod constraints;
mod dag;
mod diagnosis;
mod error;
mod plan;
mod resources;
mod units;
mod usage;
mod workflow;

pub use cluster::{Cluster, Network, Node, Taint, TaintEffect};
pub use constraints::{Constraints, Operator, Requirement, Term, Toleration};
pub use dag::{Dag, Edge, Link};
pub use diagnosis::Diagnosis;
pub use error::{InputError, check_count, check_range};
pub use plan::{Mapping, Model, NodeLoad, Plan, Timing};
pub use resources::{NamedResources, Resource, Resources};
pub use units::{Cores, DisplayBytes};
pub use usage::{Turnover, UsageStep, memory_in_blocks, node_loads, usage_over_time};
pub use workflow::{Storage, Task, Workflow};

use index_vec::IndexVec;

index_vec::define_index_type! {
    /// A task's position in its workflow.
    pub struct TaskId = u32;
    DISABLE_MAX_INDEX_CHECK = true;
}

index_vec::define_index_type! {
    /// A node's position in its cluster.
    pub struct NodeId = u32;
    DISABLE_MAX_INDEX_CHECK = true;
}

/// One value for each task of a workflow.
pub type PerTask<T> = IndexVec<TaskId, T>;
/// One value for each node of a cluster.
pub type PerNode<T> = IndexVec<NodeId, T>;

/// Bounds on input. They keep every sum of bytes inside an `i64` and every time finite.
pub mod limits {
    use std::ops::RangeInclusive;

    pub const TASKS: usize = 5_000_000;
    pub const EDGES: usize = 20_000_000;
    pub const NODES: usize = 20_000;
    pub const NAME_BYTES: usize = 1024;
    /// For one task, one node, and all edges of a workflow together: 1 EiB.
    pub const BYTES: u64 = 1 << 60;
    pub const WORK: RangeInclusive<f64> = 0.0..=1e15;
    pub const CORES: RangeInclusive<f64> = 0.0..=1e6;
    /// Of a named resource, on one task or node.
    pub const AMOUNT: RangeInclusive<f64> = 0.0..=1e15;
    /// Named resources on one task or node.
    pub const RESOURCES: usize = 64;
    pub const SPEED: RangeInclusive<f64> = 1e-6..=1e6;
    pub const BANDWIDTH: RangeInclusive<f64> = 1e-6..=1e21;
}
