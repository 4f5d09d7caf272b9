//! The labels that stand for a node's partitions and features.

use crate::model::Node;

/// Every node of Slurm has this label.
pub const NODE: &str = "slurm/node";
/// Followed by the name of a partition that the node is in.
pub const PARTITION: &str = "slurm/partition.";
/// Followed by one of the node's features.
pub const FEATURE: &str = "slurm/feature.";
/// The value of the labels above.
pub const YES: &str = "true";
/// Its value is the cluster's default partition, if the node is in that.
pub const DEFAULT_PARTITION: &str = "slurm/default-partition";
/// On a node that only a reservation keeps jobs away from.
pub const RESERVED: &str = "slurm/reserved";
/// What jobs have taken of the node, such as `cpu=4 mem=16384 nvidia.com/gpu=1`. Memory is in MiB.
pub const ALLOCATED: &str = "slurm/allocated";
/// Nodes that agree in this are taken for the same hardware.
pub const INSTANCE_TYPE: &str = "node.kubernetes.io/instance-type";

pub fn partitions(node: &Node) -> impl Iterator<Item = &str> + Clone {
    node.labels.keys().filter_map(|key| key.strip_prefix(PARTITION))
}
