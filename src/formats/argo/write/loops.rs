//! Two ways to treat the items of a loop differently.
//!
//! Items can *carry* their nodes as further keys. To wait or be waited for, they must become
//! tasks of their own: the loop is *split* into pieces, each a loop over one item.

use serde_json::{Value, json};

use super::slots::slot_name;
use crate::formats::argo::depends::Operand;
use crate::formats::argo::expr;
use crate::formats::argo::items::SOURCES;
use crate::formats::argo::json::{for_each_string, is_set, remove};
use crate::formats::argo::names::{ITEM_KEY, PIECE};
use crate::formats::argo::scope::tags;
use crate::formats::argo::template::Member;

/// Whether further keys in the items would go unnoticed.
pub fn can_carry(member: &Member, items: &[Value]) -> bool {
    let (mut reads_whole, mut reads_part, mut is_unclear) = (false, false, false);
    for_each_string(&mut without_items(member.written.clone()), &mut |text| {
        for (_, tag) in tags(text).filter(|(_, tag)| tag.contains("item")) {
            let uses =
                tag.strip_prefix('=').map_or(Some(Vec::new()), |code| expr::uses(code, "item"));
            is_unclear |= uses.is_none() || tag.contains("{{");
            reads_whole |= tag == "item" || uses.iter().flatten().any(|(_, is_part)| !is_part);
            reads_part |= uses.iter().flatten().any(|(_, is_part)| *is_part);
        }
    });
    // Argo leaves JSON's escapes in the value of a key.
    let is_escaped = |c: char| c.is_control() || "\"\\{\u{2028}\u{2029}".contains(c);
    let is_plain = |item: &Value| match item {
        Value::String(text) => !text.contains(is_escaped),
        _ => item.is_number() || item.is_boolean(),
    };
    !is_unclear
        && ((!reads_part && items.iter().all(is_plain))
            || (!reads_whole && items.iter().all(Value::is_object)))
}

/// The loop over items that each carry one row of `slots`.
pub fn carrying(task: Value, items: &[Value], slots: Vec<Vec<String>>) -> Value {
    let mut task = without_items(task);
    if !items.iter().any(Value::is_object) {
        for_each_string(&mut task, &mut read_item_from_key);
    }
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

/// Makes the tags that use a scalar item look for it in the map that it has become.
fn read_item_from_key(text: &mut String) {
    let mut changes = Vec::new();
    for (place, tag) in tags(text) {
        if tag == "item" {
            changes.push((place, key_tag(ITEM_KEY)));
        } else if let Some(code) = tag.strip_prefix('=') {
            let start = place.start + text[place].find('=').unwrap_or(0) + 1;
            for (word, _) in expr::uses(code, "item").unwrap_or_default() {
                changes.push((start + word.start..start + word.end, format!("item['{ITEM_KEY}']")));
            }
        }
    }
    changes.into_iter().rev().for_each(|(place, new)| text.replace_range(place, &new));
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
