//! Which task a pod says it is.

use std::collections::BTreeMap;

use crate::formats::argo;
use crate::live::{Run, Snapshot};
use crate::model::TaskId;
use crate::shared::Shared;

const WORKFLOW: &str = "dagstow/workflow";
const TASK: &str = "dagstow/task";
const ARGO_WORKFLOW: &str = "workflows.argoproj.io/workflow";
const ARGO_NODE: &str = "workflows.argoproj.io/node-name";
const DEFAULT_NAMESPACE: &str = "default";

/// A workflow as a pod names it. It can only ever resolve to one of the pod's own namespace.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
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

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Claim {
    pub workflow: WorkflowRef,
    /// The ids that the task may have, best first.
    pub tasks: Vec<String>,
    /// Argo's pods do not ask for dagstow, so those that it does not know are none of its business.
    pub by_argo: bool,
}

impl Claim {
    pub fn of(
        namespace: Option<&str>,
        labels: &BTreeMap<String, String>,
        annotations: &BTreeMap<String, String>,
    ) -> Option<Self> {
        if let Some((workflow, task)) = annotations.get(WORKFLOW).zip(annotations.get(TASK)) {
            let workflow = WorkflowRef::new(namespace, workflow);
            return Some(Self { workflow, tasks: vec![task.clone()], by_argo: false });
        }
        let (workflow, node) = labels.get(ARGO_WORKFLOW).zip(annotations.get(ARGO_NODE))?;
        let tasks = argo::task_ids(workflow, node).collect();
        Some(Self { workflow: WorkflowRef::new(namespace, workflow), tasks, by_argo: true })
    }

    pub fn task(&self, run: &Run) -> Option<TaskId> {
        self.tasks.iter().find_map(|id| run.find(id).ok())
    }
}
