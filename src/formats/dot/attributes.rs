//! The attributes of a graph, a vertex or an edge.

use std::borrow::Cow;

use super::lex::unescape;
use crate::formats::FormatError;
use crate::formats::budget::{Budget, Cost};
use crate::formats::text::same_word;
use crate::formats::units::UnitError;

/// On one graph, vertex or edge. Graphviz knows fewer for each.
const MOST: usize = 128;
/// What each attribute counts on top of its text.
const ENTRY_BYTES: usize = 24;

/// Keys and values as the file has them.
#[derive(Debug, Default)]
pub struct Attributes<'a>(Vec<(&'a str, &'a str)>);

impl<'a> Attributes<'a> {
    pub fn set(&mut self, key: &'a str, value: &'a str) -> Result<(), FormatError> {
        match self.0.iter().position(|(known, _)| known.eq_ignore_ascii_case(key)) {
            Some(at) => self.0[at].1 = value,
            None if self.0.len() == MOST => {
                return Err(FormatError::TooLarge { what: "a list", limit: "128 attributes" });
            }
            None => self.0.push((key, value)),
        }
        Ok(())
    }

    /// Sets all of `other`. The text counts as copied, as it will be once it is a task's.
    pub fn merge(&mut self, other: &Self, budget: &Budget) -> Result<(), FormatError> {
        let bytes = other.0.iter().map(|(key, value)| ENTRY_BYTES + key.len() + value.len());
        budget.spend(Cost::TextBytes, bytes.sum())?;
        self.0.reserve_exact(other.0.len());
        other.0.iter().try_for_each(|(key, value)| self.set(key, value))
    }

    pub fn copy(&self, budget: &Budget) -> Result<Self, FormatError> {
        let mut copy = Self::default();
        copy.merge(self, budget).map(|()| copy)
    }

    /// The value with its escapes. Case and separators of the key do not matter.
    pub fn raw(&self, lowercase: &str) -> Option<&'a str> {
        self.0.iter().find(|(key, _)| same_word(key, lowercase)).map(|&(_, value)| value)
    }

    pub fn get(&self, lowercase: &str) -> Option<Cow<'a, str>> {
        self.raw(lowercase).map(unescape)
    }

    pub fn iter(&self) -> impl Iterator<Item = (&'a str, &'a str)> {
        self.0.iter().copied()
    }

    /// The first of `keys` that is set.
    pub fn parse<T>(
        &self,
        keys: &[&str],
        parse: fn(&str) -> Result<T, UnitError>,
    ) -> Result<Option<T>, String> {
        let given = keys.iter().find_map(|key| Some((key, self.get(key)?)));
        given.map(|(key, text)| parse(&text).map_err(|error| format!("{key} {error}"))).transpose()
    }
}
