//! `POST /v1/METHOD` with the request as proto3 JSON. A stream is one JSON object a line.

use std::convert::Infallible;
use std::error::Error;
use std::io;

use axum::Extension;
use axum::body::{Body, Bytes, HttpBody};
use axum::extract::{Path, State};
use axum::http::header::CONTENT_TYPE;
use axum::response::{IntoResponse, Response};
use futures_util::stream::{BoxStream, StreamExt, TryStreamExt};
use http_body_util::LengthLimitError;
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::Value;
use tokio_util::codec::{FramedRead, LinesCodec, LinesCodecError};
use tokio_util::io::StreamReader;
use tonic::{Request, Status};

use crate::api::access::Access;
use crate::api::blocking::blocking;
use crate::api::error::ApiError;
use crate::api::refusal::{JSON_LINES, Refusal};
use crate::api::service::Service;
use crate::formats::{Size, Source};
use crate::proto::codec::check_density;
use crate::proto::scheduler_service_server::SchedulerService;

/// Longer requests are parsed off the async threads.
const SMALL_BYTES: usize = 16 << 10;

pub async fn call(
    State(service): State<Service>,
    Path(method): Path<String>,
    Extension(access): Extension<Access>,
    body: Body,
) -> Result<Response, Refusal> {
    let call = Call { access, body, limit: service.message_bytes };
    Ok(match method.as_str() {
        "Plan" => json(service.plan(call.request().await?).await?),
        "UpdateNodes" => json(service.update_nodes(call.request().await?).await?),
        "StreamNodes" => lines(service.acknowledge(call.requests())?),
        "ListNodes" => json(service.list_nodes(call.request().await?).await?),
        "SubmitWorkflow" => json(service.submit_workflow(call.request().await?).await?),
        "AddTasks" => json(service.add_tasks(call.request().await?).await?),
        "GetPlan" => json(service.get_plan(call.request().await?).await?),
        "GetPlacement" => json(service.get_placement(call.request().await?).await?),
        "WatchPlan" => lines(service.watch_plan(call.request().await?).await?.into_inner()),
        "ReportTasks" => json(service.report_tasks(call.request().await?).await?),
        "ListReleases" => json(service.list_releases(call.request().await?).await?),
        "ListKinds" => json(service.list_kinds(call.request().await?).await?),
        "ListWorkflows" => json(service.list_workflows(call.request().await?).await?),
        "DeleteWorkflow" => json(service.delete_workflow(call.request().await?).await?),
        "ExportState" => lines(service.export_state(call.request().await?).await?.into_inner()),
        _ => return Err(Status::not_found(format!("there is no method {method:?}")).into()),
    })
}

struct Call {
    access: Access,
    body: Body,
    limit: usize,
}

impl Call {
    async fn request<M: DeserializeOwned + Send + 'static>(self) -> Result<Request<M>, Status> {
        if self.body.size_hint().lower() > self.limit as u64 {
            return Err(too_large(self.limit));
        }
        let bytes = axum::body::to_bytes(self.body, self.limit)
            .await
            .map_err(|error| unread(&error, self.limit))?;
        let message = match bytes.len() {
            0..SMALL_BYTES => parse(bytes.into())?,
            _ => blocking(move || parse(bytes.into())).await?,
        };
        Ok(self.access.grant(Request::new(message)))
    }

    fn requests<M: DeserializeOwned>(self) -> Request<BoxStream<'static, Result<M, Status>>> {
        let reader = StreamReader::new(self.body.into_data_stream().map_err(io::Error::other));
        let lines = FramedRead::new(reader, LinesCodec::new_with_max_length(self.limit));
        let message = move |line: Result<String, _>| match line {
            Ok(line) => Ok(parse(line.into_bytes())?),
            Err(LinesCodecError::MaxLineLengthExceeded) => Err(too_large(self.limit)),
            Err(LinesCodecError::Io(error)) => Err(match error.get_ref() {
                Some(cause) => unread(cause, self.limit),
                None => unread(&error, self.limit),
            }),
        };
        self.access.grant(Request::new(lines.map(message).boxed()))
    }
}

/// Why a body could not be read to its end.
fn unread(error: &(dyn Error + 'static), limit: usize) -> Status {
    let known = |cause: &(dyn Error + 'static)| match cause.is::<LengthLimitError>() {
        true => Some(too_large(limit)),
        false => cause.downcast_ref::<Status>().cloned(),
    };
    let mut causes = std::iter::successors(Some(error), |&error| error.source());
    causes.find_map(known).unwrap_or_else(|| ApiError::request(error.to_string()).into())
}

fn too_large(limit: usize) -> Status {
    Status::resource_exhausted(format!(
        "the request is over the limit of {limit} bytes (--max-message-size)"
    ))
}

/// An empty body is an empty message.
fn parse<M: DeserializeOwned>(bytes: Vec<u8>) -> Result<M, ApiError> {
    let source = Source::new(
        "the request",
        if bytes.trim_ascii().is_empty() { b"{}".into() } else { bytes },
    );
    let text = source.text()?;
    let Size { collections, values, .. } = Size::of_json(&text);
    check_density(collections.max((values - collections) / 2), text.len())
        .map_err(ApiError::request)?;
    serde_json::from_str(&text).or_else(|_| {
        let mut tree =
            serde_json::from_str(&text).map_err(|error| ApiError::request(error.to_string()))?;
        make_whole(&mut tree);
        serde_path_to_error::deserialize(tree).map_err(|error| {
            let cause = error.to_string();
            let vague = "data did not match any variant of untagged enum Content";
            ApiError::request(cause.replace(vague, "it is not a number of the right kind"))
        })
    })
}

/// proto3 JSON lets `8e9` stand for an integer, which the generated code does not.
fn make_whole(tree: &mut Value) {
    match tree {
        Value::Array(items) => items.iter_mut().for_each(make_whole),
        Value::Object(fields) => fields.values_mut().for_each(make_whole),
        _ => {
            if let Some(real) = tree
                .as_f64()
                .filter(|&real| tree.is_f64() && real.fract() == 0.0 && real.abs() < 9e18)
            {
                *tree = (real as i64).into();
            }
        }
    }
}

fn json(reply: tonic::Response<impl Serialize>) -> Response {
    ([(CONTENT_TYPE, "application/json")], line(reply.get_ref())).into_response()
}

/// The status has been sent by the time a stream fails, so its last line is the error.
fn lines<M: Serialize + 'static>(messages: BoxStream<'static, Result<M, Status>>) -> Response {
    let lines = futures_util::stream::unfold(Some(messages), async |messages| {
        let mut messages = messages?;
        Some(match messages.next().await? {
            Ok(message) => (line(&message), Some(messages)),
            Err(status) => (Refusal(status).line(), None),
        })
    });
    ([(CONTENT_TYPE, JSON_LINES)], Body::from_stream(lines.map(Ok::<_, Infallible>)))
        .into_response()
}

fn line(message: &impl Serialize) -> Bytes {
    let mut line = serde_json::to_vec(message).expect("replies hold only known enum values");
    line.push(b'\n');
    line.into()
}
