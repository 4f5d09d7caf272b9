//! Fetches an Argo Workflow with its templates, and reads its graph.

use std::collections::{BTreeMap, BTreeSet, HashSet};

use kube::api::{ApiResource, DynamicObject, GroupVersionKind};
use kube::{Api, Client};
use serde_json::Value;

use super::action::{Reading, Traits};
use super::claim::{GroupKey, Origin};
use super::pod::{SIZE_MEMORY, is_true};
use crate::formats::argo::{TemplateReference, task_kind, template_references};
use crate::formats::{self, Import, Source};

const OPT_IN: &str = "dagstow/schedule";
/// Argo sets this label to `true` once a Workflow has ended.
pub const COMPLETED: &str = "workflows.argoproj.io/completed";
/// The most WorkflowTemplates that are fetched for one Workflow.
const TEMPLATES: usize = 256;

pub fn resource(kind: &str) -> ApiResource {
    ApiResource::from_gvk(&GroupVersionKind::gvk("argoproj.io", "v1alpha1", kind))
}

/// Returns `None` if the Workflow has ended, or is gone.
pub async fn fetch(client: &Client, group: &GroupKey, import: Import) -> Option<Reading> {
    let unreadable =
        |why| Reading { is_labelled: false, graph: Err(why), traits: Traits::default() };
    let (namespace, key) = (&group.workflow.namespace, group.workflow.key());
    let api = Api::namespaced_with(client.clone(), namespace, &resource("Workflow"));
    let workflow = match get(&api, &group.workflow.name).await {
        Ok(workflow) => workflow?,
        Err(error) => return Some(unreadable(error.to_string())),
    };
    let uid = workflow["metadata"]["uid"].as_str().unwrap_or_default().to_owned();
    if group.origin != (Origin::Argo { uid }) || workflow["metadata"]["labels"][COMPLETED] == "true"
    {
        return None;
    }
    let templates = fetch_templates(client, namespace, &workflow).await;
    let reading = tokio::task::spawn_blocking(move || read(key, &workflow, &templates, import));
    Some(reading.await.unwrap_or_else(|error| unreadable(error.to_string())))
}

async fn get(api: &Api<DynamicObject>, name: &str) -> kube::Result<Option<Value>> {
    let object = api.get_opt(name).await?;
    object.map(serde_json::to_value).transpose().map_err(kube::Error::SerdeError)
}

/// A template that cannot be had is left out: the Workflow's status may have stored it.
async fn fetch_templates(client: &Client, namespace: &str, workflow: &Value) -> Vec<Value> {
    let mut open: Vec<_> = template_references(workflow).into_iter().collect();
    let (mut seen, mut templates) = (BTreeSet::new(), Vec::new());
    while let Some(reference) = open.pop().filter(|_| seen.len() < TEMPLATES) {
        if !seen.insert(reference.clone()) {
            continue;
        }
        let (TemplateReference { name, is_cluster }, client) = (reference, client.clone());
        let api = match is_cluster {
            true => Api::all_with(client, &resource("ClusterWorkflowTemplate")),
            false => Api::namespaced_with(client, namespace, &resource("WorkflowTemplate")),
        };
        // The name goes into a path.
        if !name.chars().all(|c| c.is_ascii_alphanumeric() || "-.".contains(c)) {
            continue;
        }
        match get(&api, &name).await {
            Ok(template) => {
                open.extend(template.iter().flat_map(template_references));
                templates.extend(template);
            }
            Err(error) => {
                tracing::warn!(template = name, %error, "a template could not be fetched")
            }
        }
    }
    templates
}

pub fn read(key: String, workflow: &Value, templates: &[Value], import: Import) -> Reading {
    let source = |object: &Value| Source::new(&key, object.to_string());
    let objects: Vec<_> = [workflow].into_iter().chain(templates).collect();
    let import = Import {
        templates: templates.iter().map(source).collect(),
        loop_lengths: one_item_each(&objects),
        ..import
    };
    let graph = formats::read_workflow(&source(workflow), &import).map(|mut input| {
        input.workflow.rename(key.clone());
        input.warnings.retain(|warning| !warning.starts_with("--items"));
        (input.workflow, input.warnings)
    });
    let is_set =
        |part: &str, key: &str| workflow["metadata"][part][key].as_str().is_some_and(is_true);
    let traits = Traits {
        kind_prefix: task_kind(workflow, None, ""),
        sizes_memory: is_set("annotations", SIZE_MEMORY),
        retried: retried_templates(workflow, templates),
    };
    let graph = graph.map_err(|error| error.to_string());
    Reading { is_labelled: is_set("labels", OPT_IN), graph, traits }
}

/// Expects one item of each loop whose length is neither known nor stated. That gives the loop its
/// place in the graph, which the pods of the further items then share.
fn one_item_each(objects: &[&Value]) -> BTreeMap<String, usize> {
    let (mut loops, mut stated, mut open) = (BTreeSet::new(), BTreeSet::new(), objects.to_vec());
    while let Some(value) = open.pop() {
        if !(value["withParam"].is_null() && value["withSequence"].is_null()) {
            loops.extend(value["name"].as_str());
        }
        for (key, field) in value.as_object().into_iter().flatten() {
            stated.extend(key.strip_prefix("dagstow/items."));
            open.push(field);
        }
        open.extend(value.as_array().into_iter().flatten());
    }
    loops.difference(&stated).map(|&name| (name.to_owned(), 1)).collect()
}

/// A pod tells only the name of its template, so all templates of that name must agree.
fn retried_templates(workflow: &Value, templates: &[Value]) -> HashSet<String> {
    let base = &workflow["spec"]["workflowTemplateRef"]["name"];
    let base = templates.iter().filter(|template| template["metadata"]["name"] == *base);
    let specs: Vec<_> = [workflow].into_iter().chain(base).map(|object| &object["spec"]).collect();
    let defaults = specs.iter().map(|spec| &spec["templateDefaults"]["retryStrategy"]);
    let inherited: Vec<_> =
        defaults.chain(specs.iter().map(|spec| &spec["retryStrategy"])).collect();
    let (mut retried, mut others) = (HashSet::new(), HashSet::new());
    for object in [workflow].into_iter().chain(templates) {
        for template in object["spec"]["templates"].as_array().into_iter().flatten() {
            // Argo merges these field by field, so none may stand in the way.
            let all = inherited.iter().copied().chain([&template["retryStrategy"]]);
            let mut strategies = all.filter(|strategy| strategy.is_object()).peekable();
            let is_retried = strategies.peek().is_some() && strategies.all(retries_a_kill);
            let names = if is_retried { &mut retried } else { &mut others };
            names.extend(template["name"].as_str().map(str::to_owned));
        }
    }
    &retried - &others
}

fn retries_a_kill(strategy: &Value) -> bool {
    let limit = &strategy["limit"];
    let count = limit.as_u64().or_else(|| limit.as_str()?.parse().ok());
    (limit.is_null() || count > Some(0))
        && matches!(strategy["retryPolicy"].as_str(), None | Some("Always" | "OnFailure"))
        && strategy["expression"].is_null()
        && strategy["backoff"]["maxDuration"].is_null()
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_loop_of_unknown_length_gets_its_place_from_a_template_of_the_cluster() {
        let tasks = json!([
            {"name": "list", "template": "work"},
            {"name": "each", "template": "work", "depends": "list", "withParam": "{{tasks.list.outputs.result}}"},
            {"name": "sum", "template": "work", "depends": "each"},
        ]);
        let templates =
            json!([{"name": "main", "dag": {"tasks": tasks}}, {"name": "work", "container": {}}]);
        let object = |kind, name, spec| json!({"apiVersion": "argoproj.io/v1alpha1", "kind": kind, "metadata": {"name": name}, "spec": spec});
        let library = object(
            "WorkflowTemplate",
            "lib",
            json!({"entrypoint": "main", "templates": templates}),
        );
        let workflow = object("Workflow", "w", json!({"workflowTemplateRef": {"name": "lib"}}));
        let reading = read("lab/w".to_owned(), &workflow, &[library], Import::default());
        let (graph, _) = reading.graph.unwrap();
        let ids: Vec<_> = graph.tasks().iter().map(|task| &*task.id).collect();
        assert_eq!((ids, graph.dag().edge_count()), (vec!["list", "each(0)", "sum"], 2));
        assert_eq!(reading.traits.kind_prefix, "lib/");
    }

    #[test]
    fn only_a_strategy_that_is_sure_to_retry_a_kill_counts() {
        let strategies = [
            ("sure", json!({"limit": "2"})),
            ("endless", json!({"retryPolicy": "Always"})),
            ("none", json!(null)),
            ("zero", json!({"limit": 0})),
            ("unknown", json!({"limit": "{{inputs.parameters.n}}"})),
            ("errors", json!({"retryPolicy": "OnError"})),
            ("choosy", json!({"expression": "lastRetry.exitCode == '1'"})),
            ("hurried", json!({"backoff": {"maxDuration": "1m"}})),
        ];
        let templates =
            strategies.map(|(name, strategy)| json!({"name": name, "retryStrategy": strategy}));
        let retried = retried_templates(&json!({"spec": {"templates": templates}}), &[]);
        assert_eq!(retried, ["sure", "endless"].map(String::from).into());
    }
}
