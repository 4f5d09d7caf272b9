//! Answers kube-scheduler: a pod goes to its planned node once its task is released.

mod wire;

use std::borrow::Cow;
use std::collections::HashMap;
use std::sync::{Arc, Mutex, OnceLock, PoisonError};
use std::time::{Duration, Instant};

use axum::body::Bytes;
use axum::extract::State;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use axum::routing::post;
use axum::{Json, Router};
use tokio::task::block_in_place;

use self::wire::{Args, HostPriority, Pod, PreemptionArgs};
use super::Settings;
use super::argo::Intake;
use crate::live::{Answer, Live, LiveError};

const TOP_SCORE: u8 = 10;
/// dagstow may see a pod end before kube-scheduler does, so a node's first absence means little.
const GRACE: Duration = Duration::from_millis(800);
const FORGET_MISSES: Duration = Duration::from_secs(600);

pub struct Extender {
    live: Arc<Live>,
    advisory: bool,
    synced: Arc<OnceLock<()>>,
    intake: Arc<Intake>,
    /// When each pod's node was first not offered. Only if dagstow can have the pod tried again.
    misses: Option<Mutex<HashMap<String, Instant>>>,
}

enum Verdict {
    /// The pod is none of dagstow's business.
    Anywhere,
    On(Arc<str>),
    Wait(String),
}

impl Verdict {
    fn of(task: &str, answer: Answer) -> Self {
        match (answer.hindrance, answer.placement.node) {
            (None, Some(node)) => Self::On(node),
            (hindrance, _) => {
                Self::Wait(format!("task {task:?} waits: {}", hindrance.unwrap_or_default()))
            }
        }
    }

    fn passes(&self, node: &str) -> bool {
        match self {
            Self::Anywhere => true,
            Self::On(planned) => **planned == *node,
            Self::Wait(_) => false,
        }
    }

    fn reason(&self) -> String {
        match self {
            Self::Wait(reason) => format!("dagstow: {reason}"),
            Self::On(_) | Self::Anywhere => "dagstow: planned elsewhere".to_owned(),
        }
    }
}

impl Extender {
    pub fn new(
        live: Arc<Live>,
        settings: &Settings,
        synced: Arc<OnceLock<()>>,
        intake: Arc<Intake>,
    ) -> Self {
        let misses = settings.watch.then(Mutex::default);
        Self { live, advisory: settings.advisory, synced, intake, misses }
    }

    pub fn routes(self) -> Router {
        Router::new()
            .route("/extender/filter", post(filter))
            .route("/extender/prioritize", post(prioritize))
            .route("/extender/preempt", post(preempt))
            .with_state(Arc::new(self))
    }

    /// The pod's workflow and how its task stands, or the verdict on a pod that has none.
    fn look_up(&self, pod: &Pod) -> Result<(String, Answer), Verdict> {
        let claim = pod.claim().ok_or(Verdict::Anywhere)?;
        // In this order, a Workflow that is being taken on shows in one or the other.
        let (is_arriving, snapshot) = (self.intake.contains(&claim.workflow), self.live.snapshot());
        let unknown =
            |reason| if claim.by_argo { Verdict::Anywhere } else { Verdict::Wait(reason) };
        let Some(run) = claim.workflow.find(&snapshot) else {
            let key = claim.workflow.key();
            return Err(match is_arriving {
                true => Verdict::Wait(format!("workflow {key:?} is being planned")),
                false => unknown(format!("workflow {key:?} has not been submitted")),
            });
        };
        let name = run.workflow().name();
        let answer = claim.tasks.iter().find_map(|task| run.answer(task).ok());
        let answer = answer.ok_or_else(|| {
            unknown(format!("workflow {name:?} has no task {:?}", claim.tasks.concat()))
        })?;
        if claim.by_argo && answer.placement.state.is_over() {
            return Err(Verdict::Anywhere);
        }
        Ok((name.to_owned(), answer))
    }

    fn judge(&self, pod: &Pod, offered: &[Cow<str>]) -> Result<Verdict, LiveError> {
        let (name, task) = match self.look_up(pod) {
            _ if self.advisory => return Ok(Verdict::Anywhere),
            Ok((name, answer)) => (name, answer.placement.task),
            Err(verdict) => return Ok(verdict),
        };
        if self.synced.get().is_none() {
            return Ok(Verdict::Wait("the cluster has not been read yet".to_owned()));
        }
        let answer = match self.live.try_ask(&name, &task)? {
            Some(answer) => answer,
            None => block_in_place(|| self.live.ask(name.as_str().into(), &task))?,
        };
        // A task that waits for room is not moved: its node is full, so of course it is not offered.
        let verdict = Verdict::of(&task, answer);
        let Verdict::On(node) = &verdict else { return Ok(verdict) };
        if offered.iter().any(|name| verdict.passes(name)) {
            return Ok(verdict);
        }
        if self.is_in_grace(&pod.metadata.uid) {
            return Ok(Verdict::Wait(format!(
                "task {task:?} waits: its node {node:?} is not offered yet"
            )));
        }
        let offered: Vec<_> = offered.iter().map(|name| &**name).collect();
        Ok(Verdict::of(&task, block_in_place(|| self.live.offer(&name, &task, &offered))?))
    }

    fn is_in_grace(&self, uid: &str) -> bool {
        let Some(misses) = &self.misses else { return false };
        let mut misses = misses.lock().unwrap_or_else(PoisonError::into_inner);
        misses.retain(|_, since| since.elapsed() < FORGET_MISSES);
        misses.entry(uid.to_owned()).or_insert_with(Instant::now).elapsed() < GRACE
    }
}

/// A request that kube-scheduler would never send.
struct Malformed(serde_json::Error);

impl IntoResponse for Malformed {
    fn into_response(self) -> Response {
        let error = format!("dagstow cannot read the request: {}", self.0);
        (StatusCode::BAD_REQUEST, Json(serde_json::json!({"Error": error}))).into_response()
    }
}

async fn filter(State(extender): State<Arc<Extender>>, body: Bytes) -> Result<Response, Malformed> {
    let args: Args = serde_json::from_slice(&body).map_err(Malformed)?;
    let offered = args.offered().map_err(Malformed)?;
    let verdict = extender
        .judge(&args.pod, &offered)
        .unwrap_or_else(|error| Verdict::Wait(error.to_string()));
    Ok(Json(args.filtered(&offered, |node| verdict.passes(node), &verdict.reason()))
        .into_response())
}

async fn prioritize(
    State(extender): State<Arc<Extender>>,
    body: Bytes,
) -> Result<Response, Malformed> {
    let args: Args = serde_json::from_slice(&body).map_err(Malformed)?;
    let offered = args.offered().map_err(Malformed)?;
    let planned = extender.look_up(&args.pod).ok().and_then(|(_, answer)| answer.placement.node);
    let score = |host: &str| if planned.as_deref() == Some(host) { TOP_SCORE } else { 0 };
    let scores: Vec<_> =
        offered.iter().map(|host| HostPriority { host, score: score(host) }).collect();
    Ok(Json(scores).into_response())
}

/// Nothing is evicted for a pod that would then not be let onto the node.
async fn preempt(
    State(extender): State<Arc<Extender>>,
    body: Bytes,
) -> Result<Response, Malformed> {
    let args: PreemptionArgs = serde_json::from_slice(&body).map_err(Malformed)?;
    let verdict = match extender.look_up(&args.pod) {
        _ if extender.advisory => Verdict::Anywhere,
        Ok((_, answer)) => Verdict::of("", answer),
        Err(verdict) => verdict,
    };
    Ok(Json(args.keep(|node| verdict.passes(node))).into_response())
}
