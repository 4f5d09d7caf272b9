//! What reading one workflow may cost, since a few lines can expand to any size.

use std::cell::Cell;

use serde_json::Value;

use crate::formats::FormatError;

const BYTES: usize = 256 << 20;
const TOO_MUCH_TEXT: FormatError =
    FormatError::TooLarge { what: "expanded text", limit: "256 MiB" };
/// The bytes that all expressions together may handle, and then drop again.
const FUEL: usize = 1 << 30;
/// About what one value or key of a JSON tree takes in memory, on top of its text.
pub const VALUE_BYTES: usize = 96;

pub struct Budget {
    bytes: Cell<usize>,
    pub fuel: Cell<usize>,
}

impl Budget {
    pub fn new() -> Self {
        Self { bytes: Cell::new(BYTES), fuel: Cell::new(FUEL) }
    }

    /// Counts what is about to be copied or built.
    pub fn spend(&self, bytes: usize) -> Result<(), FormatError> {
        self.bytes.set(self.bytes.get().checked_sub(bytes).ok_or(TOO_MUCH_TEXT)?);
        Ok(())
    }
}

/// About how many bytes `value` takes in memory.
pub fn weight(value: &Value) -> usize {
    VALUE_BYTES
        + match value {
            Value::String(text) => text.len(),
            Value::Array(items) => items.iter().map(weight).sum(),
            Value::Object(fields) => {
                fields.iter().map(|(key, value)| VALUE_BYTES + key.len() + weight(value)).sum()
            }
            _ => 0,
        }
}

/// About the [`weight`] that `json` would have once it is parsed.
pub fn weight_of_json(json: &[u8]) -> usize {
    let (mut values, mut is_quoted, mut bytes) = (1, false, json.iter());
    while let Some(byte) = bytes.next() {
        match byte {
            b'\\' => drop(bytes.next()),
            b'"' => is_quoted = !is_quoted,
            b',' | b':' | b'[' | b'{' if !is_quoted => values += 1,
            _ => {}
        }
    }
    json.len() + values * VALUE_BYTES
}
