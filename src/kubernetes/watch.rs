//! Feeds the mirror from the API server, and wakes the pods that may start.

use std::collections::HashMap;
use std::fmt::Debug;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant, SystemTime};

use futures_util::stream::{self, Stream, StreamExt};
use k8s_openapi::api::core::v1;
use kube::api::{ApiResource, Patch, PatchParams};
use kube::core::Object;
use kube::runtime::watcher::{self, Event};
use kube::{Api, Client, Resource, ResourceExt};
use serde::de::DeserializeOwned;
use serde_json::json;
use tokio::sync::{Semaphore, watch::Receiver};
use tokio_stream::wrappers::{IntervalStream, WatchStream};

use super::Settings;
use super::mirror::Mirror;
use super::pod::{GATE, Pod, PodObject};
use crate::formats::kubernetes::{NodeSpec, NodeStatus, NodeView};
use crate::live::{Live, Snapshot};
use crate::model::Node;

/// The annotation whose change makes kube-scheduler try a pod again.
const RELEASED: &str = "dagstow/released";
const FIRST_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(60);
const CONCURRENT_PATCHES: usize = 32;
const BATCH: usize = 4096;

type NodeObject = Object<NodeSpec, NodeStatus>;

/// A watch's news, with each list gathered whole.
pub enum Change<T> {
    Put(T),
    Removed(T),
    Listed(Vec<T>),
}

/// Lists and watches for good. `keep` shrinks each object at once, or drops it.
pub fn changes<K, T>(
    api: Api<K>,
    config: watcher::Config,
    keep: impl Fn(K) -> Option<T>,
) -> impl Stream<Item = Change<T>>
where
    K: Resource + Clone + DeserializeOwned + Debug + Send + 'static,
{
    let (resource, mut listed) = (api.resource_url().to_owned(), Vec::new());
    let events = watcher::watcher(api, config).then(move |event| {
        let event = event
            .inspect_err(|error| tracing::warn!(resource, %error, "a watch broke; trying again"));
        async move {
            // A fixed pause, since a scheduler that backs off for long leaves pods waiting.
            if event.is_err() {
                tokio::time::sleep(FIRST_PAUSE).await;
            }
            event.ok()
        }
    });
    events.filter_map(move |event| {
        std::future::ready(event.and_then(|event| match event {
            Event::Apply(object) => keep(object).map(Change::Put),
            Event::Delete(object) => keep(object).map(Change::Removed),
            Event::Init => {
                listed.clear();
                None
            }
            Event::InitApply(object) => {
                listed.extend(keep(object));
                None
            }
            Event::InitDone => Some(Change::Listed(std::mem::take(&mut listed))),
        }))
    })
}

enum News {
    Node(Change<Node>),
    Pod(Change<Pod>),
    /// The live state changed, or a moment has passed.
    Nudge,
}

pub async fn follow(
    client: Client,
    live: Arc<Live>,
    snapshots: Receiver<Arc<Snapshot>>,
    settings: Settings,
    synced: Arc<OnceLock<()>>,
) {
    let (node_kind, pod_kind) =
        (ApiResource::erase::<v1::Node>(&()), ApiResource::erase::<v1::Pod>(&()));
    let (config, speeds) = (watcher::Config::default(), settings.import.speeds);
    let nodes = changes(Api::all_with(client.clone(), &node_kind), config.clone(), move |node| {
        read_node(&node, &speeds)
    });
    let pods = changes(Api::all_with(client.clone(), &pod_kind), config, |pod: PodObject| {
        Some(pod.into())
    });
    let ticks = IntervalStream::new(tokio::time::interval(Duration::from_millis(250)));
    let mut batches = stream::select_all([
        nodes.map(News::Node).boxed(),
        pods.map(News::Pod).boxed(),
        WatchStream::new(snapshots).map(|_| News::Nudge).boxed(),
        ticks.map(|_| News::Nudge).boxed(),
    ])
    .ready_chunks(BATCH);

    let (mut mirror, mut waker) = (Mirror::new(settings.advisory), Waker::new(client));
    let (mut has_nodes, mut has_pods) = (false, false);
    while let Some(batch) = batches.next().await {
        for news in batch {
            has_nodes |= matches!(news, News::Node(Change::Listed(_)));
            has_pods |= matches!(news, News::Pod(Change::Listed(_)));
            absorb(&mut mirror, news);
        }
        if !(has_nodes && has_pods) {
            continue;
        }
        match tokio::task::block_in_place(|| mirror.reconcile(&live)) {
            Ok(()) if synced.set(()).is_ok() => tracing::info!("the cluster has been read"),
            Ok(()) => waker.wake(mirror.startable()),
            Err(error) => {
                tracing::error!(%error, "news of the cluster could not be taken in; trying again");
                tokio::time::sleep(FIRST_PAUSE).await;
            }
        }
    }
}

fn absorb(mirror: &mut Mirror, news: News) {
    match news {
        News::Node(Change::Put(node)) => mirror.put_node(node),
        News::Node(Change::Removed(node)) => mirror.remove_node(&node.name),
        News::Node(Change::Listed(nodes)) => mirror.replace_nodes(nodes),
        News::Pod(Change::Put(pod)) => mirror.put_pod(pod),
        News::Pod(Change::Removed(pod)) => mirror.remove_pod(pod),
        News::Pod(Change::Listed(pods)) => mirror.replace_pods(pods),
        News::Nudge => {}
    }
}

fn read_node(
    object: &NodeObject,
    speeds: &std::collections::BTreeMap<String, f64>,
) -> Option<Node> {
    let (name, status) = (&object.name_any(), &object.status.clone().unwrap_or_default());
    let view = NodeView {
        name,
        labels: object.labels(),
        annotations: object.annotations(),
        spec: &object.spec,
        status,
    };
    let mut warnings = Vec::new();
    let node = view.to_message(speeds, &mut warnings).and_then(|node| Ok(node.into_model()?));
    warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
    node.inspect_err(|error| tracing::warn!(%error, "a node is left out")).ok()
}

/// An extender cannot wake a pod, but kube-scheduler tries again whenever the pod changes.
struct Waker {
    client: Client,
    patches: Arc<Semaphore>,
    /// For each pod: the node it was woken for, when to do so again, and the pause before that.
    woken: HashMap<String, (String, Instant, Duration)>,
}

impl Waker {
    fn new(client: Client) -> Self {
        Self {
            client,
            patches: Arc::new(Semaphore::new(CONCURRENT_PATCHES)),
            woken: HashMap::new(),
        }
    }

    /// A pod that stays unbound is woken ever more rarely, which also makes up for failed patches.
    fn wake<'a>(&mut self, startable: impl Iterator<Item = (&'a Pod, &'a str)>) {
        let (now, mut before) = (Instant::now(), std::mem::take(&mut self.woken));
        for (pod, node) in startable {
            let entry = match before.remove(&pod.uid).filter(|(earlier, ..)| earlier == node) {
                Some(entry) if now < entry.1 => entry,
                last => {
                    self.patch(pod, node);
                    let pause =
                        last.map_or(FIRST_PAUSE, |(.., pause)| LONGEST_PAUSE.min(2 * pause));
                    (node.to_owned(), now + pause, pause)
                }
            };
            self.woken.insert(pod.uid.clone(), entry);
        }
    }

    fn patch(&self, pod: &Pod, node: &str) {
        let millis = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_millis();
        // With the uid, a later pod of the same name is left alone.
        let mut patch = json!({"metadata": {"uid": pod.uid, "annotations": {RELEASED: format!("{node}@{millis}")}}});
        if pod.is_gated {
            patch["spec"] = json!({"schedulingGates": [{"name": GATE, "$patch": "delete"}]});
        }
        let api = Api::<v1::Pod>::namespaced(self.client.clone(), &pod.namespace);
        let (name, patches) = (pod.name.clone(), self.patches.clone());
        tokio::spawn(async move {
            let _place = patches.acquire().await;
            match api.patch_metadata(&name, &PatchParams::default(), &Patch::Strategic(patch)).await
            {
                Err(kube::Error::Api(status)) if status.code == 404 => {}
                Err(error) => tracing::warn!(pod = name, %error, "a pod could not be woken"),
                Ok(_) => {}
            }
        });
    }
}
