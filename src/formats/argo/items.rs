//! The items of a loop, as far as they are known before the workflow runs.

use serde_json::Value;

use super::budget::{weight, weight_of_json};
use super::json::{checked_list, is_set, text};
use super::names::{LABELLED_BYTES, users_label};
use super::scope::{Scope, UNKNOWN, is_all_known, is_known};
use crate::formats::FormatError;

/// The fields that make a task or step a loop.
pub const SOURCES: [&str; 3] = ["withItems", "withParam", "withSequence"];
/// Bounds both the length of a loop and all calls of templates together.
pub const CALLS: usize = 200_000;
pub const TOO_MANY_CALLS: FormatError =
    FormatError::TooLarge { what: "a workflow", limit: "200,000 tasks, steps and loop items" };
const FORMAT_BYTES: usize = 256;

/// Those of `withItems` keep their tags. `None` if only the run will tell how many there are.
pub fn of(member: &Value, scope: &Scope, owner: &str) -> Result<Option<Vec<Value>>, FormatError> {
    let blame = |problem: String| FormatError::field(owner, problem);
    if is_set(&member["withItems"]) {
        scope.spend(weight(&member["withItems"]))?;
        return Ok(Some(checked_list(&member["withItems"], "withItems").map_err(blame)?.to_vec()));
    }
    if is_set(&member["withParam"]) {
        let json = scope.fill(&text(&member["withParam"]))?;
        scope.spend(weight_of_json(json.as_bytes()))?;
        // Argo forgives a malformed list where `when` turns out false.
        return match serde_json::from_str(&json) {
            _ if !is_known(&json) => Ok(None),
            Err(_) if is_set(&member["when"]) => Ok(None),
            items => items.map_err(|error| blame(format!("withParam is no JSON list: {error}"))),
        };
    }
    let mut sequence = member["withSequence"].clone();
    scope.fill_all(&mut sequence)?;
    if !is_all_known(&sequence) {
        return Ok(None);
    }
    let (first, last) = bounds(&sequence).map_err(blame)?;
    let Some(last) = last else { return Ok(Some(Vec::new())) };
    if first.abs_diff(last) >= CALLS as u128 {
        return Err(TOO_MANY_CALLS);
    }
    scope.spend(first.abs_diff(last) as usize * weight(&sequence["format"]))?;
    let format = text(&sequence["format"]);
    let item = |step| print(&format, first + step * (last - first).signum()).map(Value::from);
    Ok((0..=(last - first).abs()).map(item).collect())
}

/// The first number, and the last unless there is none.
fn bounds(sequence: &Value) -> Result<(i128, Option<i128>), String> {
    let number = |key: &str| match text(&sequence[key]) {
        word if word.is_empty() => Ok(None),
        word => match word.parse::<i64>() {
            Ok(number) => Ok(Some(i128::from(number))),
            Err(_) => Err(format!("withSequence.{key} is {word:?}, but must be an integer")),
        },
    };
    let first = number("start")?.unwrap_or(0);
    match (number("end")?, number("count")?) {
        (Some(last), _) => Ok((first, Some(last))),
        (None, Some(count)) => Ok((first, (count != 0).then_some(first + count - 1))),
        (None, None) => Err("withSequence needs a count or an end".to_owned()),
    }
}

/// Go's `Sprintf` for one integer with a width. `None` for its rarer forms.
fn print(format: &str, number: i128) -> Option<String> {
    if format.is_empty() {
        return Some(number.to_string());
    }
    let (before, rest) = format.split_once('%').filter(|_| format.len() <= FORMAT_BYTES)?;
    let (padding, rest) = rest.split_at(rest.bytes().take_while(u8::is_ascii_digit).count());
    let (verb, after) = rest.split_at_checked(1).filter(|(_, after)| !after.contains('%'))?;
    let width = usize::from(if padding.is_empty() { 0 } else { padding.parse::<u8>().ok()? });
    let (sign, size) = (if number < 0 { "-" } else { "" }, number.unsigned_abs());
    let digits = match verb {
        "d" | "v" => size.to_string(),
        "x" => format!("{size:x}"),
        "X" => format!("{size:X}"),
        "o" => format!("{size:o}"),
        "b" => format!("{size:b}"),
        _ => return None,
    };
    let missing = width.saturating_sub(sign.len() + digits.len());
    Some(match padding.starts_with('0') {
        true => format!("{before}{sign}{}{digits}{after}", "0".repeat(missing)),
        false => format!("{before}{}{sign}{digits}{after}", " ".repeat(missing)),
    })
}

/// Gives `{{item}}` and `{{item.key}}` their values, and returns the item's text in node names.
pub fn bind(mut item: Value, scope: &mut Scope) -> Result<String, FormatError> {
    scope.fill_all(&mut item)?;
    item.sort_all_objects();
    let mut label = text(&item).into_owned();
    scope.set("item".to_owned(), label.clone());
    if let Value::Object(fields) = &item {
        let shown =
            |value: &Value| if value.is_null() { "null".into() } else { text(value).into_owned() };
        let mut pairs = Vec::new();
        for (key, value) in fields {
            pairs.push(format!("{key}:{}", shown(value)));
            scope.set(format!("item.{key}"), shown(value));
        }
        pairs.sort();
        label = pairs.join(",");
    }
    let label = users_label(&label).replace(['(', ')'], "");
    Ok(if item.is_null() || label.len() > LABELLED_BYTES { UNKNOWN.to_owned() } else { label })
}
