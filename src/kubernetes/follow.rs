//! The loop that feeds the mirror, answers kube-scheduler from it, and has its actions performed.

use std::collections::BTreeMap;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use futures_util::stream::{self, BoxStream, StreamExt};
use k8s_openapi::api::{batch, core::v1};
use kube::api::ApiResource;
use kube::core::{Object, PartialObjectMeta};
use kube::runtime::watcher::Config;
use kube::{Api, Client, ResourceExt};
use tokio::sync::{mpsc, watch};
use tokio::task::block_in_place;
use tokio_stream::wrappers::{
    IntervalStream, ReceiverStream, UnboundedReceiverStream, WatchStream,
};
use tokio_util::sync::CancellationToken;

use super::action::Feedback;
use super::argo;
use super::job::{Job, JobObject};
use super::mirror::Mirror;
use super::object::Uid;
use super::perform::{Leads, Performer};
use super::pod::{Pod, PodObject};
use super::settings::Settings;
use super::verdict::{Question, Topic, Verdict};
use super::watch::{Change, changes};
use crate::formats::kubernetes::{NodeSpec, NodeStatus, NodeView};
use crate::live::{Live, Snapshot};
use crate::model::Node;

const BATCH: usize = 4096;
const TICK: Duration = Duration::from_millis(200);
const PAUSE_AFTER_FAILURE: Duration = Duration::from_secs(1);
/// kube-scheduler often asks about a pod just before dagstow sees it. A short wait for the answer
/// costs less than a refusal and a wake.
const FILTER_TIME: Duration = Duration::from_millis(500);
/// No wake reaches a pod that kube-scheduler's own filters have refused, so it may not ask again
/// for minutes.
const PREEMPT_TIME: Duration = Duration::from_secs(3);

type NodeObject = Object<NodeSpec, NodeStatus>;

enum News {
    Node(Change<Node>),
    Pod(Change<Box<Pod>>),
    Job(Change<Job>),
    /// An Argo Workflow that has not ended.
    Workflow(Change<Uid>),
    Feedback(Feedback),
    Question(Question),
    /// The live state changed, or a moment has passed.
    Nudge,
}

pub struct Follower {
    pub client: Client,
    pub live: Arc<Live>,
    pub settings: Arc<Settings>,
    pub synced: Arc<OnceLock<()>>,
    pub leads: Leads,
    pub shutdown: CancellationToken,
}

impl Follower {
    pub async fn run(
        self,
        snapshots: watch::Receiver<Arc<Snapshot>>,
        questions: mpsc::Receiver<Question>,
    ) {
        let (sender, feedback) = mpsc::unbounded_channel();
        let mut sources = self.watches();
        sources.extend([
            UnboundedReceiverStream::new(feedback).map(News::Feedback).boxed(),
            ReceiverStream::new(questions).map(News::Question).boxed(),
            WatchStream::new(snapshots).map(|_| News::Nudge).boxed(),
            IntervalStream::new(tokio::time::interval(TICK)).map(|_| News::Nudge).boxed(),
        ]);
        let Self { client, live, settings, synced, leads, shutdown } = self;
        let performer = Performer::new(client, settings.import.clone(), sender, leads, shutdown);
        let (mut mirror, mut open) = (Mirror::new(live, settings), Vec::new());
        let (mut has_nodes, mut has_pods) = (false, false);
        let mut batches = stream::select_all(sources).ready_chunks(BATCH);
        while let Some(batch) = batches.next().await {
            for news in batch {
                has_nodes |= matches!(news, News::Node(Change::Listed(_)));
                has_pods |= matches!(news, News::Pod(Change::Listed(_)));
                open.extend(absorb(&mut mirror, news).map(|question| (question, Instant::now())));
            }
            if !(has_nodes && has_pods) {
                continue;
            }
            let outcome = block_in_place(|| {
                let outcome = mirror.reconcile();
                open = open.drain(..).filter_map(|asked| answer(&mut mirror, asked)).collect();
                outcome
            });
            mirror.take_actions().into_iter().for_each(|action| performer.spawn(action));
            match outcome {
                Ok(()) if synced.set(()).is_ok() => tracing::info!("the cluster has been read"),
                Ok(()) => {}
                Err(error) => {
                    tracing::error!(%error, "news of the cluster could not be taken in; trying again");
                    tokio::time::sleep(PAUSE_AFTER_FAILURE).await;
                }
            }
        }
    }

    fn watches(&self) -> Vec<BoxStream<'static, News>> {
        let client = || self.client.clone();
        let nodes = Api::all_with(client(), &ApiResource::erase::<v1::Node>(&()));
        let pods = Api::all_with(client(), &ApiResource::erase::<v1::Pod>(&()));
        let jobs = Api::all_with(client(), &ApiResource::erase::<batch::v1::Job>(&()));
        let [for_nodes, for_pods, for_jobs] = [(); 3].map(|()| self.settings.clone());
        let node = move |node: NodeObject| read_node(&node, &for_nodes.import.speeds);
        let pod = move |pod: PodObject| Some(Box::new(Pod::new(pod, &for_pods)));
        let job = move |job: JobObject| Job::new(job, &for_jobs);
        let pool =
            Config { label_selector: self.settings.node_selector.clone(), ..Config::default() };
        let mut watches = vec![
            changes(nodes, pool, node).map(News::Node).boxed(),
            changes(pods, Config::default(), pod).map(News::Pod).boxed(),
            changes(jobs, Config::default(), job).map(News::Job).boxed(),
        ];
        if self.settings.argo {
            // Metadata alone, since Argo rewrites a Workflow's status for every pod.
            let workflows = Api::all_with(client(), &argo::resource("Workflow"));
            let running = Config::default().labels(&format!("{}!=true", argo::COMPLETED));
            let uid = |workflow: PartialObjectMeta| workflow.metadata.uid;
            watches.push(changes(workflows, running, uid).map(News::Workflow).boxed());
        }
        watches
    }
}

/// Hands back a question, which must wait until the mirror has dealt with the rest.
fn absorb(mirror: &mut Mirror, news: News) -> Option<Question> {
    match news {
        News::Node(Change::Put(node)) => mirror.put_node(node),
        News::Node(Change::Removed(node)) => mirror.remove_node(&node.name),
        News::Node(Change::Listed(nodes)) => mirror.replace_nodes(nodes),
        News::Pod(Change::Put(pod)) => mirror.put_pod(*pod),
        News::Pod(Change::Removed(pod)) => mirror.remove_pod(*pod),
        News::Pod(Change::Listed(pods)) => mirror.replace_pods(pods.into_iter().map(|pod| *pod)),
        News::Job(Change::Put(job)) => mirror.put_job(job),
        News::Job(Change::Removed(job)) => mirror.remove_job(job),
        News::Job(Change::Listed(jobs)) => mirror.replace_jobs(jobs),
        News::Workflow(Change::Put(uid)) => mirror.workflows.put(uid),
        News::Workflow(Change::Removed(uid)) => mirror.workflows.remove(uid),
        News::Workflow(Change::Listed(uids)) => mirror.workflows.replace(uids),
        News::Feedback(feedback) => mirror.hear(feedback),
        News::Question(question) => return Some(question),
        News::Nudge => {}
    }
    None
}

/// Hands the question back if it is worth waiting for a better answer.
fn answer(
    mirror: &mut Mirror,
    (question, asked): (Question, Instant),
) -> Option<(Question, Instant)> {
    let patience = match question.topic {
        Topic::Filter(_) => FILTER_TIME,
        Topic::Preempt => PREEMPT_TIME,
    };
    match mirror.answer(&question.pod, &question.topic) {
        Verdict::Undecided(_) if asked.elapsed() < patience => Some((question, asked)),
        verdict => {
            // kube-scheduler may have given up.
            _ = question.reply.send(verdict);
            None
        }
    }
}

fn read_node(object: &NodeObject, speeds: &BTreeMap<String, f64>) -> Option<Node> {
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
