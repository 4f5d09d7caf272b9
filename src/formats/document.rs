//! JSON and YAML, read alike.

use std::collections::BTreeMap;

use serde::Deserialize;
use serde::de::IgnoredAny;
use serde_json::Value;

use super::FormatError;
use super::text::same_word;

/// YAML takes some thirty times its size in memory, and is slow to parse.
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
    /// The top-level keys of all documents.
    keys: Vec<String>,
    /// Empty for JSON, which can be too large to hold as a tree.
    yaml: Vec<Value>,
}

impl<'a> Documents<'a> {
    pub fn scan(text: &'a str) -> Result<Self, FormatError> {
        if Syntax::of(text) == Syntax::Yaml {
            return Self::scan_yaml(text);
        }
        match serde_json::from_str::<BTreeMap<String, IgnoredAny>>(text) {
            Ok(map) => Ok(Self { text, keys: map.into_keys().collect(), yaml: Vec::new() }),
            Err(error) if error.is_eof() => Err(FormatError::syntax("JSON", error)),
            // YAML may start with a brace too, and allows trailing commas and a bare NaN.
            Err(error) => Self::scan_yaml(text).map_err(|_| FormatError::syntax("JSON", error)),
        }
    }

    fn scan_yaml(text: &'a str) -> Result<Self, FormatError> {
        if text.len() > YAML_BYTES {
            return Err(FormatError::TooLarge { what: "YAML, unlike JSON,", limit: "64 MiB" });
        }
        let mut yaml: Vec<Value> = serde_saphyr::from_multiple_with_options(text, yaml_options())
            .map_err(|error| FormatError::syntax("YAML", error))?;
        yaml.retain(|document| !document.is_null());
        let keys = yaml.iter().filter_map(Value::as_object).flat_map(|map| map.keys().cloned());
        Ok(Self { text, keys: keys.collect(), yaml })
    }

    pub fn has_key(&self, lowercase: &str) -> bool {
        self.keys.iter().any(|key| same_word(key, lowercase))
    }

    /// Reads the only document straight from the text, so that errors have a line.
    pub fn parse<T: Deserialize<'a>>(&self) -> Result<T, FormatError> {
        if self.yaml.is_empty() {
            serde_json::from_str(self.text).map_err(|error| FormatError::syntax("JSON", error))
        } else {
            serde_saphyr::from_str_with_options(self.text, yaml_options())
                .map_err(|error| FormatError::syntax("YAML", error))
        }
    }

    /// Every document as a tree.
    pub fn values(self) -> Result<Vec<Value>, FormatError> {
        if self.yaml.is_empty() { Ok(vec![self.parse()?]) } else { Ok(self.yaml) }
    }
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
