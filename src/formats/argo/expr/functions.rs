//! The functions of expr-lang, Argo and Sprig that workflows compute sizes and lists with.

use std::cmp::Ordering;

use serde_json::Value::{self, Array, Bool, Object, String as Text};

use super::operators::{arithmetic, compare};
use super::values::{Fuel, real, to_integer, to_json, to_real, to_text};
use crate::formats::argo::budget::{VALUE_BYTES, weight_of_json};

pub fn call(name: &str, arguments: &[Value], fuel: &Fuel) -> Option<Value> {
    match name.strip_prefix("sprig.") {
        Some(name) => sprig(name, arguments, fuel),
        None => builtin(name, arguments, fuel),
    }
}

fn builtin(name: &str, arguments: &[Value], fuel: &Fuel) -> Option<Value> {
    Some(match (name, arguments) {
        ("asInt" | "int", [value]) => to_integer(value)?.into(),
        ("asFloat" | "float", [value]) => real(to_real(value)?)?,
        ("string", [value]) => to_text(value)?.into(),
        ("toJson" | "toJSON", [value]) => to_json(value.clone()).into(),
        ("fromJSON", [Text(json)]) => from_json(json, fuel)?,
        ("jsonpath", [Text(json), Text(path)]) => follow(from_json(json, fuel)?, path)?,
        ("len", [Text(text)]) => text.chars().count().into(),
        ("len", [Array(items)]) => items.len().into(),
        ("len", [Object(fields)]) => fields.len().into(),
        ("first", [Array(items)]) => items.first()?.clone(),
        ("last", [Array(items)]) => items.last()?.clone(),
        ("ceil", [value]) => real(value.as_f64()?.ceil())?,
        ("floor", [value]) => real(value.as_f64()?.floor())?,
        ("round", [value]) => real(value.as_f64()?.round())?,
        ("abs", [value]) if value.as_f64()? < 0.0 => arithmetic("-", &0.into(), value)?,
        ("abs", [value]) => value.clone(),
        ("min" | "max", [Array(items)]) => extreme(name, items)?,
        ("min" | "max", _) => extreme(name, arguments)?,
        ("trim", [Text(text)]) => text.trim().into(),
        ("upper", [Text(text)]) => text.to_uppercase().into(),
        ("lower", [Text(text)]) => text.to_lowercase().into(),
        ("hasPrefix", [Text(text), Text(part)]) => text.starts_with(part).into(),
        ("hasSuffix", [Text(text), Text(part)]) => text.ends_with(part).into(),
        ("trimPrefix", [Text(text), Text(part)]) => text.strip_prefix(part).unwrap_or(text).into(),
        ("trimSuffix", [Text(text), Text(part)]) => text.strip_suffix(part).unwrap_or(text).into(),
        ("split", [Text(text), Text(separator)]) if !separator.is_empty() => {
            fuel.spend(text.matches(separator).count() * VALUE_BYTES)?;
            text.split(separator).collect()
        }
        ("join", [Array(items), Text(separator)]) => {
            fuel.spend(items.len().checked_mul(separator.len())?)?;
            items.iter().map(to_text).collect::<Option<Vec<_>>>()?.join(separator).into()
        }
        ("replace", [Text(text), Text(old), Text(new)]) => {
            fuel.spend(text.matches(old).count().checked_mul(new.len())?)?;
            text.replace(old, new).into()
        }
        _ => return None,
    })
}

/// Sprig takes the subject last, and numbers as text too.
fn sprig(name: &str, arguments: &[Value], fuel: &Fuel) -> Option<Value> {
    let renamed = match name {
        "int" | "int64" | "atoi" => "int",
        "float64" => "float",
        "toString" => "string",
        "fromJson" | "mustFromJson" => "fromJSON",
        "toJson" | "mustToJson" | "toRawJson" => "toJson",
        "splitList" => "split",
        "join" | "replace" | "trim" | "upper" | "lower" | "first" | "last" => name,
        "hasPrefix" | "hasSuffix" | "trimPrefix" | "trimSuffix" => name,
        _ => return sprig_only(name, arguments, fuel),
    };
    let (subject, others) = arguments.split_last()?;
    builtin(renamed, &[std::slice::from_ref(subject), others].concat(), fuel)
}

fn sprig_only(name: &str, arguments: &[Value], fuel: &Fuel) -> Option<Value> {
    let fold = |step: fn(i64, i64) -> Option<i64>| {
        let mut integers = arguments.iter().map(to_integer);
        let first = integers.next()??;
        integers.try_fold(first, |result, next| step(result, next?)).map(Value::from)
    };
    match (name, arguments) {
        ("add", _) => fold(i64::checked_add),
        ("sub", _) => fold(i64::checked_sub),
        ("mul", _) => fold(i64::checked_mul),
        ("div", _) => fold(i64::checked_div),
        ("mod", _) => fold(i64::checked_rem),
        ("min", _) => fold(|a, b| Some(a.min(b))),
        ("max", _) => fold(|a, b| Some(a.max(b))),
        ("add1", [value]) => to_integer(value)?.checked_add(1).map(Into::into),
        ("ceil" | "floor", [value]) => builtin(name, &[real(to_real(value)?)?], fuel),
        ("list", _) => Some(arguments.into()),
        ("until", [end]) => fuel.sequence(0, end.as_i64()?, end.as_i64()?.signum()),
        ("untilStep", [start, end, step]) => {
            fuel.sequence(start.as_i64()?, end.as_i64()?, step.as_i64()?)
        }
        ("contains", [Text(part), Text(text)]) => Some(text.contains(part).into()),
        ("ternary", [yes, no, Bool(holds)]) => Some(if *holds { yes } else { no }.clone()),
        ("empty", [Text(text)]) => Some(text.is_empty().into()),
        ("default", [default, Text(text)]) if text.is_empty() => Some(default.clone()),
        ("default", [_, text @ Text(_)]) => Some(text.clone()),
        _ => None,
    }
}

fn extreme(name: &str, numbers: &[Value]) -> Option<Value> {
    let better = if name == "min" { Ordering::Less } else { Ordering::Greater };
    let first = numbers.first().filter(|first| first.is_number())?;
    let pick = |best, next| Some(if compare(next, best)? == better { next } else { best });
    numbers.iter().try_fold(first, pick).cloned()
}

fn from_json(json: &str, fuel: &Fuel) -> Option<Value> {
    fuel.spend(weight_of_json(json.as_bytes()))?;
    serde_json::from_str(json).ok()
}

/// A JSONPath of plain keys and indexes, such as `$.sizes[0].memory`.
fn follow(root: Value, path: &str) -> Option<Value> {
    let steps = path.strip_prefix('$').filter(|steps| !steps.contains(".."))?;
    steps.split(['.', '[']).skip(1).try_fold(root, |mut value, step| {
        let part = match step.strip_suffix(']') {
            Some(key) if key.starts_with('\'') => value.get_mut(key.trim_matches('\'')),
            Some(index) => value.get_mut(index.parse::<usize>().ok()?),
            None => value.get_mut(step),
        };
        part.map(Value::take)
    })
}
