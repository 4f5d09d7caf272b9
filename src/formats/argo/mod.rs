//! Argo Workflows: a manifest expanded into its pods, and written back with a plan in it.
//!
//! [`objects`] finds the workflow among the documents, and [`expand`] calls its entrypoint as
//! Argo's controller would. That leaves a tree of calls, which the writer walks again.

mod call;
mod depends;
mod expand;
mod history;
mod items;
mod json;
mod kind;
mod library;
mod names;
mod objects;
mod parameters;
mod pod;
mod pod_cache;
mod scope;
mod template;
#[cfg(test)]
mod tests;
mod when;
mod write;
mod yaml;

pub use kind::task_kind;
pub use names::task_ids;
pub(super) use write::write;
pub(super) use yaml::parse;

use std::sync::Arc;

use serde_json::Value;

use self::call::Call;
use self::expand::Expansion;
use self::history::History;
use self::library::Library;
use self::objects::Objects;
use super::{FormatError, Import, Imported};
use crate::proto;

/// What it takes to write a workflow back.
#[derive(Debug)]
pub struct Manifest {
    objects: Objects,
    entrypoint: Call,
}

/// Reads the workflow among `documents`. The others serve as templates.
pub fn read(documents: Vec<Value>, import: &Import) -> Result<Imported, FormatError> {
    let mut warnings = Vec::new();
    let objects = Objects::new(documents, import, &mut warnings)?;
    let history = History::read(&import.history)?;
    let expansion = Expansion::of(&objects, Library::new(&objects)?, &history)?;
    warnings.extend(expansion.warnings());
    if expansion.tasks.is_empty() {
        let why = if warnings.is_empty() { "it runs no pod".into() } else { warnings.join("; ") };
        return Err(FormatError::field("the workflow has nothing to plan", why));
    }
    let message = proto::Workflow {
        name: objects.name(),
        storage: proto::Storage::Disk.into(),
        tasks: expansion.tasks,
        edges: expansion.edges,
    };
    let manifest = Manifest { objects, entrypoint: expansion.entrypoint };
    let imported = Imported::from_message(message, import, warnings)?;
    Ok(Imported { argo: Some(Arc::new(manifest)), ..imported })
}
