//! Finds the workflow among Kubernetes objects, and completes its spec.

use std::collections::HashSet;

use serde_json::{Value, json};

use super::budget::weight;
use super::json::{children, field, is_set, list, overlay, put_named, remove, text};
use super::{TemplateReference, template_references, yaml};
use crate::formats::{FormatError, Import, Source};

const RUNNABLE: [&str; 2] = ["Workflow", "CronWorkflow"];
const TEMPLATES: [&str; 2] = ["WorkflowTemplate", "ClusterWorkflowTemplate"];

#[derive(Debug)]
pub struct Objects {
    /// Those of the workflow's own file.
    pub own: Vec<Value>,
    /// Those of further files.
    further: Vec<Value>,
    /// The position of the workflow in `own`.
    pub position: usize,
    /// Its spec, with that of its `workflowTemplateRef` and with the parameters given.
    pub spec: Value,
}

impl Objects {
    pub fn new(
        documents: Vec<Value>,
        import: &Import,
        warnings: &mut Vec<String>,
    ) -> Result<Self, FormatError> {
        let own = flatten(documents);
        let further = read_templates(&import.templates)?;
        let candidates = candidates(&own);
        let &position = candidates.first().ok_or(FormatError::Unrecognised(
            "an Argo Workflow, CronWorkflow, WorkflowTemplate or ClusterWorkflowTemplate",
        ))?;
        let mut objects = Self { own, further, position, spec: Value::Null };
        if candidates.len() > 1 {
            let (count, name) = (candidates.len(), objects.name());
            warnings.push(format!("the file holds {count} workflows; planning only {name:?}"));
        }
        objects.spec = objects.joined_spec()?;
        for (name, value) in &import.parameters {
            let parameters = field(&mut objects.spec, &["arguments", "parameters"]);
            if !list(parameters).iter().any(|known| known["name"] == *name) {
                warnings.push(format!("the workflow declares no parameter {name:?}; adding it"));
            }
            put_named(parameters, [json!({"name": name, "value": value})]);
        }
        // A value wins over a `valueFrom` that it was merged with.
        let parameters =
            objects.spec.pointer_mut("/arguments/parameters").into_iter().flat_map(children);
        for parameter in parameters.filter(|parameter| !parameter["value"].is_null()) {
            remove(parameter, "valueFrom");
        }
        Ok(objects)
    }

    pub fn workflow(&self) -> &Value {
        &self.own[self.position]
    }

    pub fn name(&self) -> String {
        match &self.workflow()["metadata"] {
            metadata if is_set(&metadata["name"]) => text(&metadata["name"]).into(),
            metadata => text(&metadata["generateName"]).trim_end_matches('-').into(),
        }
    }

    /// Whether other workflows can call its templates.
    pub fn is_template(&self) -> bool {
        is_one_of(self.workflow(), TEMPLATES)
    }

    /// Where the workflow keeps its spec.
    pub fn spec_path(&self) -> &'static [&'static str] {
        if self.workflow()["kind"] == "CronWorkflow" {
            &["spec", "workflowSpec"]
        } else {
            &["spec"]
        }
    }

    /// Every WorkflowTemplate and ClusterWorkflowTemplate as a reference to it, and its spec.
    pub fn workflow_templates(&self) -> impl Iterator<Item = (Value, &Value)> {
        let objects =
            self.own.iter().chain(&self.further).filter(|object| is_one_of(object, TEMPLATES));
        objects.map(|object| {
            let is_cluster = object["kind"] == "ClusterWorkflowTemplate";
            (reference(&text(&object["metadata"]["name"]), is_cluster), &object["spec"])
        })
    }

    fn joined_spec(&self) -> Result<Value, FormatError> {
        let stored = &self.workflow()["status"]["storedWorkflowTemplateSpec"];
        let own = self.spec_path().iter().fold(self.workflow(), |value, &key| &value[key]);
        let wanted = &own["workflowTemplateRef"];
        let mut spec = if is_set(stored) {
            stored.clone()
        } else if is_set(wanted) {
            let name = text(&wanted["name"]);
            let wanted = reference(&name, wanted["clusterScope"] == true);
            let found = self.workflow_templates().find(|(known, _)| *known == wanted);
            let missing = format!("{name:?} is not among the files; add it with --templates");
            let (_, base) =
                found.ok_or_else(|| FormatError::field("workflowTemplateRef", missing))?;
            let mut spec = overlay(base, own);
            prefer_own_parameters(&mut spec, own);
            spec
        } else {
            own.clone()
        };
        remove(&mut spec, "workflowTemplateRef");
        Ok(spec)
    }
}

/// A parameter of the workflow replaces the template's as a whole.
fn prefer_own_parameters(spec: &mut Value, own: &Value) {
    let given = list(&own["arguments"]["parameters"]).iter();
    let looked_up: HashSet<_> =
        given.filter(|given| is_set(&given["valueFrom"])).map(|given| &given["name"]).collect();
    for parameter in spec.pointer_mut("/arguments/parameters").into_iter().flat_map(children) {
        if looked_up.contains(&parameter["name"]) {
            remove(parameter, "value");
        }
    }
}

/// A `templateRef` without its `template`.
pub fn reference(name: &str, is_cluster: bool) -> Value {
    if is_cluster { json!({"name": name, "clusterScope": true}) } else { json!({"name": name}) }
}

/// The objects in a file that completes the workflow's own.
pub fn read_file(source: &Source) -> Result<Vec<Value>, FormatError> {
    let blame = |error: FormatError| FormatError::field(&source.name, error.to_string());
    let text = source.text().map_err(|file| blame(file.error))?;
    yaml::parse(&text).map(flatten).map_err(blame)
}

/// Files without a template are not parsed, since a folder may hold anything else too.
fn read_templates(sources: &[Source]) -> Result<Vec<Value>, FormatError> {
    let (mut templates, mut bytes) = (Vec::new(), 0);
    for source in sources {
        if source.text().is_ok_and(|text| !text.contains(TEMPLATES[0])) {
            continue;
        }
        for object in read_file(source)?.into_iter().filter(|object| is_one_of(object, TEMPLATES)) {
            bytes += weight(&object);
            templates.push(object);
        }
        if bytes > yaml::TREE_BYTES {
            let limit = "256 MiB once they are parsed";
            return Err(FormatError::TooLarge { what: "a set of templates", limit });
        }
    }
    Ok(templates)
}

/// Opens the lists that `kubectl get` and `argo list` print.
fn flatten(documents: Vec<Value>) -> Vec<Value> {
    let open = |mut document: Value| {
        let is_list = document["kind"].is_null() || text(&document["kind"]).ends_with("List");
        match document.get_mut("items").filter(|_| is_list).map(Value::take).unwrap_or(document) {
            Value::Array(items) => flatten(items),
            object => vec![object],
        }
    };
    documents.into_iter().flat_map(open).collect()
}

fn is_one_of(object: &Value, kinds: [&str; 2]) -> bool {
    let version = text(&object["apiVersion"]);
    let is_argo = version.is_empty() || version.starts_with("argoproj.io/");
    is_argo && kinds.iter().any(|&kind| object["kind"] == kind)
}

/// Workflows; or else the templates that look most like one: with an entrypoint, and not called.
fn candidates(objects: &[Value]) -> Vec<usize> {
    let called: HashSet<_> = objects
        .iter()
        .flat_map(template_references)
        .map(|TemplateReference { name, .. }| name)
        .collect();
    let rank = |object: &Value| {
        let is_called = called.contains(&*text(&object["metadata"]["name"]));
        match is_one_of(object, TEMPLATES) {
            true => Some((false, is_set(&object["spec"]["entrypoint"]), !is_called)),
            false => is_one_of(object, RUNNABLE).then_some((true, true, true)),
        }
    };
    let best = objects.iter().filter_map(rank).max();
    (0..objects.len()).filter(|&at| best.is_some() && rank(&objects[at]) == best).collect()
}
