//! Answers kube-scheduler: a pod goes to its task's node once the task is released.

mod unwatched;
mod wire;

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use axum::body::Bytes;
use axum::extract::State;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use axum::routing::post;
use axum::{Json, Router};
use tokio::sync::{mpsc, oneshot};

use self::wire::{Args, HostPriority, Pod, PreemptionArgs};
use super::settings::Settings;
use super::verdict::{Question, Topic, Verdict};
use crate::live::Live;

const TOP_SCORE: u8 = 10;
/// Below the five seconds after which kube-scheduler gives up by default.
const PATIENCE: Duration = Duration::from_secs(4);

pub struct Extender {
    pub live: Arc<Live>,
    pub settings: Arc<Settings>,
    pub synced: Arc<OnceLock<()>>,
    /// Missing unless the cluster is watched.
    pub mirror: Option<mpsc::Sender<Question>>,
}

impl Extender {
    pub fn routes(self) -> Router {
        Router::new()
            .route("/extender/filter", post(filter))
            .route("/extender/prioritize", post(prioritize))
            .route("/extender/preempt", post(preempt))
            .with_state(Arc::new(self))
    }

    async fn judge(&self, pod: &Pod, topic: Topic) -> Verdict {
        let Some(claim) = pod.claim(&self.settings).filter(|_| !self.settings.advisory) else {
            return Verdict::Untouched;
        };
        let Some(mirror) = &self.mirror else {
            return unwatched::judge(&self.live, &claim, &topic);
        };
        if self.synced.get().is_none() {
            return Verdict::Undecided("the cluster has not been read yet".to_owned());
        }
        let (reply, verdict) = oneshot::channel();
        let asking = async {
            mirror.send(Question { pod: pod.uid(), topic, reply }).await.ok()?;
            verdict.await.ok()
        };
        let verdict = tokio::time::timeout(PATIENCE, asking).await.ok().flatten();
        verdict.unwrap_or_else(|| Verdict::Undecided("it is busy, or shutting down".to_owned()))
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
    let topic = Topic::Filter(offered.iter().map(|name| name.to_string()).collect());
    let verdict = extender.judge(&args.pod, topic).await;
    Ok(Json(args.filtered(&offered, |node| verdict.passes(node), &verdict.reason()))
        .into_response())
}

async fn prioritize(
    State(extender): State<Arc<Extender>>,
    body: Bytes,
) -> Result<Response, Malformed> {
    let args: Args = serde_json::from_slice(&body).map_err(Malformed)?;
    let (offered, snapshot) = (args.offered().map_err(Malformed)?, extender.live.snapshot());
    let planned = args.pod.claim(&extender.settings).and_then(|claim| {
        let run = claim.group.find(&snapshot)?;
        run.placement(claim.task(run)?).node
    });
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
    let verdict = extender.judge(&args.pod, Topic::Preempt).await;
    let lacks_only_room = matches!(verdict, Verdict::Queued(_));
    Ok(Json(args.keep(|node| lacks_only_room || verdict.passes(node))).into_response())
}
