//! How long a loop is expected to be, where only the run will tell its items.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::Value;

use super::history::History;
use super::json::text;
use super::names::{indexed_id, without_indexes};
use super::scope::{Scope, is_known};
use crate::formats::FormatError;

/// Followed by the name of the loop's task or step.
const ANNOTATION: &str = "dagstow/items.";

pub struct Lengths<'a> {
    given: &'a BTreeMap<String, usize>,
    unused: BTreeSet<&'a str>,
    workflow: &'a Value,
    history: &'a History,
}

impl<'a> Lengths<'a> {
    pub fn new(
        given: &'a BTreeMap<String, usize>,
        workflow: &'a Value,
        history: &'a History,
    ) -> Self {
        Self { given, unused: given.keys().map(String::as_str).collect(), workflow, history }
    }

    /// Of the task or step `name` in `template`: by flag, else annotation, else history.
    pub fn of(
        &mut self,
        path: &str,
        name: &str,
        template: &Value,
        scope: &Scope,
    ) -> Result<Option<usize>, FormatError> {
        let id = indexed_id(path);
        let keys = [&id, &without_indexes(&id), name];
        if let Some((key, &length)) = keys.iter().find_map(|&key| self.given.get_key_value(key)) {
            self.unused.remove(key.as_str());
            return Ok(Some(length));
        }
        let key = format!("{ANNOTATION}{name}");
        for holder in [template, self.workflow] {
            let stated = scope.fill(&text(&holder["metadata"]["annotations"][&key]))?;
            if !stated.is_empty() && is_known(&stated) {
                let problem = |_| format!("{key} is {stated:?}, but must be a number of items");
                let length = stated.trim().parse().map(Some).map_err(problem);
                return length
                    .map_err(|problem| FormatError::field(format!("task {id:?}"), problem));
            }
        }
        Ok(self.history.loop_length(&id))
    }

    pub fn warnings(&self) -> impl Iterator<Item = String> {
        let warning = |name| format!("--items names {name:?}, which is no loop of unknown length");
        self.unused.iter().map(warning)
    }
}
