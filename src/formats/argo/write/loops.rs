//! Two ways to treat the items of a loop differently.
//!
//! Items can *carry* their nodes as further keys. To wait or be waited for, they must become
//! tasks of their own: the loop is *split* into pieces, each a loop over one item.

use serde_json::{Value, json};

use super::slots::slot_name;
use crate::formats::argo::depends::Operand;
use crate::formats::argo::items::SOURCES;
use crate::formats::argo::json::{for_each_string, is_set, remove};
use crate::formats::argo::names::{ITEM_KEY, PIECE};
use crate::formats::argo::scope::tags;
use crate::formats::argo::template::Member;

/// Whether further keys in the items would go unnoticed.
pub fn can_carry(member: &Member, items: &[Value]) -> bool {
    let (mut reads_whole, mut computes) = (false, false);
    for_each_string(&mut without_items(member.written.clone()), &mut |text| {
        for (_, tag) in tags(text) {
            reads_whole |= tag == "item";
            computes |= tag.contains("item") && (tag.starts_with('=') || tag.contains("{{"));
        }
    });
    // Argo leaves JSON's escapes in the value of a key.
    let is_escaped = |c: char| c.is_control() || "\"\\{\u{2028}\u{2029}".contains(c);
    let is_plain = |item: &Value| match item {
        Value::String(text) => !text.contains(is_escaped),
        _ => item.is_number() || item.is_boolean(),
    };
    !computes
        && (items.iter().all(is_plain) || (!reads_whole && items.iter().all(Value::is_object)))
}

/// The loop over items that each carry one row of `slots`.
pub fn carrying(task: Value, items: &[Value], slots: Vec<Vec<String>>) -> Value {
    let mut task = without_items(task);
    for_each_string(&mut task, &mut |text| {
        let places: Vec<_> =
            tags(text).filter(|(_, tag)| *tag == "item").map(|(place, _)| place).collect();
        places.into_iter().rev().for_each(|place| text.replace_range(place, &key_tag(ITEM_KEY)));
    });
    let carry = |(item, values): (&Value, Vec<String>)| {
        let mut item = if item.is_object() { item.clone() } else { json!({ITEM_KEY: item}) };
        for (slot, value) in values.into_iter().enumerate() {
            item[slot_name(slot)] = value.into();
        }
        item
    };
    task["withItems"] = items.iter().zip(slots).map(carry).collect();
    task
}

pub fn key_tag(key: &str) -> String {
    format!("{{{{item.{key}}}}}")
}

/// Whether nothing relies on the loop being one task. `context` is the JSON of all that could.
pub fn can_split(member: &Member, context: &str) -> bool {
    let name = &member.name;
    let has_hooks = is_set(&member.written["hooks"]) || is_set(&member.written["onExit"]);
    let uses = [
        format!("tasks.{name}."),
        format!("steps.{name}."),
        format!("['{name}']"),
        format!("[\\\"{name}\\\"]"),
        format!("{name}{PIECE}"),
    ];
    // The index has up to six digits, and a name up to 128 characters.
    let is_short = name.len() + PIECE.len() + 6 <= 128;
    is_short && !has_hooks && !uses.iter().any(|text| context.contains(text))
}

pub fn piece(member: &Member, index: usize, item: &Value) -> Value {
    let mut task = without_items(member.written.clone());
    task["name"] = format!("{}{PIECE}{index}", member.name).into();
    task["withItems"] = json!([item]);
    task
}

fn without_items(mut task: Value) -> Value {
    for source in SOURCES {
        remove(&mut task, source);
    }
    task
}

/// What `operand` said of the loop, said of its pieces.
pub fn condition(operand: &Operand, pieces: &[String]) -> String {
    let result = operand.result;
    let each = |operator| {
        let dot = if result.is_empty() { "" } else { "." };
        let operands: Vec<_> = pieces.iter().map(|piece| format!("{piece}{dot}{result}")).collect();
        format!("({})", operands.join(operator))
    };
    let other = match result {
        "AnySucceeded" | "Daemoned" => return each(" || "),
        "Failed" => "Errored",
        "Errored" => "Failed",
        _ => return each(" && "),
    };
    // A loop takes the phase of its last item that went wrong.
    let add = |earlier: Option<String>, piece: &String| match earlier {
        None => Some(format!("{piece}.{result}")),
        Some(earlier) => Some(format!("({piece}.{result} || !{piece}.{other} && {earlier})")),
    };
    pieces.iter().fold(None, add).unwrap_or_default()
}
