use std::collections::BTreeMap;

use serde::Deserialize;
use serde_json::Value;

use super::amounts::{Amounts, CPU, MEMORY, PODS};
use super::nullable;
use crate::formats::{FormatError, units};
use crate::model::{NamedResources, limits};
use crate::proto::{self, counted};

const SPEED: &str = "dagstow/speed";
const BANDWIDTH: &str = "dagstow/bandwidth";
const INSTANCE_TYPES: [&str; 2] =
    ["node.kubernetes.io/instance-type", "beta.kubernetes.io/instance-type"];

type Labels = BTreeMap<String, String>;

#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default)]
pub struct NodeSpec {
    unschedulable: bool,
    #[serde(deserialize_with = "nullable")]
    taints: Vec<Taint>,
}

#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default)]
struct Taint {
    key: String,
    value: String,
    effect: String,
}

#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default)]
pub struct NodeStatus {
    #[serde(deserialize_with = "nullable")]
    allocatable: Amounts,
    #[serde(deserialize_with = "nullable")]
    capacity: Amounts,
    #[serde(deserialize_with = "nullable")]
    conditions: Vec<Condition>,
}

#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default)]
struct Condition {
    r#type: String,
    status: String,
}

/// A Node object, wherever its parts are kept.
pub struct NodeView<'a> {
    pub name: &'a str,
    pub labels: &'a Labels,
    pub annotations: &'a Labels,
    pub spec: &'a NodeSpec,
    pub status: &'a NodeStatus,
}

impl NodeView<'_> {
    /// The node without any pod. One that is not ready is cordoned.
    ///
    /// A bad speed or bandwidth is only a warning, since a typing error should not cost a node.
    pub fn to_message(
        &self,
        speeds: &BTreeMap<String, f64>,
        warnings: &mut Vec<String>,
    ) -> Result<proto::Node, FormatError> {
        let owner = format!("node {:?}", self.name);
        let NodeStatus { allocatable, capacity, .. } = self.status;
        let amount = |name: &str| {
            let given = [allocatable, capacity].into_iter().find_map(|of| of.get(name).transpose());
            given.transpose().map_err(|error| {
                FormatError::field(&owner, format!("{} {error}", name.escape_debug()))
            })
        };
        let (memory, cores) = (amount(MEMORY)?, amount(CPU)?);
        let entry = |name: &str| Ok((name.into(), amount(name)?.unwrap_or_default().thousandths()));
        let further = if allocatable.is_empty() { capacity } else { allocatable }.further();
        let further = further.map(entry).collect::<Result<NamedResources, FormatError>>()?;
        let mut resources = further.to_units();
        // Unlike other resources, no pod slots at all is not the same as listing none.
        if amount(PODS)?.is_some_and(|pods| pods.thousandths() == 0) {
            resources.insert(PODS.to_owned(), 0.0);
        }
        let mut marked = |key, parse: fn(&str) -> _, range: std::ops::RangeInclusive<f64>| {
            let text = self.annotations.get(key).or(self.labels.get(key))?;
            let value = Result::ok(parse(text)).filter(|value| range.contains(value));
            if value.is_none() {
                warnings.push(format!(
                    "{owner}: {key} is {text:?}, which is no positive number; ignoring it"
                ));
            }
            value
        };
        let by_type = INSTANCE_TYPES.iter().find_map(|key| speeds.get(self.labels.get(*key)?));
        let is_unready =
            |condition: &Condition| condition.r#type == "Ready" && condition.status != "True";
        let taint = |Taint { key, value, effect }: Taint| proto::Taint { key, value, effect };
        Ok(proto::Node {
            name: self.name.to_owned(),
            speed: marked(SPEED, units::number, limits::SPEED).or(by_type.copied()),
            memory_bytes: Some(memory.unwrap_or_default().bytes() as i64),
            cores: Some(cores.unwrap_or_default().cores().get()),
            bandwidth_bytes_per_second: marked(BANDWIDTH, units::bandwidth, limits::BANDWIDTH),
            labels: self.labels.clone(),
            taints: self.spec.taints.iter().cloned().map(taint).collect(),
            cordoned: self.spec.unschedulable || self.status.conditions.iter().any(is_unready),
            resources,
        })
    }
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Node {
    metadata: Metadata,
    spec: NodeSpec,
    status: NodeStatus,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Metadata {
    name: String,
    #[serde(deserialize_with = "nullable")]
    labels: Labels,
    #[serde(deserialize_with = "nullable")]
    annotations: Labels,
}

/// Reads the output of `kubectl get nodes`: a list, or single nodes.
pub fn read_nodes(
    documents: Vec<Value>,
    speeds: &BTreeMap<String, f64>,
    warnings: &mut Vec<String>,
) -> Result<proto::Cluster, FormatError> {
    let items = |mut document: Value| match document.get_mut("items").map(Value::take) {
        Some(Value::Array(items)) => items,
        Some(_) => Vec::new(),
        None => vec![document],
    };
    let mut nodes = Vec::new();
    for item in documents.into_iter().flat_map(items) {
        let owner = format!("the object {}", item["metadata"]["name"]);
        if let Some(kind) = item["kind"].as_str().filter(|&kind| kind != "Node") {
            return Err(FormatError::field(owner, format!("it is a {kind:?}, not a Node")));
        }
        let Node { metadata, spec, status } = &Node::deserialize(item)
            .map_err(|error| FormatError::field(owner, error.to_string()))?;
        let Metadata { name, labels, annotations } = metadata;
        nodes.push(
            NodeView { name, labels, annotations, spec, status }.to_message(speeds, warnings)?,
        );
    }
    let unrated = nodes.iter().filter(|node| node.speed.is_none()).count();
    if unrated > 0 {
        let nodes = counted(unrated, nodes.len(), "node");
        warnings.push(format!(
            "{nodes} no {SPEED} and no known instance type; assuming speed 1 (--speed)"
        ));
    }
    warnings
        .push("a list of nodes shows no pods, so all allocatable memory counts as free".to_owned());
    Ok(proto::Cluster { nodes, ..proto::Cluster::default() })
}

#[cfg(test)]
mod tests {
    use crate::formats::{Import, Source, read_cluster};

    #[test]
    fn kubectl_output_becomes_a_cluster() {
        let yaml = "
kind: List
items:
- kind: Node
  metadata:
    name: a.example
    annotations: {dagstow/speed: '2.5'}
    labels: {dagstow/speed: '9', kubernetes.io/hostname: a}
  spec: {taints: [{key: gpu, effect: NoSchedule, timeAdded: null}]}
  status:
    capacity: {cpu: 4, memory: 16Gi}
    allocatable: {cpu: 3920m, memory: 15000000Ki, pods: 110, nvidia.com/gpu: '2',
      ephemeral-storage: 20Gi, hugepages-1Gi: '0'}
- metadata: {name: b, labels: {node.kubernetes.io/instance-type: m5.large, dagstow/speed: fast}}
  status: {allocatable: {cpu: 2, memory: 1e9}, conditions: [{type: Ready, status: Unknown}]}";
        let import = Import { speeds: [("m5.large".into(), 1.5)].into(), ..Import::default() };
        let mut warnings = Vec::new();
        let cluster = read_cluster(&Source::new("nodes", yaml), &import, &mut warnings).unwrap();
        let facts = |node: &crate::model::Node| {
            (node.speed, node.memory, node.cores.get(), node.taints.len(), node.cordoned)
        };
        assert_eq!(facts(&cluster.nodes()[0]), (2.5, 15_360_000_000, 3.92, 1, false));
        assert_eq!(facts(&cluster.nodes()[1]), (1.5, 1_000_000_000, 2.0, 0, true));
        let named = [("ephemeral-storage".into(), 21474836480.0), ("nvidia.com/gpu".into(), 2.0)];
        assert_eq!(cluster.nodes()[0].named.to_units(), named.into());
        assert_eq!((cluster.nodes()[0].pods, cluster.nodes()[1].pods), (Some(110), None));
        assert!(warnings[0].starts_with(r#"node "b": dagstow/speed is "fast""#));
    }
}
