//! The operators that need the values of all their operands.

use std::cmp::Ordering;

use regex::bytes::RegexBuilder;
use serde_json::Value;

use super::values::{Fuel, real, whole};

/// A search takes time in proportion to the product of these two.
const PATTERN_BYTES: usize = 64 << 10;
const SEARCHED_BYTES: usize = 1 << 10;

pub fn unary(operator: &str, operand: &Value) -> Option<Value> {
    match operator {
        "!" | "not" => Some((!operand.as_bool()?).into()),
        _ => arithmetic(operator, &0.into(), operand),
    }
}

pub fn binary(operator: &str, left: &Value, right: &Value, fuel: &Fuel) -> Option<Value> {
    let texts = || left.as_str().zip(right.as_str());
    let holds = match operator {
        "==" => are_equal(left, right)?,
        "!=" => !are_equal(left, right)?,
        "<" => compare(left, right)?.is_lt(),
        "<=" => compare(left, right)?.is_le(),
        ">" => compare(left, right)?.is_gt(),
        ">=" => compare(left, right)?.is_ge(),
        "in" => match right {
            Value::Object(fields) => fields.contains_key(left.as_str()?),
            _ => {
                let mut items = right.as_array()?.iter();
                items.try_fold(false, |found, item| Some(found || are_equal(left, item)?))?
            }
        },
        "contains" => texts().map(|(text, part)| text.contains(part))?,
        "startsWith" => texts().map(|(text, part)| text.starts_with(part))?,
        "endsWith" => texts().map(|(text, part)| text.ends_with(part))?,
        "matches" | "=~" => matches(texts()?, fuel)?,
        "!~" => !matches(texts()?, fuel)?,
        ".." => return fuel.sequence(left.as_i64()?, right.as_i64()?.checked_add(1)?, 1),
        "+" if left.is_string() => return texts().map(|(a, b)| format!("{a}{b}").into()),
        _ => return arithmetic(operator, left, right),
    };
    Some(holds.into())
}

pub fn arithmetic(operator: &str, left: &Value, right: &Value) -> Option<Value> {
    let (a, b) = (left.as_f64()?, right.as_f64()?);
    match (operator, left.as_i64().zip(right.as_i64())) {
        ("+", Some((a, b))) => a.checked_add(b).map(Into::into),
        ("-", Some((a, b))) => a.checked_sub(b).map(Into::into),
        ("*", Some((a, b))) => a.checked_mul(b).map(Into::into),
        ("%", _) => whole(left)?.checked_rem(whole(right)?).map(Into::into),
        ("+", _) => real(a + b),
        ("-", _) => real(a - b),
        ("*", _) => real(a * b),
        ("/", _) => real(a / b),
        ("**" | "^", _) => real(a.powf(b)),
        _ => None,
    }
}

pub fn compare(left: &Value, right: &Value) -> Option<Ordering> {
    match (left, right, left.as_i64().zip(right.as_i64())) {
        (Value::String(a), Value::String(b), _) => Some(a.cmp(b)),
        (_, _, Some((a, b))) => Some(a.cmp(&b)),
        _ => left.as_f64()?.partial_cmp(&right.as_f64()?),
    }
}

/// Whether two collections are equal depends on their Go types, which are not kept here.
fn are_equal(left: &Value, right: &Value) -> Option<bool> {
    let is_collection = |value: &Value| value.is_array() || value.is_object();
    let is_equal = || compare(left, right).map_or(left == right, Ordering::is_eq);
    (!is_collection(left) || !is_collection(right)).then(is_equal)
}

/// On ASCII, Go's patterns mean what Rust's mean without Unicode.
fn matches((text, pattern): (&str, &str), fuel: &Fuel) -> Option<bool> {
    fuel.spend(PATTERN_BYTES)?;
    if ![text, pattern].iter().all(|part| part.is_ascii() && part.len() <= SEARCHED_BYTES) {
        return None;
    }
    let regex = RegexBuilder::new(pattern).unicode(false).size_limit(PATTERN_BYTES).build().ok()?;
    Some(regex.is_match(text.as_bytes()))
}
