//! Which tasks can be pinned, and the rules that pin them.

use std::collections::HashSet;

use serde_json::{Value, json};

use crate::formats::FormatError;
use crate::formats::argo::Manifest;
use crate::formats::argo::call::Pin;
use crate::formats::argo::json::{field, list};
use crate::formats::argo::pod::{TERMS, require};
use crate::formats::output::Planned;
use crate::formats::output::text::some_of;
use crate::model::{Node, TaskId, Term};

const PREFERRED: [&str; 2] = ["nodeAffinity", "preferredDuringSchedulingIgnoredDuringExecution"];
const IS_FIRST_ATTEMPT: &str = "asInt(retries) == 0";
const SCATTERED: &str =
    "they share a volume that attaches to one node, and not all of them can be pinned to one";
/// The labels by which cloud providers mark the nodes that they may take back.
const SPOT_LABELS: [(&str, &str); 5] = [
    ("karpenter.sh/capacity-type", "spot"),
    ("eks.amazonaws.com/capacityType", "SPOT"),
    ("cloud.google.com/gke-spot", "true"),
    ("cloud.google.com/gke-preemptible", "true"),
    ("kubernetes.azure.com/scalesetpriority", "spot"),
];
/// How many nodes or volumes a warning lists.
const NAMES: usize = 5;

/// What pods are pinned to.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum PinTo<'a> {
    /// The planned node.
    Node,
    /// Any node that agrees with the planned one in this label.
    Class(&'a str),
}

impl PinTo<'_> {
    /// The name or label value that stands for `node`.
    pub(super) fn target(self, node: &Node) -> Result<&str, FormatError> {
        let blame = |problem: String| FormatError::field(format!("node {:?}", node.name), problem);
        let (target, what) = match self {
            Self::Node => (&node.name, "name"),
            Self::Class(key) => {
                let missing = || blame(format!("it has no label {key:?} (--class-label)"));
                (node.labels.get(key).ok_or_else(missing)?, "label")
            }
        };
        // They end up inside parameters and patches, where a brace or a quote would not stay text.
        let is_plain =
            |text: &str| text.chars().all(|c| c.is_ascii_alphanumeric() || "-._".contains(c));
        let is_key_plain = matches!(self, Self::Class(key) if key.split('/').all(is_plain));
        match is_plain(target) && (self == Self::Node || is_key_plain) {
            true => Ok(target),
            false => Err(blame(format!("no Kubernetes node has such a {what}"))),
        }
    }

    /// Adds the pin to an affinity. `target` may be a tag.
    pub(super) fn apply(self, pin: Pin, target: &str, affinity: &mut Value) {
        let (part, key) = match self {
            Self::Node => ("matchFields", Term::NAME_FIELD),
            Self::Class(key) => ("matchExpressions", key),
        };
        let rule = json!({"key": key, "operator": "In", "values": [target]});
        if pin == Pin::Required {
            return require(field(affinity, &TERMS), part, &rule);
        }
        if pin == Pin::FirstAttempt {
            // A tag cannot remove a rule, so in a retry it becomes one that every node satisfies.
            let choice =
                |first, retry| format!("{{{{={IS_FIRST_ATTEMPT} ? '{first}' : '{retry}'}}}}");
            let mut rule = rule.clone();
            rule["operator"] = choice("In", "NotIn").into();
            match self {
                Self::Node => {
                    rule["values"][0] = format!("{target}{}", choice("", ".absent")).into()
                }
                Self::Class(key) => rule["key"] = choice(key, "dagstow/absent").into(),
            }
            require(field(affinity, &TERMS), part, &rule);
        }
        let wish = json!({"weight": 100, "preference": {part: [rule]}});
        let wishes = field(affinity, &PREFERRED);
        let others = list(wishes).iter().filter(|&other| *other != wish);
        *wishes = others.chain([&wish]).cloned().collect();
    }
}

/// The pin of each task. The tasks of a volume group get none unless all go to one node, since the
/// first of them decides where the volume is. `failed` could not be pinned in an earlier try.
pub fn pins(
    manifest: &Manifest,
    planned: &Planned,
    to: PinTo,
    failed: &HashSet<usize>,
) -> Vec<Pin> {
    let mut pins = manifest.pins.clone();
    let node = |task: usize| planned.plan.mapping.node[TaskId::new(task)];
    for group in &manifest.volume_groups {
        let is_held = |&task: &usize| {
            pins[task].is_required()
                && !failed.contains(&task)
                && node(task) == node(group.tasks[0])
        };
        if to != PinTo::Node || !group.tasks.iter().all(is_held) {
            group.tasks.iter().for_each(|&task| pins[task] = Pin::Impossible(SCATTERED));
        }
    }
    pins
}

/// What the pins take for granted.
pub fn assumptions(manifest: &Manifest, planned: &Planned, to: PinTo, pins: &[Pin]) -> Vec<String> {
    if let PinTo::Class(key) = to {
        return vec![format!(
            "pods are pinned to their node's {key:?}, and kube-scheduler picks the node. So the \
             promise rests on their requests, which must cover all that they use"
        )];
    }
    let mut warnings = Vec::new();
    let nodes = planned.plan.mapping.node.iter().zip(pins);
    let used: HashSet<_> = nodes.filter(|(_, pin)| pin.is_required()).map(|(at, _)| *at).collect();
    let is_spot = |node: &Node| {
        SPOT_LABELS.iter().any(|&(key, value)| node.labels.get(key).is_some_and(|own| own == value))
    };
    let nodes = planned.cluster.nodes().iter_enumerated();
    let spot = nodes.filter(|(at, node)| used.contains(at) && is_spot(node));
    let spot: Vec<_> = spot.map(|(_, node)| node.name.as_str()).collect();
    if !spot.is_empty() {
        warnings.push(format!(
            "a pod that is pinned to a spot node waits for ever if the node is taken back before \
             it starts (--pin class): {}",
            some_of(spot.into_iter(), NAMES, ", ")
        ));
    }
    let pinned = manifest.volume_groups.iter().filter(|group| pins[group.tasks[0]].is_required());
    let claims: Vec<_> = pinned.flat_map(|group| &group.claims).map(|c| format!("{c:?}")).collect();
    if !claims.is_empty() {
        warnings.push(format!(
            "the pods of a volume that attaches to one node are pinned to one, so in a cluster of \
             several zones its storage class must bind with WaitForFirstConsumer: {}",
            some_of(claims.iter().map(String::as_str), NAMES, ", ")
        ));
    }
    warnings
}
