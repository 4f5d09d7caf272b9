//! The kinds of tasks: names that stay the same from run to run.

use serde_json::Value;

use super::json::{is_set, text};

/// Argo names each run of a CronWorkflow after its time, and says in this label whose it is.
const CRON_LABEL: &str = "workflows.argoproj.io/cron-workflow";

/// The kind of the pods of `template`, such as `imaging/resize`.
///
/// `workflow` is the whole object. `holder` names the WorkflowTemplate or ClusterWorkflowTemplate
/// if a `templateRef` led to the template. An inline template goes by the name of the template
/// around it, a dot and the name of its task.
pub fn task_kind(workflow: &Value, holder: Option<&str>, template: &str) -> String {
    let (metadata, spec) = (&workflow["metadata"], &workflow["spec"]);
    let names = [
        &spec["workflowTemplateRef"]["name"],
        &spec["workflowSpec"]["workflowTemplateRef"]["name"],
        &metadata["labels"][CRON_LABEL],
        &metadata["generateName"],
        &metadata["name"],
    ];
    let own = text(names.into_iter().find(|name| is_set(name)).unwrap_or(&Value::Null));
    format!("{}/{template}", holder.unwrap_or(own.trim_end_matches('-')))
}
