//! Warnings that name the tasks that they are about.

use std::collections::BTreeMap;

use super::names::task_id;
use crate::formats::output::text::some_of;

/// How many names a warning lists.
const NAMES: usize = 20;
const LEFT: &str = "left to the cluster";
const LIVE_MODE: &str = "a plan made in advance does not count what is left to the cluster; \
                         live mode (dagstow serve --kubernetes) counts each pod as it appears";

/// Names by what is said of them.
#[derive(Default)]
pub struct Notes(BTreeMap<String, Vec<String>>);

impl Notes {
    /// `path` is Argo's node name without the workflow's.
    pub fn add(&mut self, heading: &str, path: &str) {
        let names = self.0.entry(heading.to_owned()).or_default();
        // Past those that are shown, only the count matters.
        let is_shown = names.len() < NAMES;
        names.push(if is_shown { format!("{:?}", task_id(path)) } else { String::new() });
    }

    /// Notes a call that is not planned. `reason` completes "because".
    pub fn leave(&mut self, reason: &str, path: &str) {
        self.add(&format!("{LEFT}, because {reason}"), path);
    }

    pub fn warnings(&self) -> impl Iterator<Item = String> {
        let is_any_left = self.0.keys().any(|heading| heading.starts_with(LEFT));
        let lines = self.0.iter().map(|(heading, names)| {
            format!("{heading}: {}", some_of(names.iter().map(String::as_str), NAMES, ", "))
        });
        lines.chain(is_any_left.then(|| LIVE_MODE.to_owned()))
    }
}
