//! `{{tags}}`, and the values that they have before the workflow runs.

use std::cell::Cell;
use std::collections::HashMap;
use std::ops::Range;

use serde_json::Value;

use super::json::children;
use crate::formats::FormatError;

/// Stands in for a tag that has no value yet. It is harmless wherever YAML allows a word.
pub const UNKNOWN: &str = "dagstow_unknown_until_run_time";

/// Bounds the time and memory that parameters can take by doubling from call to call.
pub const TEXT_BYTES: usize = 256 << 20;
pub const TOO_MUCH_TEXT: FormatError =
    FormatError::TooLarge { what: "expanded text", limit: "256 MiB" };
/// What each value counts on top of its text.
const VALUE_BYTES: usize = 16;

pub fn is_known(text: &str) -> bool {
    !text.contains(UNKNOWN)
}

pub fn is_all_known(value: &Value) -> bool {
    match value {
        Value::String(text) => is_known(text),
        Value::Array(items) => items.iter().all(is_all_known),
        Value::Object(fields) => {
            fields.iter().all(|(key, value)| is_known(key) && is_all_known(value))
        }
        _ => true,
    }
}

/// Where each tag is, and what it says between its braces.
pub fn tags(text: &str) -> impl Iterator<Item = (Range<usize>, &str)> {
    let mut end = 0;
    std::iter::from_fn(move || {
        let start = end + text[end..].find("{{")?;
        end = start + text[start..].find("}}")? + 2;
        Some((start..end, text[start + 2..end - 2].trim()))
    })
}

pub struct Scope<'a> {
    values: HashMap<String, String>,
    /// It wins, since Argo fills a template's tags before those of a template inside it.
    outer: Option<&'a Scope<'a>>,
    /// The bytes that all scopes have filled so far.
    filled: &'a Cell<usize>,
}

impl<'a> Scope<'a> {
    pub fn new(filled: &'a Cell<usize>) -> Self {
        Self { values: HashMap::new(), outer: None, filled }
    }

    pub fn inner(&'a self) -> Self {
        Self { outer: Some(self), ..Self::new(self.filled) }
    }

    pub fn set(&mut self, tag: String, value: String) {
        self.values.insert(tag, value);
    }

    fn get(&self, tag: &str) -> Option<&str> {
        self.outer.and_then(|outer| outer.get(tag)).or_else(|| Some(self.values.get(tag)?))
    }

    /// Expressions and tags without a value become [`UNKNOWN`].
    pub fn fill(&self, text: &str) -> Result<String, FormatError> {
        self.spend(VALUE_BYTES + text.len())?;
        let (mut filled, mut done) = (String::new(), 0);
        for (place, tag) in tags(text) {
            let value = self.get(tag).unwrap_or(UNKNOWN);
            self.spend(value.len())?;
            filled.extend([&text[done..place.start], value]);
            done = place.end;
        }
        Ok(filled + &text[done..])
    }

    /// Fills every string and key.
    pub fn fill_all(&self, value: &mut Value) -> Result<(), FormatError> {
        match value {
            Value::String(text) => *text = self.fill(text)?,
            Value::Object(fields) => {
                let fill_key = |(key, value): (String, _)| Ok((self.fill(&key)?, value));
                let filled = std::mem::take(fields).into_iter().map(fill_key);
                *fields = filled.collect::<Result<_, FormatError>>()?;
            }
            _ => self.spend(VALUE_BYTES)?,
        }
        children(value).try_for_each(|child| self.fill_all(child))
    }

    /// Counts text that is copied against the limit.
    pub fn spend(&self, bytes: usize) -> Result<(), FormatError> {
        self.filled.set(self.filled.get() + bytes);
        if self.filled.get() > TEXT_BYTES { Err(TOO_MUCH_TEXT) } else { Ok(()) }
    }
}
