//! Which workflow and task a pod says it is.

use k8s_openapi::apimachinery::pkg::apis::meta::v1::ObjectMeta;

use super::settings::Settings;
use crate::formats::argo;
use crate::live::{Run, Snapshot};
use crate::model::TaskId;
use crate::shared::Shared;

const WORKFLOW: &str = "dagstow/workflow";
const TASK: &str = "dagstow/task";
const ARGO_WORKFLOW: &str = "workflows.argoproj.io/workflow";
const ARGO_NODE: &str = "workflows.argoproj.io/node-name";
const DEFAULT_NAMESPACE: &str = "default";
/// The owner of a workflow that dagstow made from labels.
const LABELS_OWNER: &str = "pod-labels";
/// With a Workflow's uid, the owner of a workflow that dagstow read from Argo.
const ARGO_OWNER: &str = "argo:";

/// A workflow as a pod names it. It can only ever resolve to one of the pod's own namespace.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct WorkflowRef {
    pub namespace: String,
    pub name: String,
}

impl WorkflowRef {
    pub fn new(namespace: Option<&str>, name: &str) -> Self {
        let namespace =
            namespace.filter(|namespace| !namespace.is_empty()).unwrap_or(DEFAULT_NAMESPACE);
        let own = name.strip_prefix(namespace).and_then(|rest| rest.strip_prefix('/'));
        Self { namespace: namespace.to_owned(), name: own.unwrap_or(name).to_owned() }
    }

    /// The reference that finds the workflow with this key.
    pub fn to(key: &str) -> Self {
        Self::new(key.split_once('/').map(|(namespace, _)| namespace), key)
    }

    pub fn key(&self) -> String {
        format!("{}/{}", self.namespace, self.name)
    }

    /// A workflow without a namespace in its name belongs to `default`.
    pub fn find<'a>(&self, snapshot: &'a Snapshot) -> Option<&'a Shared<Run>> {
        let may_be_bare = self.namespace == DEFAULT_NAMESPACE && !self.name.contains('/');
        snapshot
            .run(&self.key())
            .ok()
            .or_else(|| snapshot.run(&self.name).ok().filter(|_| may_be_bare))
    }
}

/// Where a workflow comes from.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Origin {
    /// A user. Its pods may be made all at once, so dagstow keeps them in order.
    Submitted,
    /// An Argo Workflow. Argo makes a pod only once all before it is over.
    Argo { uid: String },
    /// The labels of its pods, which also exist only once they may start. It has no edges.
    Labels,
}

impl Origin {
    pub fn of(run: &Run) -> Self {
        match run.owner().strip_prefix(ARGO_OWNER) {
            Some(uid) => Self::Argo { uid: uid.to_owned() },
            None if run.owner() == LABELS_OWNER => Self::Labels,
            None => Self::Submitted,
        }
    }

    pub fn owner(&self) -> String {
        match self {
            Self::Submitted => String::new(),
            Self::Argo { uid } => format!("{ARGO_OWNER}{uid}"),
            Self::Labels => LABELS_OWNER.to_owned(),
        }
    }

    pub fn is_argo(&self) -> bool {
        matches!(self, Self::Argo { .. })
    }
}

/// Tells the pods of one workflow from all others, also from those of an earlier namesake in Argo.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct GroupKey {
    pub workflow: WorkflowRef,
    pub origin: Origin,
}

impl GroupKey {
    /// A user may also submit an Argo Workflow by hand.
    pub fn find<'a>(&self, snapshot: &'a Snapshot) -> Option<&'a Shared<Run>> {
        self.workflow.find(snapshot).filter(|run| match Origin::of(run) {
            Origin::Submitted => self.origin != Origin::Labels,
            origin => origin == self.origin,
        })
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Claim {
    pub group: GroupKey,
    /// The ids that the task may have, best first.
    pub tasks: Vec<String>,
    /// The program that it runs: its template in Argo, or the values of its kind labels.
    pub step: Option<String>,
    /// Whether Argo has numbered it as the first of several possible attempts.
    pub is_first_attempt: bool,
}

impl Claim {
    pub fn of(pod: &ObjectMeta, scheduler: &str, settings: &Settings) -> Option<Self> {
        let label = |key: &str| pod.labels.as_ref()?.get(key).map(String::as_str);
        let annotation = |key: &str| pod.annotations.as_ref()?.get(key);
        let claim = |workflow: &str, origin| Self {
            group: GroupKey {
                workflow: WorkflowRef::new(pod.namespace.as_deref(), workflow),
                origin,
            },
            tasks: Vec::new(),
            step: None,
            is_first_attempt: false,
        };
        if let Some((workflow, task)) = annotation(WORKFLOW).zip(annotation(TASK)) {
            return Some(Self { tasks: vec![task.clone()], ..claim(workflow, Origin::Submitted) });
        }
        if let Some((workflow, node)) = label(ARGO_WORKFLOW).zip(annotation(ARGO_NODE)) {
            let uid = owner_uid(pod, "Workflow").unwrap_or_default();
            return Some(Self {
                tasks: argo::task_ids(workflow, node).collect(),
                step: pod.name.as_deref().and_then(|name| argo_template(workflow, name)),
                is_first_attempt: node.ends_with("(0)"),
                ..claim(workflow, Origin::Argo { uid })
            });
        }
        let joined = |keys: &[String]| {
            Some(keys.iter().map(|key| label(key)).collect::<Option<Vec<_>>>()?.join("."))
        };
        let groupings = settings.groupings.iter().filter(|_| scheduler == settings.scheduler_name);
        groupings.into_iter().find_map(|grouping| {
            let workflow = joined(&grouping.workflow)?;
            Some(Self { step: joined(&grouping.kind), ..claim(&workflow, Origin::Labels) })
        })
    }

    pub fn task(&self, run: &Run) -> Option<TaskId> {
        self.tasks.iter().find_map(|id| run.find(id).ok())
    }
}

pub fn owner_uid(object: &ObjectMeta, kind: &str) -> Option<String> {
    let mut owners = object.owner_references.iter().flatten();
    owners.find(|owner| owner.kind == kind).map(|owner| owner.uid.clone())
}

/// Argo names a pod `WORKFLOW-TEMPLATE-HASH`.
fn argo_template(workflow: &str, pod: &str) -> Option<String> {
    let (template, _) = pod.strip_prefix(workflow)?.strip_prefix('-')?.rsplit_once('-')?;
    Some(template.to_owned())
}
