//! The versions of templates that the plan needs, and what becomes of the originals.

use std::collections::{HashMap, HashSet};

use serde_json::{Value, json};

use super::unused_name;
use crate::formats::argo::json::{children, list, text};
use crate::formats::argo::library::for_each_caller;
use crate::formats::argo::names::COPY;
use crate::formats::argo::template::Origin;

/// Starts what callers call a version until it has a name. No name of Argo's starts so.
const HANDLE: &str = "#";

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct VersionId(usize);

impl VersionId {
    pub fn handle(self) -> Value {
        format!("{HANDLE}{}", self.0).into()
    }
}

#[derive(Default)]
pub struct Catalog {
    versions: Vec<(Origin, Value)>,
    ids: HashMap<(Origin, Value), VersionId>,
}

impl Catalog {
    /// Equal templates get the same id.
    pub fn add(&mut self, origin: Origin, template: Value) -> VersionId {
        *self.ids.entry((origin, template)).or_insert_with_key(|version| {
            self.versions.push(version.clone());
            VersionId(self.versions.len() - 1)
        })
    }

    /// A template that succeeds at once, without a pod.
    pub fn gate(&mut self) -> VersionId {
        self.add(Origin::Local, json!({"name": "dagstow-gate", "suspend": {"duration": "0"}}))
    }

    pub fn template(&self, id: VersionId) -> &Value {
        &self.versions[id.0].1
    }

    /// Puts the versions that `entrypoint` reaches into `spec`. One takes the name and place of its
    /// original, unless that is still called, or `is_library` says that other workflows may call it.
    pub fn install(self, spec: &mut Value, entrypoint: VersionId, is_library: bool) {
        let mut templates = list(&spec["templates"]).to_vec();
        let originals = templates.len();
        let mut origins = vec![Origin::Local; originals];
        let mut positions: HashMap<_, _> = templates.iter().map(name_of).zip(0..).collect();
        for (id, (origin, template)) in self.versions.into_iter().enumerate() {
            positions.insert(format!("{HANDLE}{id}"), templates.len());
            origins.push(origin);
            templates.push(template);
        }
        let mut is_used = vec![false; templates.len()];
        mark_used(&mut templates, &positions, vec![originals + entrypoint.0], &mut is_used);
        let versions: Vec<_> = (originals..templates.len()).filter(|&at| is_used[at]).collect();
        let original_of = |at: usize, templates: &[Value]| {
            positions
                .get(&name_of(&templates[at]))
                .copied()
                .filter(|_| origins[at] == Origin::Local)
        };
        let rewritten: HashSet<_> =
            versions.iter().filter_map(|&at| original_of(at, &templates)).collect();
        let hooks = spec["hooks"].as_object().into_iter().flat_map(|hooks| hooks.values());
        let handlers = hooks.map(|hook| &hook["template"]).chain([&spec["onExit"]]);
        let handlers = handlers.flat_map(|name| callees(&text(name), &positions));
        let kept = (0..originals).filter(|at| is_library || !rewritten.contains(at));
        mark_used(&mut templates, &positions, kept.chain(handlers).collect(), &mut is_used);

        let mut listed: Vec<_> = (0..originals).map(|at| is_used[at].then_some(at)).collect();
        let mut taken: HashSet<_> = templates[..originals].iter().map(name_of).collect();
        let mut names = HashMap::new();
        for at in versions {
            let mut name = name_of(&templates[at]);
            if let Some(original) = original_of(at, &templates).filter(|&at| listed[at].is_none()) {
                listed[original] = Some(at);
            } else {
                let is_copy = origins[at] == Origin::External || taken.contains(&name);
                let suffix = if is_copy { COPY } else { "" };
                name = unused_name(&name, suffix, |name| taken.contains(name));
                listed.push(Some(at));
            }
            templates[at]["name"] = name.as_str().into();
            names.insert(VersionId(at - originals).handle(), Value::from(name.as_str()));
            taken.insert(name);
        }
        spec["entrypoint"] = names[&entrypoint.handle()].clone();
        spec["templates"] = listed.into_iter().flatten().map(|at| templates[at].take()).collect();
        for template in children(&mut spec["templates"]) {
            for_each_caller(template, &mut |caller| {
                if let Some(name) = names.get(&caller["template"]) {
                    caller["template"] = name.clone();
                }
            });
        }
    }
}

fn name_of(template: &Value) -> String {
    text(&template["name"]).into()
}

/// Marks the templates in `open`, and all that they call.
fn mark_used(
    templates: &mut [Value],
    positions: &HashMap<String, usize>,
    mut open: Vec<usize>,
    is_used: &mut [bool],
) {
    while let Some(at) = open.pop() {
        if !std::mem::replace(&mut is_used[at], true) {
            for_each_caller(&mut templates[at], &mut |caller| {
                for key in ["template", "onExit"] {
                    open.extend(callees(&text(&caller[key]), positions));
                }
            });
        }
    }
}

/// A name with a tag in it could be that of any original.
fn callees(name: &str, positions: &HashMap<String, usize>) -> Vec<usize> {
    if !name.contains("{{") {
        return positions.get(name).copied().into_iter().collect();
    }
    positions.iter().filter(|(name, _)| !name.starts_with(HANDLE)).map(|(_, &at)| at).collect()
}
