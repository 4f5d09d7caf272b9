//! YAML as Argo reads it, which is Go's dialect of YAML 1.1: `no` is false and `010` is eight.

use std::collections::HashMap;

use serde::de::IgnoredAny;
use serde_json::{Map, Value};
use serde_saphyr::granit_parser::{Event, Parser, ScalarStyle};

use super::budget::{VALUE_BYTES, weight_of_json};
use super::json::{list, text};
use crate::formats::FormatError;
use crate::formats::document::Documents;

/// What the trees of one file may take in memory: about 2.5 million values and keys.
pub const TREE_BYTES: usize = 256 << 20;
const TOO_LARGE: FormatError =
    FormatError::TooLarge { what: "a manifest", limit: "256 MiB once it is parsed" };
const DEPTH: usize = 128;

/// Every document of JSON or YAML text.
pub fn parse(source: &str) -> Result<Vec<Value>, FormatError> {
    parse_within(source, TREE_BYTES)?.ok_or(TOO_LARGE)
}

/// `None` if the documents, with their aliases expanded, would take more than `bytes`.
pub fn parse_within(source: &str, bytes: usize) -> Result<Option<Vec<Value>>, FormatError> {
    if serde_json::from_str::<IgnoredAny>(source).is_ok() {
        if weight_of_json(source.as_bytes()) > bytes {
            return Ok(None);
        }
        let document = serde_json::from_str(source);
        return Ok(Some(vec![document.map_err(|error| FormatError::syntax("JSON", error))?]));
    }
    if !fits(source, bytes) {
        return Ok(None);
    }
    // This bounds the depth, and refuses repeated keys.
    Documents::scan(source)?;
    let mut tree = Tree::default();
    for event in Parser::new_from_str(source) {
        tree.take(event.map_err(|error| FormatError::syntax("YAML", error))?.0);
    }
    tree.values.retain(|document| !document.is_null());
    Ok(Some(tree.values))
}

/// Weighs YAML without building it. Mistakes are left to those who do.
fn fits(source: &str, bytes: usize) -> bool {
    let (mut total, mut open, mut anchors) = (0, Vec::new(), HashMap::new());
    // What is anchored is kept twice.
    let mut copies = 0;
    for (event, _) in Parser::new_from_str(source).map_while(Result::ok) {
        let (mut start, mut anchor) = (total, event.anchor_id());
        match &event {
            Event::SequenceStart { .. } | Event::MappingStart { .. } => {
                open.push((start, anchor.take()));
                total += VALUE_BYTES;
            }
            Event::SequenceEnd { .. } | Event::MappingEnd { .. } => {
                (start, anchor) = open.pop().unwrap_or_default();
            }
            Event::Alias { anchor_id, .. } => {
                anchor = None;
                total += anchors.get(anchor_id).unwrap_or(&0);
            }
            Event::Scalar { value, .. } => total += VALUE_BYTES + value.len(),
            _ => {}
        }
        if let Some(anchor) = anchor {
            anchors.insert(anchor, total - start);
            copies += total - start;
        }
        if total + copies > bytes || open.len() > DEPTH {
            return open.len() > DEPTH;
        }
    }
    true
}

/// Quotes every string that either version of YAML would take for something else.
pub fn emit(documents: &[Value]) -> Result<String, FormatError> {
    let options = serde_saphyr::ser_options! { folded_wrap_chars: usize::MAX };
    let emitted = serde_saphyr::to_string_multiple_with_options(documents, options);
    emitted.map_err(|error| FormatError::syntax("YAML", error))
}

#[derive(Default)]
struct Tree {
    /// The finished documents, then the children of every open collection.
    values: Vec<Value>,
    /// The anchor of each open collection, and where its children start.
    open: Vec<(Option<usize>, usize)>,
    anchors: HashMap<usize, Value>,
}

impl Tree {
    fn take(&mut self, event: Event) {
        let (anchor, value) = match &event {
            Event::SequenceStart { .. } | Event::MappingStart { .. } => {
                return self.open.push((event.anchor_id(), self.values.len()));
            }
            Event::SequenceEnd { .. } | Event::MappingEnd { .. } => {
                let Some((anchor, start)) = self.open.pop() else { return };
                let children = self.values.split_off(start);
                let is_list = matches!(event, Event::SequenceEnd { .. });
                (anchor, if is_list { children.into() } else { mapping(children) })
            }
            Event::Alias { anchor_id, .. } => {
                (None, self.anchors.get(anchor_id).cloned().unwrap_or_default())
            }
            Event::Scalar { value, style, tag, .. } => {
                let is_text = match tag.as_ref().and_then(|tag| tag.core_suffix()) {
                    Some(tag) => tag == "str",
                    None => !matches!(style, ScalarStyle::Plain { .. }),
                };
                (event.anchor_id(), if is_text { value.as_ref().into() } else { resolve(value) })
            }
            _ => return,
        };
        if let Some(anchor) = anchor {
            self.anchors.insert(anchor, value.clone());
        }
        self.values.push(value);
    }
}

/// In Go, `<<` also overrides the keys before it.
fn mapping(keys_and_values: Vec<Value>) -> Value {
    let (mut fields, mut children) = (Map::new(), keys_and_values.into_iter());
    while let Some((key, value)) = children.next().zip(children.next()) {
        if key == "<<" && (value.is_object() || value.is_array()) {
            let sources = list(&value).iter().rev().chain([&value]);
            fields.extend(sources.filter_map(Value::as_object).flat_map(Map::clone));
        } else {
            fields.insert(text(&key).into_owned(), value);
        }
    }
    fields.into()
}

fn resolve(plain: &str) -> Value {
    match plain {
        "" | "~" | "null" | "Null" | "NULL" => Value::Null,
        "y" | "Y" | "yes" | "Yes" | "YES" | "on" | "On" | "ON" | "true" | "True" | "TRUE" => {
            true.into()
        }
        "n" | "N" | "no" | "No" | "NO" | "off" | "Off" | "OFF" | "false" | "False" | "FALSE" => {
            false.into()
        }
        _ => number(plain).unwrap_or_else(|| plain.into()),
    }
}

fn number(plain: &str) -> Option<Value> {
    if !plain.starts_with(|c: char| c.is_ascii_digit() || "+-.".contains(c))
        || plain.starts_with("._")
    {
        return None;
    }
    let digits = plain.replace('_', "").to_ascii_lowercase();
    integer(&digits).or_else(|| {
        let real = digits.parse::<f64>().ok().filter(|real| real.is_finite())?;
        // Go hands YAML on as JSON, where it writes 2.0 as 2.
        Some(if real.fract() == 0.0 && real.abs() < 1e18 {
            (real as i64).into()
        } else {
            real.into()
        })
    })
}

fn integer(signed: &str) -> Option<Value> {
    let unsigned = signed.strip_prefix(['+', '-']).unwrap_or(signed);
    let prefixed = |(prefix, radix)| Some((unsigned.strip_prefix(prefix)?, radix));
    let prefixes = [("0x", 16), ("0o", 8), ("0b", 2), ("0", 8), ("", 10)];
    let (digits, radix) = prefixes.into_iter().find_map(prefixed)?;
    let size = u64::from_str_radix(digits, radix).ok().filter(|_| !digits.starts_with('+'))?;
    if signed.starts_with('-') {
        0_i64.checked_sub_unsigned(size).map(Into::into)
    } else {
        Some(size.into())
    }
}
