//! Reads each distinct pod once, since most calls of a template ask for the same.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use serde_json::Value;

use super::json::list;
use super::pod::{Levels, Pod, Refusal};
use super::scope::{Scope, tags};
use super::template::Template;
use crate::formats::FormatError;

pub type Verdict = Result<Arc<Pod>, Refusal>;

/// By a pod's template and the one around it. The library keeps both alive.
#[derive(Default)]
pub struct PodCache(HashMap<(*const Template, Option<*const Template>), Shape>);

struct Shape {
    excerpt: Value,
    bytes: usize,
    tags: BTreeSet<String>,
    /// By the values of `tags`.
    pods: HashMap<Vec<String>, Verdict>,
}

impl PodCache {
    pub fn get(
        &mut self,
        template: &Arc<Template>,
        around: Option<&Arc<Template>>,
        spec: &Value,
        scope: &Scope,
    ) -> Result<Verdict, FormatError> {
        let shape =
            self.0.entry((Arc::as_ptr(template), around.map(Arc::as_ptr))).or_insert_with(|| {
                let around = around.map_or(&Value::Null, |group| &group.written);
                Shape::new(Levels([&template.effective, around, spec]).excerpt())
            });
        // Every task gets its own copy of the constraints.
        scope.spend(shape.bytes)?;
        let values = shape.tags.iter().map(|tag| scope.fill(tag)).collect::<Result<Vec<_>, _>>()?;
        if let Some(known) = shape.pods.get(&values) {
            return Ok(known.clone());
        }
        let mut excerpt = shape.excerpt.clone();
        scope.fill_all(&mut excerpt)?;
        Ok(shape.pods.entry(values).or_insert(Pod::new(&excerpt).map(Arc::new)).clone())
    }
}

impl Shape {
    fn new(excerpt: Value) -> Self {
        let mut tags = BTreeSet::new();
        collect_tags(&excerpt, &mut tags);
        Self { bytes: excerpt.to_string().len(), excerpt, tags, pods: HashMap::new() }
    }
}

fn collect_tags(value: &Value, found: &mut BTreeSet<String>) {
    let fields = || value.as_object().into_iter().flatten();
    for text in fields().map(|(key, _)| key.as_str()).chain(value.as_str()) {
        found.extend(tags(text).map(|(place, _)| text[place].to_owned()));
    }
    fields()
        .map(|(_, child)| child)
        .chain(list(value))
        .for_each(|child| collect_tags(child, found));
}
