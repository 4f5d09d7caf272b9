//! Argo Workflows: a manifest expanded into its pods, and written back with a plan in it.
//!
//! [`objects`] finds the workflow among the documents, and [`expand`] calls its entrypoint as
//! Argo's controller would. That leaves a tree of calls, which the writer walks again.

mod budget;
mod call;
mod depends;
mod expand;
mod expr;
mod history;
mod items;
mod json;
mod kind;
mod lengths;
mod library;
mod manifest;
mod names;
mod notes;
mod objects;
mod parallelism;
mod parameters;
mod pod;
mod pod_cache;
mod references;
mod retries;
mod scope;
mod tasks;
mod template;
#[cfg(test)]
mod tests;
mod volumes;
mod write;
mod yaml;

pub use kind::task_kind;
pub use manifest::Manifest;
pub use names::task_ids;
pub use references::{TemplateReference, template_references};
pub use write::{PinTo, write};
pub(super) use yaml::parse;

use std::sync::Arc;

use serde_json::Value;

use self::expand::Expansion;
use self::history::History;
use self::objects::Objects;
use self::parallelism::Lanes;
use super::{FormatError, Import, Imported};
use crate::model::{Storage, Workflow};

/// Reads the workflow among `documents`. The others serve as templates.
pub fn read(documents: Vec<Value>, import: &Import) -> Result<Imported, FormatError> {
    let mut warnings = Vec::new();
    let objects = Objects::new(documents, import, &mut warnings)?;
    let history = History::read(&import.history)?;
    let Expansion { entrypoint, tasks, links } =
        Expansion::of(&objects, import, &history, &mut warnings)?;
    if tasks.is_empty() {
        let why = if warnings.is_empty() { "it runs no pod".into() } else { warnings.join("; ") };
        return Err(FormatError::field("the workflow has nothing to plan", why));
    }
    let (volume_groups, pins) = (tasks.volume_groups(), tasks.pins());
    let output_bytes = tasks.output_bytes();
    let tasks = tasks.finish(&mut warnings);
    let lanes = match import.parallelism_as_edges {
        true => Lanes::of(&objects.spec, &entrypoint, &tasks, &links)?,
        false => Lanes::default(),
    };
    let ids: Vec<_> = tasks.iter().map(|task| task.id.clone()).collect();
    let edges = links.into_iter().map(|(from, to)| (&ids[from], &ids[to], output_bytes[from]));
    let edges = edges.chain(lanes.links.iter().map(|&(from, to)| (&ids[from], &ids[to], 0)));
    let storage = import.storage.unwrap_or(Storage::Disk);
    let workflow = Workflow::new(objects.name(), storage, tasks, edges)?;
    let manifest = Manifest { objects, entrypoint, pins, lanes, volume_groups };
    Ok(Imported {
        workflow,
        commands: Vec::new(),
        warnings,
        records: import.records.clone(),
        argo: Some(Arc::new(manifest)),
        slurm: Default::default(),
    })
}
