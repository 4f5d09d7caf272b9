//! Reads each distinct pod once, since most calls of a template ask for the same.

use std::collections::hash_map::Entry;
use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use serde_json::Value;

use super::budget::weight;
use super::call::Pin;
use super::json::{children, list, remove};
use super::pod::{Levels, Pod, Refusal};
use super::retries;
use super::scope::{Scope, tags};
use super::template::{Origin, Template};
use crate::formats::FormatError;

/// How many bytes of a short-lived copy count as one.
const TRANSIENT: usize = 16;

type Verdict = Result<Arc<Pod>, Refusal>;

/// The pods that one call of a template may run, one after the other.
pub struct Attempts {
    pub first: Arc<Pod>,
    pub largest_memory: u64,
    /// Whether [`Pod::is_requested`] holds for all.
    pub is_requested: bool,
    /// Whether they differ in [`Pod::patch`], so that the first one's cannot be written back.
    pub differ_in_patch: bool,
}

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
    ) -> Result<Result<Attempts, Refusal>, FormatError> {
        let shape = match self.0.entry((Arc::as_ptr(template), around.map(Arc::as_ptr))) {
            Entry::Occupied(entry) => entry.into_mut(),
            Entry::Vacant(entry) => {
                let around = around.map_or(&Value::Null, |group| &group.written);
                let excerpt = Levels([&template.effective, around, spec]).excerpt();
                scope.spend(weight(&excerpt))?;
                entry.insert(Shape::new(excerpt))
            }
        };
        // The constraints are copied for every task.
        scope.spend(shape.bytes)?;
        let varies = shape.tags.iter().any(|tag| retries::affect(tag));
        let Some(strategy) = retries::strategy(template, spec).filter(|_| varies) else {
            return Ok(shape.pod(scope)?.map(Attempts::new));
        };
        let mut attempt = |number| {
            let mut scope = scope.inner();
            retries::bind(number, &mut scope);
            shape.pod(&scope)
        };
        let mut attempts = attempt(0)?.map(Attempts::new);
        if let Ok(attempts) = &mut attempts {
            for number in retries::numbers(strategy, scope)? {
                attempt(number)?.iter().for_each(|pod| attempts.add(pod));
            }
        }
        Ok(attempts)
    }
}

impl Attempts {
    fn new(first: Arc<Pod>) -> Self {
        let is_requested = first.is_requested;
        Self { first, largest_memory: 0, is_requested, differ_in_patch: false }
    }

    /// `groups` are the templates around `template`, outermost first.
    pub fn pin(&self, template: &Template, groups: &[Arc<Template>], spec: &Value) -> Pin {
        let is_retried = |template: &Template| retries::strategy(template, spec).is_some();
        // Argo fills the tags of an inline template with those of its caller, too early for
        // `retries` to be the pod's own.
        let is_blind = match template.origin {
            Origin::Inline => is_retried(template) || groups.iter().any(|group| is_retried(group)),
            _ => groups.iter().any(|group| group.written["retryStrategy"].is_object()),
        };
        if let Some(obstacle) = self.first.obstacle {
            Pin::Impossible(obstacle)
        } else if self.differ_in_patch {
            Pin::Impossible("their podSpecPatch sets an affinity, and changes in a retry")
        } else if is_blind {
            Pin::Preferred
        } else if is_retried(template) {
            Pin::FirstAttempt
        } else {
            Pin::Required
        }
    }

    fn add(&mut self, retry: &Pod) {
        self.largest_memory = self.largest_memory.max(retry.task.memory_bytes.unwrap_or(0) as u64);
        self.is_requested &= retry.is_requested;
        let [first, retry] = [&*self.first, retry].map(|pod| {
            let mut patch = pod.patch.clone().unwrap_or_default();
            remove_pins(&mut patch);
            patch
        });
        self.differ_in_patch |= first != retry;
    }
}

/// A pin that dagstow wrote differs in a retry, too.
fn remove_pins(value: &mut Value) {
    remove(value, "matchFields");
    children(value).for_each(remove_pins);
}

impl Shape {
    fn new(excerpt: Value) -> Self {
        let mut tags = BTreeSet::new();
        collect_tags(&excerpt, &mut tags);
        Self { bytes: excerpt.to_string().len(), excerpt, tags, pods: HashMap::new() }
    }

    fn pod(&mut self, scope: &Scope) -> Result<Verdict, FormatError> {
        let values = self.tags.iter().map(|tag| scope.fill(tag)).collect::<Result<Vec<_>, _>>()?;
        if let Some(known) = self.pods.get(&values) {
            // It is copied for each task, which takes time but leaves nothing behind.
            scope.spend(known.as_ref().map_or(0, |pod| pod.patch_bytes / TRANSIENT))?;
            return Ok(known.clone());
        }
        let mut excerpt = self.excerpt.clone();
        scope.fill_all(&mut excerpt)?;
        let verdict = Pod::new(&excerpt).map(Arc::new);
        scope.spend(verdict.as_ref().map_or(0, |pod| pod.patch_bytes))?;
        Ok(self.pods.entry(values).or_insert(verdict).clone())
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
