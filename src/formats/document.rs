//! JSON and YAML, read alike.

use std::collections::BTreeMap;

use serde::Deserialize;
use serde::de::{DeserializeOwned, IgnoredAny};
use serde_json::Value;

use super::FormatError;
use super::budget::{Budget, Cost};
use super::outline::{Outline, Size};
use super::text::same_word;

/// YAML is slow to parse.
const YAML_BYTES: usize = 64 << 20;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Syntax {
    Json,
    Yaml,
}

impl Syntax {
    pub fn of(text: &str) -> Self {
        if text.trim_start().starts_with('{') { Self::Json } else { Self::Yaml }
    }
}

/// Well-formed JSON, or one or more YAML documents.
pub struct Documents<'a> {
    text: &'a str,
    syntax: Syntax,
    /// The top-level keys of all documents.
    keys: Vec<String>,
    size: Size,
}

impl<'a> Documents<'a> {
    /// Refuses text that holds more than the [`Budget`] for its length allows.
    pub fn scan(text: &'a str) -> Result<Self, FormatError> {
        if Syntax::of(text) == Syntax::Yaml {
            return Self::scan_yaml(text);
        }
        let size = checked(Size::of_json(text), text)?;
        match serde_json::from_str::<BTreeMap<String, IgnoredAny>>(text) {
            Ok(map) => {
                Ok(Self { text, syntax: Syntax::Json, keys: map.into_keys().collect(), size })
            }
            Err(error) if error.is_eof() => Err(FormatError::syntax("JSON", error)),
            // YAML may start with a brace too, and allows trailing commas and a bare NaN.
            Err(error) => Self::scan_yaml(text).map_err(|_| FormatError::syntax("JSON", error)),
        }
    }

    fn scan_yaml(text: &'a str) -> Result<Self, FormatError> {
        if text.len() > YAML_BYTES {
            return Err(FormatError::TooLarge { what: "YAML, unlike JSON,", limit: "64 MiB" });
        }
        let (mut keys, mut size) = (Vec::new(), Size::default());
        for outline in all_yaml::<Outline>(text)? {
            keys.extend(outline.keys);
            size.add(outline.size);
        }
        Ok(Self { text, syntax: Syntax::Yaml, keys, size: checked(size, text)? })
    }

    pub fn has_key(&self, lowercase: &str) -> bool {
        self.keys.iter().any(|key| same_word(key, lowercase))
    }

    pub fn size(&self) -> Size {
        self.size
    }

    /// Reads the only document straight from the text, so that errors have a line.
    pub fn parse<T: Deserialize<'a>>(&self) -> Result<T, FormatError> {
        match self.syntax {
            Syntax::Json => {
                serde_json::from_str(self.text).map_err(|error| FormatError::syntax("JSON", error))
            }
            Syntax::Yaml => serde_saphyr::from_str_with_options(self.text, yaml_options())
                .map_err(|error| FormatError::syntax("YAML", error)),
        }
    }

    /// Refuses documents that are too large to hold as trees.
    pub fn check_tree(&self) -> Result<(), FormatError> {
        Budget::for_input(self.text.len()).spend(Cost::TreeBytes, self.size.tree_bytes())
    }

    /// Every document as a tree.
    pub fn values(self) -> Result<Vec<Value>, FormatError> {
        self.check_tree()?;
        let mut values = match self.syntax {
            Syntax::Json => vec![self.parse()?],
            Syntax::Yaml => all_yaml::<Value>(self.text)?,
        };
        values.retain(|document| !document.is_null());
        Ok(values)
    }
}

fn checked(size: Size, text: &str) -> Result<Size, FormatError> {
    let budget = Budget::for_input(text.len());
    budget.spend(Cost::Collections, size.collections)?;
    budget.spend(Cost::Values, size.values)?;
    budget.spend(Cost::TextBytes, size.text_bytes)?;
    Ok(size)
}

fn all_yaml<T: DeserializeOwned>(text: &str) -> Result<Vec<T>, FormatError> {
    serde_saphyr::from_multiple_with_options(text, yaml_options())
        .map_err(|error| FormatError::syntax("YAML", error))
}

fn yaml_options() -> serde_saphyr::Options {
    serde_saphyr::options! {
        budget: serde_saphyr::budget! {
            max_events: 20_000_000,
            max_nodes: 10_000_000,
            max_documents: 100_000,
            max_aliases: 1_000_000,
            max_merge_keys: 1_000_000,
            enforce_alias_anchor_ratio: false,
        },
        // Otherwise the names `y` and `no` would turn into booleans.
        strict_booleans: true,
        non_finite_float_policy: serde_saphyr::NonFiniteFloatPolicy::AsString,
        with_snippet: false,
    }
}
