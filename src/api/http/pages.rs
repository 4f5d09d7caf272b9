//! `/ui` lists the workflows, `/ui?workflow=NAME` shows one, and `/ui?view=kinds` what was learnt.

use axum::Extension;
use axum::extract::{Query, State};
use axum::http::header::{CACHE_CONTROL, X_FRAME_OPTIONS};
use axum::response::{Html, IntoResponse, Response};
use tonic::Status;

use crate::api::access::Access;
use crate::api::current::Current;
use crate::api::error::ApiError;
use crate::api::reader::Reader;
use crate::api::refusal::Refusal;
use crate::api::service::Service;
use crate::api::views;
use crate::formats::output::html::{self, Page};
use crate::formats::output::learnt::{KIND_COLUMNS, SPEED_COLUMNS, kind_rows, speed_rows};
use crate::live::{Run, Summary, TaskState};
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
            (None, _) => {
                Ok(Ok(html::index(reader.runs_after("").map(|run| entry(run))).into_bytes()))
            }
        });
    let page = page.await?.map_err(|error| Status::internal(error.to_string()))?;
    Ok(([(CACHE_CONTROL, "no-store"), (X_FRAME_OPTIONS, "DENY")], Html(page)).into_response())
}

fn workflow(reader: &Reader, name: &str) -> Result<std::io::Result<Vec<u8>>, ApiError> {
    let Current { run, view, cluster, plan } = reader.current(name)?;
    let states = run
        .workflow()
        .dag()
        .tasks()
        .map(|task| enum_word(views::state(run.state(task)).as_str_name()));
    let page = Page::new(run.workflow(), &cluster, &plan)
        .with_progress(progress(&view.summary), states.collect());
    let mut bytes = Vec::new();
    Ok(page.write(&mut bytes).map(|()| bytes))
}

fn kinds(reader: &Reader) -> String {
    let learnt = reader.kinds("");
    let kinds = html::table("Kinds of task", KIND_COLUMNS, kind_rows(&learnt));
    html::document(&(kinds + &html::table("Speeds", SPEED_COLUMNS, speed_rows(&learnt))))
}

fn entry(run: &Run) -> (String, String, String) {
    let summary = run.summary();
    let name: String = form_urlencoded::byte_serialize(summary.name.as_bytes()).collect();
    (format!("?workflow={name}"), summary.name.clone(), progress(&summary))
}

fn progress(summary: &Summary) -> String {
    let phase = enum_word(views::phase(summary.phase).as_str_name());
    let ended = TaskState::ALL.into_iter().filter(|state| state.is_over());
    let ended: usize = ended.map(|state| summary.counts[state as usize]).sum();
    let reason = summary.reason.as_ref().map(|reason| format!(": {reason}")).unwrap_or_default();
    let total: usize = summary.counts.iter().sum();
    format!("{ended} of {total} tasks ended, revision {}, {phase}{reason}", summary.revision)
}
