//! What the pod of a template asks of a node.

use std::sync::Arc;

use serde::Deserialize;
use serde_json::{Value, json};

use super::budget::weight;
use super::json::{children, is_set, list, merge, remove, text};
use super::scope::{is_all_known, is_known};
use super::volumes::Mounts;
use super::yaml;
use crate::formats::kubernetes::{PodError, PodSpec};
use crate::formats::units::{self, UnitError};
use crate::model::{self, Cores, Term};
use crate::proto;

/// Where an affinity keeps what a node must match.
pub const TERMS: [&str; 3] =
    ["nodeAffinity", "requiredDuringSchedulingIgnoredDuringExecution", "nodeSelectorTerms"];
pub const KIND: &str = "dagstow/kind";
/// What a `podSpecPatch` may take once it is parsed, which is more than any pod does.
const PATCH_BYTES: usize = 8 << 20;
const RUNTIME: &str = "dagstow/runtime";
const MEMORY: &str = "dagstow/memory";
const OUTPUT_SIZE: &str = "dagstow/output-size";

#[derive(Debug)]
pub struct Pod {
    /// Without an id, and with a kind only if an annotation states one.
    pub task: proto::Task,
    pub output_bytes: u64,
    /// Whether kube-scheduler knows of all the memory that the pod is said to need.
    pub is_requested: bool,
    pub mounts: Mounts,
    /// Why a pin could keep it from ever starting. It completes "because".
    pub obstacle: Option<&'static str>,
    /// Where a `podSpecPatch` has the last word on affinity: the template's patch, with the
    /// affinity that results.
    pub patch: Option<Value>,
    /// What its patches take once they are parsed, and so at most what it keeps of them.
    pub patch_bytes: usize,
}

/// Why a pod cannot be planned.
#[derive(Clone)]
pub enum Refusal {
    /// Completes "left to the cluster, because".
    Left(&'static str),
    Invalid(String),
}

impl From<PodError> for Refusal {
    fn from(error: PodError) -> Self {
        Self::Invalid(error.to_string())
    }
}

/// A pod's template, the `dag` or `steps` template around it, and the workflow's spec.
#[derive(Clone, Copy)]
pub struct Levels<'a>(pub [&'a Value; 3]);

impl<'a> Levels<'a> {
    /// The first level that sets a field wins, unmerged. Even an empty affinity counts as set.
    pub fn first(self, key: &str) -> &'a Value {
        let counts = |value: &&Value| is_set(value) || (key == "affinity" && value.is_object());
        self.0.into_iter().map(|level| &level[key]).find(counts).unwrap_or(&Value::Null)
    }

    /// All that [`Pod::new`] depends on, with its tags still to be filled.
    pub fn excerpt(self) -> Value {
        let [template, _, spec] = self.0;
        let own = |key| Self([template, &Value::Null, spec]).first(key);
        let sized = |name: &Value, container: &Value| json!({"name": name, "resources": container["resources"], "restartPolicy": container["restartPolicy"]});
        let named = |container: &Value| sized(&container["name"], container);
        let main = &template[if template["script"].is_null() { "container" } else { "script" }];
        let mut containers: Vec<_> =
            list(&template["containerSet"]["containers"]).iter().map(named).collect();
        if containers.is_empty() {
            containers.push(sized(&"main".into(), main));
        }
        containers.extend(list(&template["sidecars"]).iter().map(named));
        let annotations = &template["metadata"]["annotations"];
        json!({
            "spec": {
                "containers": containers,
                "initContainers": list(&template["initContainers"]).iter().map(named).collect::<Value>(),
                "resources": own("podResources"),
                "nodeSelector": self.first("nodeSelector"),
                "affinity": self.first("affinity"),
                "tolerations": self.first("tolerations"),
            },
            "patches": [spec["podSpecPatch"], template["podSpecPatch"]],
            "daemon": template["daemon"],
            "volumes": Mounts::excerpt(template, spec),
            KIND: annotations[KIND],
            RUNTIME: annotations[RUNTIME],
            MEMORY: annotations[MEMORY],
            OUTPUT_SIZE: annotations[OUTPUT_SIZE],
        })
    }
}

impl Pod {
    /// Reads a filled [`Levels::excerpt`].
    pub fn new(excerpt: &Value) -> Result<Self, Refusal> {
        if excerpt["daemon"] == true {
            return Err(Refusal::Left("a daemon keeps its memory while the tasks after it run"));
        }
        let patches = [read_patch(&excerpt["patches"][0])?, read_patch(&excerpt["patches"][1])?];
        let mut spec = excerpt["spec"].clone();
        patches.iter().for_each(|patch| merge(&mut spec, patch));
        let constraints = Some(Arc::new(constraints(&spec)?));
        let stated = annotation(excerpt, MEMORY, units::bytes)?;
        let sizes = sizes(&spec, stated.is_some())?;
        let (named, requests) = (sizes.request()?.named, sizes.requests().map_err(PodError::from)?);
        let task = model::Task { named, constraints, ..model::Task::new("", 0.0, 0) };
        let mut task = proto::Task::from(&task);
        task.cores = proto::wire_cores(requests.cores.unwrap_or(Cores::from_nanos(0)));
        task.memory_bytes = requests.memory.max(stated).map(|bytes| bytes as i64);
        task.kind = annotation(excerpt, KIND, |kind| Ok(kind.to_owned()))?.unwrap_or_default();
        task.work = annotation(excerpt, RUNTIME, units::seconds)?;
        let output_bytes = annotation(excerpt, OUTPUT_SIZE, units::bytes)?.unwrap_or(0);
        let (is_requested, mounts) =
            (requests.memory >= stated, Mounts::new(&excerpt["volumes"], &spec["volumes"]));
        let obstacle = obstacle(&spec, &mounts);
        let patch_bytes = patches.iter().map(weight).sum();
        let sets_affinity = patches.iter().any(|patch| patch.get("affinity").is_some());
        let [_, mut patch] = patches;
        patch["affinity"] = spec["affinity"].take();
        if sets_affinity && !is_all_known(&patch) {
            return Err(UNKNOWN_PATCH);
        }
        Ok(Self {
            task,
            output_bytes,
            is_requested,
            mounts,
            obstacle,
            patch_bytes,
            patch: sets_affinity.then_some(patch),
        })
    }
}

fn obstacle(spec: &Value, mounts: &Mounts) -> Option<&'static str> {
    let mut spreads = list(&spec["topologySpreadConstraints"]).iter();
    if mounts.has_unknown_place {
        Some(
            "the workflow does not say which nodes can mount their volumes (dagstow/shared-volumes)",
        )
    } else if spreads.any(|spread| spread["whenUnsatisfiable"] != "ScheduleAnyway") {
        Some("they must spread over zones or nodes")
    } else if is_set(&spec["resourceClaims"]) {
        Some("the workflow does not say which nodes have the devices that they claim")
    } else {
        None
    }
}

const UNKNOWN_PATCH: Refusal = Refusal::Left("the podSpecPatch is only known at run time");

fn read_patch(patch: &Value) -> Result<Value, Refusal> {
    let source = text(patch);
    if source.trim().is_empty() {
        return Ok(json!({}));
    }
    // A tag where a list, a map or a key belongs could hide anything.
    let is_whole = |patch: &Value| {
        let parts = ["containers", "initContainers"].map(|key| &patch[key]);
        let is_container = |part: &Value| part.is_object() && is_all_known(&part["name"]);
        patch.as_object().is_some_and(|fields| fields.keys().all(|key| is_known(key)))
            && parts.iter().all(|part| !part.is_string() && list(part).iter().all(is_container))
    };
    let Some(documents) = yaml::parse_within(&source, PATCH_BYTES).transpose() else {
        return Err(Refusal::Invalid("podSpecPatch is larger than any pod".to_owned()));
    };
    match documents.map(|documents| documents.into_iter().next().unwrap_or(json!({}))) {
        Ok(patch) if is_whole(&patch) => Ok(patch),
        _ if !is_known(&source) => Err(UNKNOWN_PATCH),
        Ok(_) => Err(Refusal::Invalid("podSpecPatch is not part of a pod's spec".to_owned())),
        Err(error) => Err(Refusal::Invalid(format!("podSpecPatch: {error}"))),
    }
}

/// `None` if it is missing, or not yet known.
fn annotation<T>(
    excerpt: &Value,
    key: &str,
    parse: fn(&str) -> Result<T, UnitError>,
) -> Result<Option<T>, Refusal> {
    let value = text(&excerpt[key]);
    let parsed = (!value.is_empty() && is_known(&value)).then(|| parse(&value));
    parsed.transpose().map_err(|error| Refusal::Invalid(format!("{key}: {error}")))
}

/// The parts of `spec` that ask for resources.
fn sizes(spec: &Value, is_memory_stated: bool) -> Result<PodSpec, Refusal> {
    let only_sizes = |key: &str| -> Value {
        let sizes = |container: &Value| json!({"resources": container["resources"], "restartPolicy": container["restartPolicy"]});
        list(&spec[key]).iter().map(sizes).collect()
    };
    let mut sizes = json!({
        "containers": only_sizes("containers"),
        "initContainers": only_sizes("initContainers"),
        "resources": spec["resources"],
        "overhead": spec["overhead"],
    });
    drop_unneeded(&mut sizes, is_memory_stated);
    if !is_all_known(&sizes) {
        return Err(Refusal::Left("the requests are only known at run time"));
    }
    typed(&sizes, "resources")
}

/// Drops the amounts that may stay unknown: limits that have a request, and memory that an
/// annotation states.
fn drop_unneeded(value: &mut Value, is_memory_stated: bool) {
    let requests = value["requests"].clone();
    for (part, covering) in [("requests", &Value::Null), ("limits", &requests)] {
        if let Some(amounts) = value.get_mut(part).and_then(Value::as_object_mut) {
            amounts.retain(|name, amount| {
                let is_stated = name == "memory" && is_memory_stated;
                covering[name].is_null() && (is_all_known(amount) || !is_stated)
            });
        }
    }
    children(value).for_each(|child| drop_unneeded(child, is_memory_stated));
}

fn constraints(spec: &Value) -> Result<model::Constraints, Refusal> {
    let affinity = &spec["affinity"];
    if ["podAffinity", "podAntiAffinity"].iter().any(|&kind| is_set(&affinity[kind][TERMS[1]])) {
        return Err(Refusal::Left("the node depends on where other pods run"));
    }
    // Stops early at a tag that stands for a whole map.
    let terms =
        TERMS.iter().fold(affinity, |part, &key| if part.is_string() { part } else { &part[key] });
    let (selector, tolerations) = (&spec["nodeSelector"], &spec["tolerations"]);
    if ![terms, selector, tolerations, &spec["nodeName"]].into_iter().all(is_all_known) {
        return Err(Refusal::Left("the allowed nodes are only known at run time"));
    }
    let mut terms = terms.clone();
    if is_set(&spec["nodeName"]) {
        let rule = json!({"key": Term::NAME_FIELD, "operator": "In", "values": [spec["nodeName"]]});
        require(&mut terms, "matchFields", &rule);
    }
    let mut tolerations = tolerations.clone();
    children(&mut tolerations).for_each(|toleration| drop(remove(toleration, "tolerationSeconds")));
    let required = (!terms.is_null()).then(|| json!({TERMS[2]: terms}));
    let rules = json!({
        "nodeSelector": selector,
        "affinity": {TERMS[0]: {TERMS[1]: required}},
        "tolerations": tolerations,
    });
    Ok(typed(&as_text(rules), "nodeSelector, affinity or tolerations")?.constraints()?)
}

/// Adds a rule to `terms`, under `part`. Terms are alternatives, so each of them gets it.
pub fn require(terms: &mut Value, part: &str, rule: &Value) {
    if list(terms).is_empty() {
        *terms = json!([{part: [rule]}]);
        return;
    }
    // An empty term matches no node, and must stay that way.
    let has_rules =
        |term: &&mut Value| is_set(&term["matchExpressions"]) || is_set(&term["matchFields"]);
    for term in children(terms).filter(has_rules) {
        let others = list(&term[part]).iter().filter(|&other| other != rule);
        term[part] = others.chain([rule]).cloned().collect();
    }
}

/// Argo reads `gpus: 2` and `ssd: true` into string fields without complaint.
fn as_text(mut value: Value) -> Value {
    if value.is_boolean() || value.is_number() {
        return value.to_string().into();
    }
    children(&mut value).for_each(|child| *child = as_text(child.take()));
    value
}

fn typed(spec: &Value, what: &str) -> Result<PodSpec, Refusal> {
    PodSpec::deserialize(spec).map_err(|error| Refusal::Invalid(format!("{what}: {error}")))
}
