//! Steps of one group cannot wait for each other, so a template with such waits becomes a dag.

use serde_json::Value;

use crate::formats::argo::json::children;
use crate::formats::argo::scope::tags;

/// Turns every reference to `steps` into one to `tasks`.
pub fn refer_to_tasks(value: &mut Value) {
    match value {
        Value::String(text) => {
            let places: Vec<_> = tags(text).map(|(place, _)| place).collect();
            for place in places {
                let renamed = rename(&text[place.clone()]);
                text.replace_range(place, &renamed);
            }
        }
        Value::Object(fields) => {
            for (key, child) in fields {
                match (key.as_str(), child) {
                    ("expression" | "fromExpression", Value::String(text)) => *text = rename(text),
                    ("inline", inline) if !inline["steps"].is_null() => {}
                    (_, child) => refer_to_tasks(child),
                }
            }
        }
        _ => children(value).for_each(refer_to_tasks),
    }
}

/// Renames the variable outside string literals. The length stays the same.
fn rename(expression: &str) -> String {
    let mut renamed = expression.to_owned();
    let (mut quote, mut previous) = (None, ' ');
    for (at, c) in expression.char_indices() {
        let starts_word = !(previous.is_alphanumeric() || "._-".contains(previous));
        let rest = expression[at..].strip_prefix("steps");
        if quote == Some(c) && previous != '\\' {
            quote = None;
        } else if quote.is_none() && "\"'`".contains(c) {
            quote = Some(c);
        } else if quote.is_none()
            && starts_word
            && rest.is_some_and(|rest| rest.starts_with(['.', '[', '?']))
        {
            renamed.replace_range(at..at + "steps".len(), "tasks");
        }
        previous = c;
    }
    renamed
}
