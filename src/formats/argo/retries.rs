//! The attempts that Argo may make at a template, and the tags that tell them apart.

use serde_json::Value;

use super::json::text;
use super::scope::Scope;
use super::template::Template;
use crate::formats::FormatError;

/// How many retries are looked at one by one, and assumed where no limit is known.
const RETRIES: u32 = 8;

/// Even an empty strategy counts: it retries until the template succeeds.
pub fn strategy<'a>(template: &'a Template, spec: &'a Value) -> Option<&'a Value> {
    let strategies = [&template.effective["retryStrategy"], &spec["retryStrategy"]];
    strategies.into_iter().find(|strategy| strategy.is_object())
}

/// The numbers of the first few retries, and of the last.
pub fn numbers(strategy: &Value, scope: &Scope) -> Result<Vec<u32>, FormatError> {
    let limit = scope.fill(&text(&strategy["limit"]))?.parse().unwrap_or(RETRIES);
    Ok((1..limit.min(RETRIES)).chain((limit > 0).then_some(limit)).collect())
}

/// Whether a tag could have another value in a retry.
pub fn affect(tag: &str) -> bool {
    tag.contains("retries") || tag.contains("lastRetry")
}

/// Gives the tags the values of one attempt. A retry is taken to follow a kill for memory.
pub fn bind(retries: u32, scope: &mut Scope) {
    let last = match retries {
        0 => ["0", "", ""],
        _ => ["137", "Failed", "main: OOMKilled (exit code 137)"],
    };
    scope.set("retries".to_owned(), retries.to_string());
    for (key, value) in ["exitCode", "status", "message"].into_iter().zip(last) {
        scope.set(format!("lastRetry.{key}"), value.to_owned());
    }
}
