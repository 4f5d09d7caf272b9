//! `/ui` shows the cluster, `/ui?workflow=NAME` one workflow, and `/ui?view=kinds` what was learnt.

use axum::Extension;
use axum::extract::{Query, State};
use axum::http::header::{CACHE_CONTROL, X_FRAME_OPTIONS};
use axum::response::{Html, IntoResponse, Response};
use tonic::Status;

use super::overview;
use crate::api::access::Access;
use crate::api::current::Current;
use crate::api::error::ApiError;
use crate::api::reader::Reader;
use crate::api::refusal::Refusal;
use crate::api::service::Service;
use crate::api::views;
use crate::formats::output::html::{Page, Progress, Tables};
use crate::formats::output::learnt::{KIND_COLUMNS, SPEED_COLUMNS, kind_rows, speed_rows};
use crate::live::Summary;
use crate::proto::enum_word;

#[derive(serde::Deserialize)]
pub struct Selection {
    workflow: Option<String>,
    view: Option<String>,
}

pub async fn show(
    State(service): State<Service>,
    Extension(access): Extension<Access>,
    Query(selection): Query<Selection>,
) -> Result<Response, Refusal> {
    let page =
        service.read(access, move |reader| match (selection.workflow, selection.view.as_deref()) {
            (Some(name), _) => workflow(reader, &name),
            (None, Some("kinds")) => Ok(Ok(kinds(reader).into_bytes())),
            (None, _) => Ok(Ok(overview::page(reader).into_bytes())),
        });
    let page = page.await?.map_err(|error| Status::internal(error.to_string()))?;
    Ok(([(CACHE_CONTROL, "no-store"), (X_FRAME_OPTIONS, "DENY")], Html(page)).into_response())
}

fn workflow(reader: &Reader, name: &str) -> Result<std::io::Result<Vec<u8>>, ApiError> {
    let Current { run, view, cluster, plan } = reader.current(name)?;
    let task =
        |task| (enum_word(views::state(run.state(task)).as_str_name()), run.as_planned(task));
    let tasks = run.workflow().dag().tasks().map(task).collect();
    let page = Page::new(run.workflow(), &cluster, &plan)
        .with_progress(Progress { status: status(&view.summary), tasks });
    let mut bytes = Vec::new();
    Ok(page.write(&mut bytes).map(|()| bytes))
}

fn kinds(reader: &Reader) -> String {
    let learnt = reader.kinds("");
    let none_yet = "Nothing is learnt yet: no task with a kind has ended.";
    Tables::default()
        .add(("Kinds of task", none_yet), KIND_COLUMNS, kind_rows(&learnt))
        .add(("Speeds", none_yet), SPEED_COLUMNS, speed_rows(&learnt))
        .into_page()
}

fn status(summary: &Summary) -> String {
    let phase = enum_word(views::phase(summary.phase).as_str_name());
    let reason = summary.reason.as_ref().map(|reason| format!(": {reason}")).unwrap_or_default();
    let (ended, total) = overview::progress(summary);
    format!("{ended} of {total} tasks ended, revision {}, {phase}{reason}", summary.revision)
}
