//! Gives every call a version of its template that holds its part of the plan.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use serde_json::Value;

use super::catalog::Catalog;
use super::group::GroupRewriter;
use super::pin::PinTo;
use super::slots::{Slots, Version};
use super::waits::Wait;
use crate::formats::argo::Manifest;
use crate::formats::argo::call::{Body, Call, Pin};
use crate::formats::argo::json::field;
use crate::formats::argo::pod::{KIND, Levels, Pod};
use crate::formats::argo::scope::tags;
use crate::formats::argo::template::{Kind, Origin, Template};
use crate::formats::output::Planned;

/// Argo's default CRDs allow 500 inputs, the template's own among them.
const SLOTS: usize = 400;
const TOO_MANY_COPIES: &str = "copies of a shared template would exceed Argo's 200 templates";

/// A part of the plan that Argo is not told as it is. Reasons complete "because".
#[derive(Debug, Clone, Copy)]
pub enum Shortfall {
    Unpinned(usize, &'static str),
    Dropped(Wait, &'static str),
    Widened(Wait),
}

/// The plan, as it is to be written.
#[derive(Clone, Copy)]
pub struct Placements<'a> {
    pub to: PinTo<'a>,
    /// The node or class of each task, and how firmly it is held there.
    pub targets: &'a [&'a str],
    pub pins: &'a [Pin],
    pub waits: &'a [Wait],
}

pub struct Rewriter<'a> {
    pub planned: &'a Planned<'a>,
    pub spec: &'a Value,
    pub catalog: Catalog,
    pub shortfall: Vec<Shortfall>,
    placements: Placements<'a>,
    census: Census,
    /// Whether a template that is called more than once may be copied to hold waits.
    copies_shared: bool,
}

impl<'a> Rewriter<'a> {
    /// Returns the workflow's new spec.
    pub fn run(
        manifest: &'a Manifest,
        planned: &'a Planned,
        placements: Placements<'a>,
        copies_shared: bool,
    ) -> (Value, Vec<Shortfall>) {
        let mut census = Census::default();
        census.count(&manifest.entrypoint);
        census.inspect(&manifest.objects.spec);
        let (spec, catalog) = (&manifest.objects.spec, Catalog::default());
        let mut rewriter = Self {
            planned,
            spec,
            catalog,
            shortfall: Vec::new(),
            placements,
            census,
            copies_shared,
        };
        let mut spec = spec.clone();
        if let Some(entrypoint) = rewriter.call(&manifest.entrypoint, None, placements.waits) {
            rewriter.catalog.install(&mut spec, entrypoint.id, manifest.objects.is_template());
        }
        (spec, rewriter.shortfall)
    }

    /// `None` if the call has nothing to rewrite. `around` is the template that makes the call, and
    /// `waits` are those with both tasks inside the call.
    pub fn call(
        &mut self,
        call: &Call,
        around: Option<&Template>,
        waits: &[Wait],
    ) -> Option<Version<'a>> {
        let (Body::Pod(template, _) | Body::Group(template, _)) = &call.body else { return None };
        let key = Arc::as_ptr(template);
        let can_have_slots = around.is_some() && !self.census.reading_all_inputs.contains(&key);
        let (slots, written) = match (&call.body, &template.kind) {
            (Body::Pod(_, pod), _) => {
                let Placements { pins, targets, .. } = self.placements;
                let pin = pins[call.tasks.start];
                if matches!(pin, Pin::Impossible(_)) {
                    return None;
                }
                let mut slots = Slots::new(can_have_slots);
                let target = slots.refer_to(targets[call.tasks.start]);
                (slots, self.pinned(template, around, pod, pin, &target))
            }
            (Body::Group(_, group), Kind::Group(graph)) if !call.tasks.is_empty() => {
                let is_shared = self.census.calls[&key] > 1 && template.origin != Origin::Inline;
                let slots = Slots::new(can_have_slots && is_shared && call.tasks.len() <= SLOTS);
                let waits = match is_shared && !self.copies_shared {
                    true => self.drop_all(waits, TOO_MANY_COPIES),
                    false => waits,
                };
                GroupRewriter::new(self, template, graph, group, slots).run(waits)
            }
            _ => return None,
        };
        Some(slots.finish(written, template.origin, &mut self.catalog))
    }

    /// Returns the waits that remain.
    pub fn drop_all(&mut self, waits: &[Wait], reason: &'static str) -> &'static [Wait] {
        self.shortfall.extend(waits.iter().map(|&wait| Shortfall::Dropped(wait, reason)));
        &[]
    }

    /// Whether some template would notice that its caller was renamed or became a task.
    pub fn reads_caller_names(&self) -> bool {
        self.census.reads_caller_names
    }

    /// The template's own affinity hides any other, so it takes over the one that applied.
    fn pinned(
        &self,
        template: &Template,
        around: Option<&Template>,
        pod: &Pod,
        pin: Pin,
        target: &str,
    ) -> Value {
        let mut written = template.written.clone();
        if pod.task.kind.is_empty() {
            // The template may get another name and holder.
            *field(&mut written, &["metadata", "annotations", KIND]) =
                template.task_kind.as_str().into();
        }
        if let Some(mut patch) = pod.patch.clone() {
            self.placements.to.apply(pin, target, &mut patch["affinity"]);
            written["podSpecPatch"] = patch.to_string().into();
        } else {
            let around = around.map_or(&Value::Null, |around| &around.written);
            let levels = Levels([&template.effective, around, self.spec]);
            written["affinity"] = levels.first("affinity").clone();
            self.placements.to.apply(pin, target, &mut written["affinity"]);
        }
        written
    }
}

/// What must be known of all templates before the first is rewritten.
#[derive(Default)]
struct Census {
    calls: HashMap<*const Template, usize>,
    /// They would notice a slot, since they use `{{inputs.parameters}}` as a whole.
    reading_all_inputs: HashSet<*const Template>,
    reads_caller_names: bool,
}

impl Census {
    fn count(&mut self, call: &Call) {
        let (Body::Pod(template, _) | Body::Group(template, _)) = &call.body else { return };
        let calls = self.calls.entry(Arc::as_ptr(template)).or_default();
        *calls += 1;
        if *calls == 1 && self.inspect(&template.effective) {
            self.reading_all_inputs.insert(Arc::as_ptr(template));
        }
        if let Body::Group(_, group) = &call.body {
            group.runs.iter().flat_map(|runs| &runs.calls).for_each(|call| self.count(call));
        }
    }

    /// Returns whether `value` reads all inputs.
    fn inspect(&mut self, value: &Value) -> bool {
        let json = value.to_string();
        let mentions = |variable: &str| {
            let ends =
                |rest: &str| !rest.starts_with(|c: char| c.is_alphanumeric() || ".[-?".contains(c));
            tags(&json).any(|(_, tag)| tag.split(variable).skip(1).any(ends))
        };
        self.reads_caller_names |= mentions("tasks.name") || mentions("steps.name");
        mentions("inputs.parameters")
    }
}
