//! The fields of a pod that say which nodes it may use.

use serde::Deserialize;

use super::nullable;
use crate::proto;

#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Affinity {
    #[serde(deserialize_with = "nullable")]
    node_affinity: NodeAffinity,
}

#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default)]
struct NodeAffinity {
    #[serde(rename = "requiredDuringSchedulingIgnoredDuringExecution")]
    required: Option<proto::NodeSelector>,
}

impl Affinity {
    /// A node must match one of these, if there are any.
    pub fn required_terms(&self) -> &[proto::NodeSelectorTerm] {
        self.node_affinity.required.as_ref().map_or(&[], |required| &required.node_selector_terms)
    }
}

/// A pod's toleration, in which later versions of Kubernetes may have further fields.
#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default)]
pub struct PodToleration {
    key: Option<String>,
    operator: Option<String>,
    value: Option<String>,
    effect: Option<String>,
}

impl From<&PodToleration> for proto::Toleration {
    fn from(PodToleration { key, operator, value, effect }: &PodToleration) -> Self {
        let [key, operator, value, effect] =
            [key, operator, value, effect].map(|field| field.clone().unwrap_or_default());
        Self { key, operator, value, effect }
    }
}

/// A toleration as people type it, whose `tolerationSeconds` placement can ignore.
#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default, rename_all = "camelCase", deny_unknown_fields)]
pub struct Toleration {
    key: String,
    operator: String,
    value: String,
    effect: String,
    #[serde(rename = "tolerationSeconds")]
    _seconds: Option<i64>,
}

impl From<Toleration> for proto::Toleration {
    fn from(Toleration { key, operator, value, effect, .. }: Toleration) -> Self {
        Self { key, operator, value, effect }
    }
}
