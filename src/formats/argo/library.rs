//! Templates by the names that tasks call them by.

use std::collections::HashMap;
use std::sync::Arc;

use serde_json::{Value, json};

use super::budget::{Budget, weight};
use super::json::{checked_list, children, field, is_set, list, remove, text};
use super::objects::{Objects, reference};
use super::task_kind;
use super::template::{Origin, Template};
use crate::formats::FormatError;

pub struct Library<'a> {
    workflow: &'a Value,
    spec: &'a Value,
    /// By [`key`]. A template is only checked once it is called.
    written: HashMap<String, &'a Value>,
    checked: HashMap<String, Arc<Template>>,
    budget: &'a Budget,
    /// The weight of the spec's defaults and arguments, which are copied into templates.
    inherited: usize,
}

/// The key under which Argo stores a template in a workflow's status.
fn key(owner: Option<&Value>, template: &str) -> String {
    let Some(owner) = owner else { return format!("local//{template}") };
    let scope = if owner["clusterScope"] == true { "cluster" } else { "namespaced" };
    format!("{scope}/{}/{template}", text(&owner["name"]))
}

impl<'a> Library<'a> {
    pub fn new(objects: &'a Objects, budget: &'a Budget) -> Result<Self, FormatError> {
        let blame = |problem: String| FormatError::field("the workflow", problem);
        let mut written = HashMap::new();
        for template in checked_list(&objects.spec["templates"], "templates").map_err(blame)? {
            let name = text(&template["name"]);
            if written.insert(key(None, &name), template).is_some() {
                return Err(blame(format!("the template {name:?} is listed twice")));
            }
        }
        // What the cluster has stored is what it runs, whatever the files say by now.
        let stored =
            objects.workflow()["status"]["storedTemplates"].as_object().into_iter().flatten();
        let external = objects.workflow_templates().flat_map(|(owner, spec)| {
            let keyed =
                move |template: &'a Value| (key(Some(&owner), &text(&template["name"])), template);
            list(&spec["templates"]).iter().map(keyed)
        });
        for (key, template) in stored.map(|(key, template)| (key.clone(), template)).chain(external)
        {
            written.entry(key).or_insert(template);
        }
        let spec = &objects.spec;
        let inherited = weight(&spec["templateDefaults"]) + weight(&spec["arguments"]);
        let (workflow, checked) = (objects.workflow(), HashMap::new());
        Ok(Self { workflow, spec, written, checked, budget, inherited })
    }

    /// `owner` is a `templateRef`, or `None` for the workflow's own templates.
    pub fn get(
        &mut self,
        owner: Option<&Value>,
        name: &str,
    ) -> Result<Option<Arc<Template>>, FormatError> {
        let key = key(owner, name);
        if let Some(template) = self.checked.get(&key) {
            return Ok(Some(Arc::clone(template)));
        }
        let Some(mut written) = self.written.get(&key).map(|&written| written.clone()) else {
            return Ok(None);
        };
        let holder = owner.map(|owner| text(&owner["name"]));
        let kind = task_kind(self.workflow, holder.as_deref(), name);
        // A template is kept as written, with its defaults, and member by member.
        let cost = |template: &Value| 3 * weight(template) + self.inherited;
        let mut bytes = cost(&written);
        for_each_caller(&mut written, &mut |caller| {
            let is_copied = is_set(&caller["inline"]) || is_set(&caller["onExit"]);
            bytes += kind.len() + if is_copied { cost(&caller["inline"]) } else { 0 };
        });
        self.budget.spend(bytes)?;
        if let Some(owner) = owner {
            let owner = reference(&text(&owner["name"]), owner["clusterScope"] == true);
            for_each_caller(&mut written, &mut |caller| self.qualify(caller, &owner));
        }
        let origin = if owner.is_some() { Origin::External } else { Origin::Local };
        let template = Template::new(written, origin, kind, &self.spec["templateDefaults"])
            .map_err(|problem| FormatError::field(format!("template {name:?}"), problem))?;
        Ok(Some(Arc::clone(self.checked.entry(key).or_insert(Arc::new(template)))))
    }

    /// Makes a caller in an external template mean the same wherever it is copied to.
    fn qualify(&self, caller: &mut Value, owner: &Value) {
        if let Some(handler) = remove(caller, "onExit").filter(is_set) {
            let mut hook = json!({"template": handler});
            if is_set(&self.spec["arguments"]) {
                hook["arguments"] = self.spec["arguments"].clone();
            }
            *field(caller, &["hooks", "exit"]) = hook;
        }
        if let Some(name) = remove(caller, "template").filter(is_set) {
            caller["templateRef"] = owner.clone();
            caller["templateRef"]["template"] = name;
        }
    }
}

/// Visits all that can name a template inside `template`: tasks, steps and then their hooks.
pub fn for_each_caller(template: &mut Value, visit: &mut impl FnMut(&mut Value)) {
    let members: Vec<_> = match template["dag"].is_null() {
        true => {
            template.get_mut("steps").into_iter().flat_map(children).flat_map(children).collect()
        }
        false => template.pointer_mut("/dag/tasks").into_iter().flat_map(children).collect(),
    };
    for member in members {
        visit(member);
        member.get_mut("hooks").into_iter().flat_map(children).for_each(&mut *visit);
        if let Some(inline) = member.get_mut("inline") {
            for_each_caller(inline, visit);
        }
    }
}
