//! `{{tags}}`, and the values that they have before the workflow runs.

use std::collections::HashMap;
use std::ops::Range;

use serde_json::Value;

use super::budget::Budget;
use super::expr;
use super::json::{children, text};
use crate::formats::FormatError;

/// Stands in for a tag that has no value yet. It is harmless wherever YAML allows a word.
pub const UNKNOWN: &str = "dagstow_unknown_until_run_time";

/// What filling a value counts on top of its text.
const FILL_BYTES: usize = 16;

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
    budget: &'a Budget,
}

impl<'a> Scope<'a> {
    pub fn new(budget: &'a Budget) -> Self {
        Self { values: HashMap::new(), outer: None, budget }
    }

    pub fn inner(&'a self) -> Self {
        Self { outer: Some(self), ..Self::new(self.budget) }
    }

    pub fn set(&mut self, tag: String, value: String) {
        self.values.insert(tag, value);
    }

    fn get(&self, tag: &str) -> Option<&str> {
        self.outer.and_then(|outer| outer.get(tag)).or_else(|| Some(self.values.get(tag)?))
    }

    /// In an expression, an item with keys is a map of them and not its text.
    fn variable(&self, name: &str) -> Option<String> {
        let (value, fuel) = (self.get(name)?, &self.budget.fuel);
        // Even a value that turns out unknown has to be searched.
        fuel.set(fuel.get().checked_sub(value.len())?);
        let is_map = name == "item" && value.starts_with('{');
        (is_known(value) && !is_map).then(|| value.to_owned())
    }

    /// Whether a `when` is false for sure. Any other task is planned as if it ran.
    pub fn rules_out(&self, when: &Value) -> Result<bool, FormatError> {
        let when = self.fill(&text(when))?;
        Ok(expr::condition(&when, is_known, &self.budget.fuel) == Some(false))
    }

    /// Expressions and tags without a value become [`UNKNOWN`].
    pub fn fill(&self, text: &str) -> Result<String, FormatError> {
        self.spend(FILL_BYTES + text.len())?;
        let (mut filled, mut done) = (String::new(), 0);
        for (place, tag) in tags(text) {
            let computed = tag.strip_prefix('=').and_then(|source| {
                expr::evaluate(source, &|name| self.variable(name), &self.budget.fuel)
            });
            let value = computed.as_deref().or_else(|| self.get(tag)).unwrap_or(UNKNOWN);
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
            _ => self.spend(FILL_BYTES)?,
        }
        children(value).try_for_each(|child| self.fill_all(child))
    }

    /// Counts text that is copied against the limit.
    pub fn spend(&self, bytes: usize) -> Result<(), FormatError> {
        self.budget.spend(bytes)
    }
}
