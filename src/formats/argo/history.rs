//! Runtimes and the lengths of loops, from the status of finished workflows.
//!
//! It says nothing of memory: `resourcesDuration` is requests times seconds, not measured use.

use std::collections::HashMap;
use std::io::Read;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use flate2::read::GzDecoder;
use prost_types::Timestamp;
use serde_json::Value;

use super::budget::weight_of_json;
use super::json::{is_set, text};
use super::names::{indexed_id, path_in, without_indexes};
use super::objects::read_file;
use super::yaml::TREE_BYTES;
use crate::formats::{FormatError, Source};

const UNPACKED_BYTES: u64 = 128 << 20;

/// The longest successful run of each task and of each template.
#[derive(Default)]
pub struct History {
    by_task: HashMap<String, f64>,
    by_template: HashMap<String, f64>,
    /// The most items of each loop, by its id both with and without indexes.
    loop_lengths: HashMap<String, usize>,
}

impl History {
    pub fn read(sources: &[Source]) -> Result<Self, FormatError> {
        let mut history = Self::default();
        for source in sources {
            let blame = |problem| FormatError::field(&source.name, problem);
            let mut pods = 0;
            for workflow in read_file(source)? {
                pods += history.add(workflow).map_err(blame)?;
            }
            if pods == 0 {
                return Err(blame(
                    "it holds no Argo Workflow with a pod that succeeded".to_owned(),
                ));
            }
        }
        Ok(history)
    }

    /// `path` follows the workflow's name in the task's node name.
    pub fn seconds(&self, path: &str, template: &str) -> Option<f64> {
        self.by_task.get(&indexed_id(path)).or_else(|| self.by_template.get(template)).copied()
    }

    /// `id` is the loop's indexed id.
    pub fn loop_length(&self, id: &str) -> Option<usize> {
        self.loop_lengths.get(id).or_else(|| self.loop_lengths.get(&without_indexes(id))).copied()
    }

    fn count_item(&mut self, id: &str) -> Option<()> {
        let (name, index) = id.strip_suffix(')')?.rsplit_once('(')?;
        let length = index.parse::<usize>().ok()?.checked_add(1)?;
        for key in [name.to_owned(), without_indexes(name)] {
            let known = self.loop_lengths.entry(key).or_default();
            *known = length.max(*known);
        }
        Some(())
    }

    /// Returns how many pods told their runtime.
    fn add(&mut self, mut workflow: Value) -> Result<usize, String> {
        let nodes = nodes(&mut workflow)?;
        let name = text(&workflow["metadata"]["name"]);
        let mut pods = 0;
        for node in nodes.as_object().into_iter().flat_map(|nodes| nodes.values()) {
            let task = path_in(&name, &text(&node["name"])).map(indexed_id);
            task.as_deref().and_then(|id| self.count_item(id));
            if node["type"] != "Pod" || node["phase"] != "Succeeded" {
                continue;
            }
            let seconds = runtime(node)?;
            let template = [&node["templateRef"]["template"], &node["templateName"]];
            let template =
                template.into_iter().find(|name| is_set(name)).map(|name| text(name).into());
            for (longest, key) in [(&mut self.by_task, task), (&mut self.by_template, template)] {
                if let Some(known) = key.map(|key| longest.entry(key).or_default()) {
                    *known = known.max(seconds);
                }
            }
            pods += 1;
        }
        Ok(pods)
    }
}

fn runtime(node: &Value) -> Result<f64, String> {
    let time = |key: &str| {
        let (name, time) = (text(&node["name"]), text(&node[key]));
        let seconds = |time: Timestamp| time.seconds as f64 + f64::from(time.nanos) / 1e9;
        time.parse().map(seconds).map_err(|_| format!("{key} of {name:?} is {time:?}, not a time"))
    };
    Ok((time("finishedAt")? - time("startedAt")?).max(0.0))
}

/// Argo moves a large status into `compressedNodes`, and a larger one into its database.
fn nodes(workflow: &mut Value) -> Result<Value, String> {
    const ADVICE: &str = "save the workflow with `argo get -o json`";
    let status = &workflow["status"];
    if is_set(&status["nodes"]) {
        return Ok(workflow["status"]["nodes"].take());
    }
    if is_set(&status["offloadNodeStatusVersion"]) {
        return Err(format!("its status is in Argo's database; {ADVICE}"));
    }
    let Some(packed) = status["compressedNodes"].as_str().filter(|packed| !packed.is_empty())
    else {
        return Ok(Value::Null);
    };
    let unpack = || {
        let (packed, mut json) = (BASE64_STANDARD.decode(packed).ok()?, Vec::new());
        GzDecoder::new(packed.as_slice()).take(UNPACKED_BYTES).read_to_end(&mut json).ok()?;
        (weight_of_json(&json) <= TREE_BYTES).then(|| serde_json::from_slice(&json).ok())?
    };
    unpack()
        .ok_or_else(|| format!("compressedNodes is not gzip of JSON, or is too large; {ADVICE}"))
}
