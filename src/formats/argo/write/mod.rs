//! The same workflow, with each task pinned to its node and its waits enforced.
//!
//! [`rewrite`] walks the tree of calls and gives each call a version of its template. Nodes travel
//! as parameters ([`slots`]), so calls that differ in nothing else share one ([`catalog`]). Waits
//! become `depends` ([`order`], [`dag`]) in the innermost template that holds both of their tasks.

mod catalog;
mod dag;
mod failure;
mod group;
mod loops;
mod order;
mod pin;
mod rewrite;
mod slots;
mod steps;
mod waits;

pub use pin::PinTo;

use std::collections::HashSet;

use serde_json::Value;

use self::rewrite::{Placements, Rewriter, Shortfall};
use self::waits::Wait;
use super::call::Pin;
use super::json::{children, field, list, remove};
use super::{Manifest, yaml};
use crate::formats::FormatError;
use crate::formats::output::Planned;
use crate::formats::output::text::some_of;
use crate::model::{DisplayBytes, TaskId};

/// How many templates, and how many tasks in one dag, Argo's default CRDs allow.
const CRD_ITEMS: usize = 200;
/// About what Kubernetes stores of one object.
const OBJECT_BYTES: usize = 1 << 20;
/// How many tasks or waits a warning lists.
const NAMES: usize = 5;
const ONLY_PREFERRED: &str = "they cannot tell their first attempt from a retry, which must not \
                              wait for a lost node; they only prefer their nodes";
const BROKEN_PROMISE: &str = "Argo alone does not keep the plan's promise; live mode does, and \
                              so do memory requests on every pod";

/// Returns YAML, and warnings about what it could not express.
pub fn write(planned: &Planned, to: PinTo) -> Result<(String, Vec<String>), FormatError> {
    let manifest = planned.input.argo.as_deref().ok_or_else(|| {
        let problem =
            "it needs an Argo Workflow as input; for other workflows, use --output affinity";
        FormatError::field("--output argo", problem)
    })?;
    let targets =
        planned.plan.mapping.node.iter().map(|&node| to.target(planned.cluster.node(node)));
    let (targets, waits) = (targets.collect::<Result<Vec<_>, _>>()?, waits::of(manifest, planned));
    let rewrite = |pins: &[Pin]| {
        let placements = Placements { to, targets: &targets, pins, waits: &waits };
        let (spec, shortfall) = Rewriter::run(manifest, planned, placements, true);
        // Each set of waits in a shared template takes a copy of it.
        match list(&spec["templates"]).len() > CRD_ITEMS {
            true => Rewriter::run(manifest, planned, placements, false),
            false => (spec, shortfall),
        }
    };
    // A pin that cannot be written takes those of its volume group with it.
    let (mut failed, mut pins) =
        (HashSet::new(), pin::pins(manifest, planned, to, &HashSet::new()));
    let (spec, mut shortfall) = loop {
        let (spec, shortfall) = rewrite(&pins);
        failed.extend(shortfall.iter().filter_map(|entry| match *entry {
            Shortfall::Unpinned(task, _) => Some(task),
            _ => None,
        }));
        let tried = std::mem::replace(&mut pins, pin::pins(manifest, planned, to, &failed));
        if tried == pins {
            break (spec, shortfall);
        }
    };
    shortfall.extend(pins.iter().enumerate().filter_map(|(task, pin)| match *pin {
        Pin::Impossible(why) => Some(Shortfall::Unpinned(task, why)),
        Pin::Preferred => Some(Shortfall::Unpinned(task, ONLY_PREFERRED)),
        Pin::Required | Pin::FirstAttempt => None,
    }));
    let mut warnings = describe(&shortfall, planned);
    warnings.extend(pin::assumptions(manifest, planned, to, &pins));
    warnings.extend(obstacles(&spec));
    let documents = documents(manifest, spec);
    Ok((yaml::emit(&documents)?, warnings))
}

fn describe(shortfall: &[Shortfall], planned: &Planned) -> Vec<String> {
    let id = |task| format!("{:?}", planned.input.workflow.task(TaskId::new(task)).id);
    let pair = |Wait { first, then }| format!("{} for {}", id(then), id(first));
    let mut kinds: Vec<(String, Vec<String>)> = Vec::new();
    for &entry in shortfall {
        let (kind, name) = match entry {
            Shortfall::Unpinned(task, why) => {
                (format!("some tasks are not pinned, because {why}. {BROKEN_PROMISE}"), id(task))
            }
            Shortfall::Dropped(wait, why) => (
                format!("some waits cannot be expressed, because {why}. {BROKEN_PROMISE}"),
                pair(wait),
            ),
            Shortfall::Widened(wait) => {
                let kind = "some waits hold for a whole template or loop, so the run can take longer than planned";
                (kind.to_owned(), pair(wait))
            }
        };
        match kinds.iter_mut().find(|(known, _)| *known == kind) {
            Some((_, names)) => names.push(name),
            None => kinds.push((kind, vec![name])),
        }
    }
    let line = |(kind, names): (String, Vec<String>)| {
        format!("{kind}: {}", some_of(names.iter().map(String::as_str), NAMES, ", "))
    };
    kinds.into_iter().map(line).collect()
}

/// What can keep the cluster from taking or running the workflow.
fn obstacles(spec: &Value) -> Vec<String> {
    let mut warnings = Vec::new();
    let templates = list(&spec["templates"]);
    let tasks = templates.iter().map(|template| list(&template["dag"]["tasks"]).len()).max();
    for (count, what) in [(templates.len(), "templates"), (tasks.unwrap_or(0), "tasks in one dag")]
    {
        if count > CRD_ITEMS {
            warnings.push(format!(
                "the workflow has {count} {what}; Argo's default CRDs allow {CRD_ITEMS}"
            ));
        }
    }
    let bytes = spec.to_string().len();
    if bytes > OBJECT_BYTES {
        let size = DisplayBytes(bytes as u64);
        warnings
            .push(format!("the workflow takes {size}; Kubernetes stores objects of about 1 MiB"));
    }
    warnings
}

/// The objects of the input file, with the workflow ready to be submitted.
fn documents(manifest: &Manifest, mut spec: Value) -> Vec<Value> {
    let mut documents = manifest.objects.own.clone();
    let workflow = &mut documents[manifest.objects.position];
    quote_loose_scalars(&mut spec);
    *field(workflow, manifest.objects.spec_path()) = spec;
    remove(workflow, "status");
    if let Some(metadata) = workflow.get_mut("metadata") {
        for key in ["uid", "resourceVersion", "generation", "creationTimestamp", "managedFields"] {
            remove(metadata, key);
        }
        // The controller ignores a workflow that is labelled as completed.
        if let Some(labels) = metadata.get_mut("labels") {
            remove(labels, "workflows.argoproj.io/completed");
            remove(labels, "workflows.argoproj.io/phase");
        }
    }
    documents
}

/// Argo takes `value: 3` and `cpu: 1` as text, and its schema allows nothing else.
fn quote_loose_scalars(value: &mut Value) {
    let quote = |scalar: &mut Value| {
        if scalar.is_number() || scalar.is_boolean() {
            *scalar = scalar.to_string().into();
        }
    };
    let Value::Object(fields) = value else {
        return children(value).for_each(quote_loose_scalars);
    };
    for (key, child) in fields {
        match key.as_str() {
            // These hold the user's own data.
            "withItems" | "plugin" => {}
            "parameters" | "env" => children(child).flat_map(children).for_each(quote),
            "requests" | "limits" | "nodeSelector" | "withSequence" | "retryStrategy" => {
                children(child).for_each(quote)
            }
            _ => quote_loose_scalars(child),
        }
    }
}

/// `base` with `suffix`, and with a number too if that is taken.
fn unused_name(base: &str, suffix: &str, is_taken: impl Fn(&str) -> bool) -> String {
    // Argo allows 128 characters.
    let base: String = base.chars().take(110).collect();
    let (mut name, mut number) = (format!("{base}{suffix}"), 1);
    while is_taken(&name) {
        number += 1;
        name = format!("{base}{suffix}-{number}");
    }
    name
}
