//! The values of a workflow's parameters and of a template's inputs.

use std::collections::HashMap;

use serde_json::Value;

use super::budget::Budget;
use super::json::{is_set, list, text};
use super::objects::Objects;
use super::scope::{Scope, UNKNOWN};
use super::template::Template;
use crate::formats::FormatError;

pub fn globals<'a>(objects: &Objects, budget: &'a Budget) -> Result<Scope<'a>, FormatError> {
    let mut globals = Scope::new(budget);
    let workflow = objects.workflow();
    if workflow["kind"] == "Workflow" && is_set(&workflow["metadata"]["name"]) {
        globals.set("workflow.name".to_owned(), objects.name());
    }
    for parameter in list(&objects.spec["arguments"]["parameters"]) {
        if !parameter["value"].is_null() {
            let value = globals.fill(&text(&parameter["value"]))?;
            globals.set(format!("workflow.parameters.{}", text(&parameter["name"])), value);
        }
    }
    Ok(globals)
}

/// The tag and value of each input. `scope` is the caller's.
pub fn inputs(
    template: &Template,
    caller: &Value,
    scope: &Scope,
    globals: &Scope,
) -> Result<Vec<(String, String)>, FormatError> {
    let mut arguments = HashMap::new();
    for given in list(&caller["arguments"]["parameters"]) {
        arguments.insert(scope.fill(&text(&given["name"]))?, given);
    }
    let input = |input: &Value| {
        let name = globals.fill(&text(&input["name"]))?;
        let (source, scope) =
            arguments.get(&name).map_or((input, globals), |&given| (given, scope));
        let value = match (&source["value"], &input["default"]) {
            (Value::Null, default) if default.is_null() || is_set(&source["valueFrom"]) => {
                UNKNOWN.into()
            }
            (Value::Null, default) => text(default),
            (value, _) => text(value),
        };
        Ok((format!("inputs.parameters.{name}"), scope.fill(&value)?))
    };
    list(&template.effective["inputs"]["parameters"]).iter().map(input).collect()
}
