//! The parts of Kubernetes objects that placement depends on.
//!
//! They are declared here because a watch of all pods should keep no more than this, and because
//! hand-written manifests have bare numbers where the API's own types demand strings.

mod amounts;
mod constraints;
mod node;
mod pod;
mod quantity;

pub use constraints::Toleration;
pub use node::{NodeSpec, NodeStatus, NodeView, read_nodes};
pub use pod::{Allocation, PodError, PodSpec};
pub use quantity::Quantity;

use serde::{Deserialize, Deserializer};

/// Go writes an empty list or map as `null`.
pub fn nullable<'de, D: Deserializer<'de>, T: Deserialize<'de> + Default>(
    deserializer: D,
) -> Result<T, D::Error> {
    Option::deserialize(deserializer).map(Option::unwrap_or_default)
}
