//! Values as Go converts and prints them, and the fuel that pays for making them.

use std::cell::Cell;

use serde_json::{Number, Value};

use crate::formats::argo::budget::VALUE_BYTES;
use crate::formats::argo::json::children;

/// The bytes that one expression may still handle.
pub struct Fuel(pub Cell<usize>);

impl Fuel {
    /// Once it has failed it always fails, so that no other branch is tried at length.
    pub fn spend(&self, bytes: usize) -> Option<()> {
        let left = self.0.get().checked_sub(bytes);
        self.0.set(left.unwrap_or(0));
        left.map(drop)
    }

    /// From `start` towards `end`, without `end`.
    pub fn sequence(&self, start: i64, end: i64, step: i64) -> Option<Value> {
        let distance = end.checked_sub(start)?.checked_mul(step.signum())?.max(0).unsigned_abs();
        let count = distance.div_ceil(step.unsigned_abs().max(1));
        self.spend(usize::try_from(count).ok()?.checked_mul(VALUE_BYTES)?)?;
        Some((0..count as i64).map(|index| start + index * step).collect())
    }
}

/// `None` unless it is finite.
pub fn real(number: f64) -> Option<Value> {
    Number::from_f64(number).map(Value::Number)
}

/// A number without a fraction, whichever its type.
pub fn whole(value: &Value) -> Option<i64> {
    let is_whole = |real: &f64| real.fract() == 0.0 && real.abs() < 9e18;
    value.as_i64().or_else(|| value.as_f64().filter(is_whole).map(|real| real as i64))
}

pub fn to_integer(value: &Value) -> Option<i64> {
    match value {
        Value::String(text) => text.parse().ok(),
        _ => value.as_i64().or_else(|| whole(&real(value.as_f64()?.trunc())?)),
    }
}

pub fn to_real(value: &Value) -> Option<f64> {
    value.as_f64().or_else(|| value.as_str()?.parse().ok())
}

/// Go's `%v`, for scalars.
pub fn to_text(value: &Value) -> Option<String> {
    (value.is_string() || value.is_number() || value.is_boolean()).then(|| render(value.clone()))
}

/// A string as it is, and anything else as JSON.
pub fn render(value: Value) -> String {
    if let Value::String(text) = value { text } else { to_json(value) }
}

/// Go sorts keys, and writes 2.0 as 2.
pub fn to_json(mut value: Value) -> String {
    fn shorten(value: &mut Value) {
        match whole(value) {
            Some(integer) => *value = integer.into(),
            None => children(value).for_each(shorten),
        }
    }
    shorten(&mut value);
    value.sort_all_objects();
    value.to_string()
}
