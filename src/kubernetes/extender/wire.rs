//! kube-scheduler's extender protocol. Names borrow from the request, since there can be thousands.

use std::borrow::Cow;
use std::collections::BTreeMap;

use k8s_openapi::apimachinery::pkg::apis::meta::v1::ObjectMeta;
use serde::ser::{SerializeMap, Serializer};
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use crate::formats::kubernetes::nullable;
use crate::kubernetes::claim::Claim;
use crate::kubernetes::settings::Settings;

#[derive(Deserialize)]
struct Name<'a>(#[serde(borrow)] Cow<'a, str>);

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Pod {
    #[serde(deserialize_with = "nullable")]
    metadata: ObjectMeta,
    #[serde(deserialize_with = "nullable")]
    spec: Spec,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct Spec {
    scheduler_name: String,
}

impl Pod {
    pub fn uid(&self) -> String {
        self.metadata.uid.clone().unwrap_or_default()
    }

    pub fn claim(&self, settings: &Settings) -> Option<Claim> {
        Claim::of(&self.metadata, &self.spec.scheduler_name, settings)
    }
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
pub struct Args<'a> {
    #[serde(alias = "pod")]
    pub pod: Pod,
    #[serde(borrow, alias = "nodes")]
    nodes: Option<NodeList<'a>>,
    #[serde(borrow, alias = "nodenames", alias = "nodeNames")]
    node_names: Option<Vec<Name<'a>>>,
}

/// Nodes go back exactly as they came.
#[derive(Deserialize, Serialize)]
struct NodeList<'a> {
    #[serde(borrow, default, deserialize_with = "nullable")]
    items: Vec<&'a RawValue>,
}

impl Args<'_> {
    pub fn offered(&self) -> serde_json::Result<Vec<Cow<'_, str>>> {
        #[derive(Deserialize)]
        struct Node<'a> {
            #[serde(borrow)]
            metadata: Named<'a>,
        }
        #[derive(Deserialize)]
        struct Named<'a> {
            #[serde(borrow)]
            name: Cow<'a, str>,
        }
        match (&self.node_names, &self.nodes) {
            (None, Some(list)) => {
                let nodes = list.items.iter().map(|item| serde_json::from_str(item.get()));
                nodes.map(|node| node.map(|node: Node| node.metadata.name)).collect()
            }
            (names, _) => Ok(names.iter().flatten().map(|name| Cow::Borrowed(&*name.0)).collect()),
        }
    }

    /// Passes the `offered` nodes that `passes`, in the form of the request, and refuses the rest.
    pub fn filtered<'a>(
        &'a self,
        offered: &'a [Cow<'a, str>],
        passes: impl Fn(&str) -> bool,
        reason: &'a str,
    ) -> FilterResult<'a> {
        let (passed, refused) = offered.iter().map(|name| &**name).partition(|name| passes(name));
        let list = self.nodes.as_ref().filter(|_| self.node_names.is_none());
        let nodes = list.map(|list| {
            let items = list.items.iter().zip(offered).filter(|(_, name)| passes(name));
            NodeList { items: items.map(|(&item, _)| item).collect() }
        });
        FilterResult {
            node_names: nodes.is_none().then_some(passed),
            nodes,
            failed_nodes: Refused { names: Vec::new(), reason },
            failed_and_unresolvable_nodes: Refused { names: refused, reason },
            error: "",
        }
    }
}

#[derive(Serialize)]
#[serde(rename_all = "PascalCase")]
pub struct FilterResult<'a> {
    nodes: Option<NodeList<'a>>,
    node_names: Option<Vec<&'a str>>,
    /// Always empty: kube-scheduler counts these nodes as having room, so it would evict nothing.
    failed_nodes: Refused<'a>,
    failed_and_unresolvable_nodes: Refused<'a>,
    /// Always empty: an error would hide the reason from `kubectl describe pod`.
    error: &'static str,
}

/// A map from each name to the same reason.
struct Refused<'a> {
    names: Vec<&'a str>,
    reason: &'a str,
}

impl Serialize for Refused<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let reason =
            serde_json::value::to_raw_value(self.reason).map_err(serde::ser::Error::custom)?;
        let mut map = serializer.serialize_map(Some(self.names.len()))?;
        self.names.iter().try_for_each(|name| map.serialize_entry(name, &reason))?;
        map.end()
    }
}

#[derive(Serialize)]
#[serde(rename_all = "PascalCase")]
pub struct HostPriority<'a> {
    pub host: &'a str,
    pub score: u8,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
pub struct PreemptionArgs {
    #[serde(alias = "pod")]
    pub pod: Pod,
    #[serde(default, deserialize_with = "nullable")]
    node_name_to_victims: BTreeMap<String, Victims<Pod>>,
    #[serde(default, deserialize_with = "nullable")]
    node_name_to_meta_victims: BTreeMap<String, Victims<MetaPod>>,
}

impl PreemptionArgs {
    /// The reply names victims by uid, whichever form the request had.
    pub fn keep(self, passes: impl Fn(&str) -> bool) -> PreemptionResult {
        let by_uid = |(node, Victims { pods, violations }): (String, Victims<Pod>)| {
            let pods = pods.into_iter().map(|pod| MetaPod { uid: pod.uid() }).collect();
            (node, Victims { pods, violations })
        };
        let all =
            self.node_name_to_victims.into_iter().map(by_uid).chain(self.node_name_to_meta_victims);
        PreemptionResult {
            node_name_to_meta_victims: all.filter(|(node, _)| passes(node)).collect(),
        }
    }
}

#[derive(Deserialize, Serialize)]
#[serde(bound(deserialize = "P: Deserialize<'de>"))]
struct Victims<P> {
    #[serde(rename = "Pods", default = "Vec::new", deserialize_with = "nullable")]
    pods: Vec<P>,
    #[serde(rename = "NumPDBViolations", default)]
    violations: i64,
}

#[derive(Deserialize, Serialize)]
struct MetaPod {
    #[serde(rename = "UID")]
    uid: String,
}

#[derive(Serialize)]
#[serde(rename_all = "PascalCase")]
pub struct PreemptionResult {
    node_name_to_meta_victims: BTreeMap<String, Victims<MetaPod>>,
}
