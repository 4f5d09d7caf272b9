//! Manifests stay JSON trees, so that fields of any Argo version survive being written back.

use std::borrow::Cow;
use std::collections::HashMap;

use serde_json::{Map, Value};

/// A scalar as Argo reads it into a string field. Empty if it is missing.
pub fn text(value: &Value) -> Cow<'_, str> {
    match value {
        Value::Null => "".into(),
        Value::String(text) => text.into(),
        other => other.to_string().into(),
    }
}

/// Empty if it is missing.
pub fn list(value: &Value) -> &[Value] {
    value.as_array().map_or(&[], Vec::as_slice)
}

/// Like [`list`], where overlooking something else would change the plan.
pub fn checked_list<'a>(value: &'a Value, what: &str) -> Result<&'a [Value], String> {
    match value {
        Value::Null | Value::Array(_) => Ok(list(value)),
        _ => Err(format!("{what} must be a list")),
    }
}

/// Whether Go would count the field as set.
pub fn is_set(value: &Value) -> bool {
    match value {
        Value::Null => false,
        Value::String(text) => !text.is_empty(),
        Value::Array(items) => !items.is_empty(),
        Value::Object(fields) => !fields.is_empty(),
        Value::Bool(_) | Value::Number(_) => true,
    }
}

/// The field at `path`, made on the way if it is missing.
pub fn field<'a>(value: &'a mut Value, path: &[&str]) -> &'a mut Value {
    path.iter().fold(value, |value, &key| {
        if !value.is_object() {
            *value = Map::new().into();
        }
        &mut value[key]
    })
}

pub fn remove(value: &mut Value, key: &str) -> Option<Value> {
    value.as_object_mut()?.shift_remove(key)
}

/// The items of a list or the values of a map.
pub fn children(value: &mut Value) -> Box<dyn Iterator<Item = &mut Value> + '_> {
    match value {
        Value::Array(items) => Box::new(items.iter_mut()),
        Value::Object(fields) => Box::new(fields.values_mut()),
        _ => Box::new(std::iter::empty()),
    }
}

pub fn for_each_string(value: &mut Value, visit: &mut impl FnMut(&mut String)) {
    match value {
        Value::String(text) => visit(text),
        _ => children(value).for_each(|child| for_each_string(child, visit)),
    }
}

/// Adds entries to a list, or merges them into those of the same name.
pub fn put_named(list: &mut Value, entries: impl IntoIterator<Item = Value>) {
    merge_list(list, &Vec::from_iter(entries), "name");
}

/// Kubernetes' strategic merge patch, for the lists that pods and workflows merge by key.
pub fn merge(base: &mut Value, patch: &Value) {
    let Value::Object(fields) = patch else {
        return base.clone_from(patch);
    };
    if !base.is_object() || patch["$patch"] == "replace" {
        *base = Map::new().into();
    }
    for (name, value) in fields.iter().filter(|(name, _)| !name.starts_with('$')) {
        match (value, merge_key(name)) {
            _ if value.is_null() || value["$patch"] == "delete" => drop(remove(base, name)),
            (Value::Array(entries), Some(key)) => merge_list(&mut base[name], entries, key),
            _ => merge(&mut base[name], value),
        }
    }
}

/// Like [`merge`] for workflows and templates, which unlike pods merge their tolerations by key.
pub fn overlay(base: &Value, own: &Value) -> Value {
    let mut merged = base.clone();
    merge(&mut merged, own);
    if is_set(&base["tolerations"]) {
        let tolerations = field(&mut merged, &["tolerations"]);
        tolerations.clone_from(&base["tolerations"]);
        merge_list(tolerations, list(&own["tolerations"]), "key");
    }
    merged
}

fn merge_key(list: &str) -> Option<&'static str> {
    match list {
        "containers" | "initContainers" | "sidecars" | "env" | "volumes" | "imagePullSecrets"
        | "templates" | "parameters" | "artifacts" => Some("name"),
        "volumeMounts" => Some("mountPath"),
        "hostAliases" => Some("ip"),
        _ => None,
    }
}

fn merge_list(base: &mut Value, patch: &[Value], key: &str) {
    let is_replaced = patch.iter().any(|entry| entry["$patch"] == "replace");
    let mut entries: Vec<_> = match base.take() {
        Value::Array(entries) if !is_replaced => entries.into_iter().map(Some).collect(),
        _ => Vec::new(),
    };
    let keys = entries.iter().flatten().map(|entry| entry[key].clone());
    let positions: HashMap<_, usize> = keys.zip(0..).collect();
    for entry in patch.iter().filter(|entry| !is_replaced || !entry[key].is_null()) {
        match (positions.get(&entry[key]), entry["$patch"] == "delete") {
            (Some(&at), true) => entries[at] = None,
            (Some(&at), false) => merge(entries[at].get_or_insert_default(), entry),
            (None, true) => {}
            (None, false) => entries.push(Some(entry.clone())),
        }
    }
    *base = entries.into_iter().flatten().collect();
}
