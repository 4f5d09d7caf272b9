//! Slots: the input parameters by which a template is told the nodes of its pods.

use serde_json::{Value, json};

use super::catalog::{Catalog, VersionId};
use crate::formats::argo::json::{field, for_each_string, put_named, remove};
use crate::formats::argo::names::NODE_KEY;
use crate::formats::argo::template::Origin;

/// A rewritten template, and what one call puts into its slots.
pub struct Version<'a> {
    pub id: VersionId,
    pub origin: Origin,
    pub nodes: Vec<&'a str>,
}

/// The slots of a template that is being rewritten.
pub struct Slots<'a> {
    /// `None` if the template names its nodes outright.
    nodes: Option<Vec<&'a str>>,
}

pub fn slot_name(slot: usize) -> String {
    if slot == 0 { NODE_KEY.to_owned() } else { format!("{NODE_KEY}-{}", slot + 1) }
}

fn slot_tag(slot: usize) -> String {
    format!("{{{{inputs.parameters.{}}}}}", slot_name(slot))
}

impl<'a> Slots<'a> {
    pub fn new(has_slots: bool) -> Self {
        Self { nodes: has_slots.then(Vec::new) }
    }

    /// What the template says where it means `node`.
    pub fn refer_to(&mut self, node: &'a str) -> String {
        let Some(nodes) = &mut self.nodes else { return node.to_owned() };
        nodes.push(node);
        slot_tag(nodes.len() - 1)
    }

    /// Declares the slots in `template`. An inline one is filled in by its caller instead.
    pub fn finish(self, mut template: Value, origin: Origin, catalog: &mut Catalog) -> Version<'a> {
        let nodes = self.nodes.unwrap_or_default();
        if origin != Origin::Inline && !nodes.is_empty() {
            let inputs = (0..nodes.len()).map(|slot| json!({"name": slot_name(slot)}));
            put_named(field(&mut template, &["inputs", "parameters"]), inputs);
        }
        Version { id: catalog.add(origin, template), origin, nodes }
    }
}

impl Version<'_> {
    /// Makes a task or step call this version, with one of `values` for each slot.
    pub fn call_from(&self, caller: &mut Value, values: Vec<String>, catalog: &Catalog) {
        if self.origin == Origin::Inline {
            caller["inline"] = catalog.template(self.id).clone();
            // Only a pod's template is both inline and slotted, and it has one slot.
            if let Some(value) = values.first() {
                for_each_string(&mut caller["inline"], &mut |text| {
                    *text = text.replace(&slot_tag(0), value)
                });
            }
            return;
        }
        remove(caller, "templateRef");
        caller["template"] = self.id.handle();
        if !values.is_empty() {
            let argument = |(slot, value)| json!({"name": slot_name(slot), "value": value});
            put_named(
                field(caller, &["arguments", "parameters"]),
                values.into_iter().enumerate().map(argument),
            );
        }
    }
}
