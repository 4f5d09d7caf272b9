//! Takes on the Argo Workflows that opt in, and drops them when they end.

use std::collections::{HashMap, HashSet};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use futures_util::StreamExt;
use kube::api::{ApiResource, DynamicObject, GroupVersionKind};
use kube::runtime::watcher;
use kube::{Api, Client, ResourceExt};

use super::claim::WorkflowRef;
use super::watch::{Change, changes};
use crate::formats::{self, Import, Source};
use crate::live::{Live, LiveError, Pace, Submission};

const OPT_IN: &str = "dagstow/schedule=true";
/// With a Workflow's uid, the owner of what was taken on here.
const OWNER: &str = "argo:";

/// The Workflows that are being read and submitted, whose pods must wait a moment.
#[derive(Default)]
pub struct Intake(Mutex<HashSet<WorkflowRef>>);

impl Intake {
    pub fn contains(&self, workflow: &WorkflowRef) -> bool {
        self.lock().contains(workflow)
    }

    fn lock(&self) -> MutexGuard<'_, HashSet<WorkflowRef>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

pub async fn follow(client: Client, live: Arc<Live>, import: Import, intake: Arc<Intake>) {
    let kind = ApiResource::from_gvk(&GroupVersionKind::gvk("argoproj.io", "v1alpha1", "Workflow"));
    let workflows =
        changes(Api::all_with(client, &kind), watcher::Config::default().labels(OPT_IN), Some);
    let mut batches = std::pin::pin!(workflows.ready_chunks(256));
    let mut keeper = Keeper { live, import, refusals: HashMap::new() };
    while let Some(batch) = batches.next().await {
        let arrivals = batch.iter().flat_map(|change| match change {
            Change::Put(object) => std::slice::from_ref(object),
            Change::Listed(objects) => objects,
            Change::Removed(_) => &[],
        });
        intake.lock().extend(
            arrivals.filter(|object| !keeper.refusals.contains_key(&owner(object))).map(reference),
        );
        tokio::task::block_in_place(|| batch.iter().for_each(|change| keeper.absorb(change)));
        intake.lock().clear();
    }
}

struct Keeper {
    live: Arc<Live>,
    import: Import,
    /// Why Workflows could not be taken on. Each change brings another try, but no further log line.
    refusals: HashMap<String, String>,
}

impl Keeper {
    fn absorb(&mut self, change: &Change<DynamicObject>) {
        match change {
            Change::Put(object) if !has_ended(object) => self.take_on(object),
            Change::Put(object) | Change::Removed(object) => {
                self.drop_where(|other| other == owner(object))
            }
            Change::Listed(objects) => {
                let running = objects.iter().filter(|object| !has_ended(object));
                let owners: HashSet<_> = running.clone().map(owner).collect();
                self.drop_where(|other| other.starts_with(OWNER) && !owners.contains(other));
                running.for_each(|object| self.take_on(object));
            }
        }
    }

    fn take_on(&mut self, object: &DynamicObject) {
        let (workflow, owner) = (reference(object), owner(object));
        if workflow.find(&self.live.snapshot()).is_some() {
            return;
        }
        let submit = || -> Result<_, Box<dyn std::error::Error>> {
            let source = Source::new(workflow.key(), serde_json::to_vec(object)?);
            let mut input = formats::read_workflow(&source, &self.import)?;
            input.workflow.rename(workflow.key());
            let (pace, owner, warnings) = (Pace::Requested, owner.clone(), input.warnings);
            Ok(self.live.submit(Submission {
                pace,
                tenant: workflow.namespace.as_str().into(),
                owner,
                warnings,
                ..Submission::new(input.workflow)
            })?)
        };
        match submit().map_err(|error| error.to_string()) {
            Ok(()) => {
                tracing::info!(workflow = workflow.key(), "an Argo Workflow was taken on")
            }
            Err(error) if self.refusals.get(&owner) == Some(&error) => {}
            Err(error) => {
                tracing::warn!(
                    workflow = workflow.key(),
                    error,
                    "an Argo Workflow is left to the cluster"
                );
                self.refusals.insert(owner, error);
            }
        }
    }

    fn drop_where(&mut self, is_gone: impl Fn(&str) -> bool) {
        self.refusals.retain(|owner, _| !is_gone(owner));
        for run in self.live.snapshot().runs_after("").filter(|run| is_gone(run.owner())) {
            let name = run.workflow().name();
            match self.live.delete(name.into()) {
                Ok(_) => tracing::info!(workflow = name, "an Argo Workflow has ended"),
                Err(LiveError::Closed) => {}
                Err(error) => {
                    tracing::error!(workflow = name, %error, "an Argo Workflow could not be dropped")
                }
            }
        }
    }
}

fn reference(object: &DynamicObject) -> WorkflowRef {
    WorkflowRef::new(object.metadata.namespace.as_deref(), &object.name_any())
}

fn owner(object: &DynamicObject) -> String {
    format!("{OWNER}{}", object.uid().unwrap_or_default())
}

fn has_ended(object: &DynamicObject) -> bool {
    matches!(object.data["status"]["phase"].as_str(), Some("Succeeded" | "Failed" | "Error"))
}
