//! Carries out the mirror's actions on the API server, each in the background.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::SystemTime;

use k8s_openapi::api::{batch, core::v1};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::{ObjectMeta, Time};
use k8s_openapi::jiff::Timestamp;
use kube::api::{ApiResource, DynamicObject, GroupVersionKind, ListParams, Patch, PatchParams};
use kube::{Api, Client, ResourceExt};
use serde_json::json;
use tokio::sync::{Semaphore, mpsc::UnboundedSender};
use tokio_util::sync::CancellationToken;

use super::action::{Action, Feedback, JobChange, Notice, Sample};
use super::argo;
use super::job::{CANCELLED, SUSPENDED};
use super::object::ObjectId;
use super::pod::GATE;
use crate::formats::{Import, units};

/// The annotation whose change makes kube-scheduler try a pod again.
const RELEASED: &str = "dagstow/released";
/// Calls at once. Events have their own few, so that no pod waits behind them.
const CALLS: usize = 32;
const EVENT_CALLS: usize = 4;
const MESSAGE_CHARS: usize = 1000;

/// Whether this process still leads. One that wakes from a freeze must not act on what it knew.
pub type Leads = Arc<dyn Fn() -> bool + Send + Sync>;

pub struct Performer {
    client: Client,
    import: Import,
    feedback: UnboundedSender<Feedback>,
    leads: Leads,
    shutdown: CancellationToken,
    calls: Semaphore,
    event_calls: Semaphore,
    lacks_metrics: AtomicBool,
}

impl Performer {
    pub fn new(
        client: Client,
        import: Import,
        feedback: UnboundedSender<Feedback>,
        leads: Leads,
        shutdown: CancellationToken,
    ) -> Arc<Self> {
        let (calls, event_calls) = (Semaphore::new(CALLS), Semaphore::new(EVENT_CALLS));
        let lacks_metrics = AtomicBool::new(false);
        Arc::new(Self {
            client,
            import,
            feedback,
            leads,
            shutdown,
            calls,
            event_calls,
            lacks_metrics,
        })
    }

    /// The mirror repeats what matters until it sees the effect, so a failure is only logged.
    pub fn spawn(self: &Arc<Self>, action: Action) {
        let this = self.clone();
        tokio::spawn(self.shutdown.clone().run_until_cancelled_owned(async move {
            let is_event = matches!(action, Action::Tell { .. });
            let _turn = if is_event { &this.event_calls } else { &this.calls }.acquire().await;
            if !(this.leads)() {
                return;
            }
            match this.perform(&action).await {
                Err(kube::Error::Api(status)) if status.code == 404 => {}
                Err(error) => tracing::warn!(?action, %error, "the API server refused a call"),
                Ok(()) => {}
            }
        }));
    }

    async fn perform(&self, action: &Action) -> kube::Result<()> {
        let feedback = match action {
            Action::Wake { pod, node, is_gated } => return self.wake(pod, node, *is_gated).await,
            Action::Tell { pod, notice, message } => return self.tell(pod, *notice, message).await,
            Action::Steer { job, change } => return self.steer(job, *change).await,
            Action::Resize { pod, container, bytes } => {
                match self.resize(pod, container, *bytes).await {
                    Ok(()) => return Ok(()),
                    Err(error) => {
                        Feedback::ResizeRefused { pod: pod.uid.clone(), error: error.to_string() }
                    }
                }
            }
            Action::Read(group) => {
                let reading = argo::fetch(&self.client, group, self.import.clone()).await;
                Feedback::Read(group.clone(), reading.map(Box::new))
            }
            Action::Sample(pods) => Feedback::Samples(self.sample(pods).await),
        };
        // Nobody listens only after the shutdown.
        _ = self.feedback.send(feedback);
        Ok(())
    }

    fn pods(&self, pod: &ObjectId) -> Api<v1::Pod> {
        Api::namespaced(self.client.clone(), &pod.namespace)
    }

    /// An extender cannot wake a pod, but kube-scheduler tries again whenever the pod changes.
    async fn wake(&self, pod: &ObjectId, node: &str, is_gated: bool) -> kube::Result<()> {
        let millis = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_millis();
        // With the uid, a later pod of the same name is left alone.
        let mut patch = json!({"metadata": {"uid": pod.uid, "annotations": {RELEASED: format!("{node}@{millis}")}}});
        if is_gated {
            patch["spec"] = json!({"schedulingGates": [{"name": GATE, "$patch": "delete"}]});
        }
        let (params, patch) = (PatchParams::default(), Patch::Strategic(patch));
        self.pods(pod).patch_metadata(&pod.name, &params, &patch).await.map(drop)
    }

    async fn resize(&self, pod: &ObjectId, container: &str, bytes: u64) -> kube::Result<()> {
        let memory = json!({"memory": bytes.to_string()});
        let container =
            json!({"name": container, "resources": {"requests": memory, "limits": memory}});
        let patch = json!({"metadata": {"uid": pod.uid}, "spec": {"containers": [container]}});
        let (params, patch) = (PatchParams::default(), Patch::Strategic(patch));
        self.pods(pod).patch_subresource("resize", &pod.name, &params, &patch).await.map(drop)
    }

    async fn tell(&self, pod: &ObjectId, notice: Notice, message: &str) -> kube::Result<()> {
        let is_normal = matches!(notice, Notice::Held | Notice::Sized);
        let (ObjectId { namespace, name, uid }, now) = (pod.clone(), Time(Timestamp::now()));
        let api = Api::<v1::Event>::namespaced(self.client.clone(), &namespace);
        let event = v1::Event {
            metadata: ObjectMeta {
                generate_name: Some("dagstow-".to_owned()),
                ..ObjectMeta::default()
            },
            involved_object: v1::ObjectReference {
                api_version: Some("v1".to_owned()),
                kind: Some("Pod".to_owned()),
                namespace: Some(namespace),
                name: Some(name),
                uid: Some(uid),
                ..v1::ObjectReference::default()
            },
            type_: Some(if is_normal { "Normal" } else { "Warning" }.to_owned()),
            reason: Some(format!("{notice:?}")),
            message: Some(message.chars().take(MESSAGE_CHARS).collect()),
            source: Some(v1::EventSource { component: Some("dagstow".to_owned()), host: None }),
            count: Some(1),
            first_timestamp: Some(now.clone()),
            last_timestamp: Some(now),
            ..v1::Event::default()
        };
        api.create(&Default::default(), &event).await.map(drop)
    }

    async fn steer(&self, job: &ObjectId, change: JobChange) -> kube::Result<()> {
        let (annotations, spec) = match change {
            JobChange::Suspend => (
                json!({SUSPENDED: "until its task may start, to leave the quota to other Jobs"}),
                json!({"suspend": true}),
            ),
            JobChange::Resume => (json!({SUSPENDED: null}), json!({"suspend": false})),
            // A deadline is the one way to fail a Job from outside. It only runs while the Job does.
            JobChange::Fail => (
                json!({SUSPENDED: null, CANCELLED: "a task that it depends on has failed for good"}),
                json!({"suspend": false, "activeDeadlineSeconds": 1}),
            ),
        };
        tracing::info!(namespace = job.namespace, job = job.name, ?change, "a Job is changed");
        let patch = json!({"metadata": {"uid": job.uid, "annotations": annotations}, "spec": spec});
        let api = Api::<batch::v1::Job>::namespaced(self.client.clone(), &job.namespace);
        api.patch_metadata(&job.name, &PatchParams::default(), &Patch::Merge(patch)).await.map(drop)
    }

    async fn sample(&self, pods: &[ObjectId]) -> Vec<Sample> {
        let kind = GroupVersionKind::gvk("metrics.k8s.io", "v1beta1", "PodMetrics");
        let resource = ApiResource::from_gvk_with_plural(&kind, "pods");
        let mut namespaces: BTreeMap<&str, HashMap<&str, &str>> = BTreeMap::new();
        for pod in pods {
            namespaces.entry(&pod.namespace).or_default().insert(&pod.name, &pod.uid);
        }
        let mut samples = Vec::new();
        for (namespace, uids) in namespaces {
            let api =
                Api::<DynamicObject>::namespaced_with(self.client.clone(), namespace, &resource);
            let list = api.list(&ListParams::default()).await;
            let was_lacking = self.lacks_metrics.swap(list.is_err(), Ordering::Relaxed);
            match list {
                Ok(list) => samples.extend(list.iter().filter_map(|metrics| {
                    read_sample(uids.get(metrics.name_any().as_str())?, metrics)
                })),
                Err(_) if was_lacking => break,
                Err(error) => {
                    tracing::warn!(%error, "without the metrics API, no peaks are learnt")
                }
            }
        }
        samples
    }
}

fn read_sample(uid: &str, metrics: &DynamicObject) -> Option<Sample> {
    let mut bytes = 0_u64;
    for container in metrics.data["containers"].as_array()? {
        bytes = bytes.saturating_add(units::bytes(container["usage"]["memory"].as_str()?).ok()?);
    }
    let timestamp = metrics.data["timestamp"].as_str()?.to_owned();
    Some(Sample { pod: uid.to_owned(), timestamp, bytes })
}
