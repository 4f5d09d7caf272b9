//! The WorkflowTemplates and ClusterWorkflowTemplates that an object refers to.

use std::collections::BTreeSet;

use serde_json::Value;

use super::json::list;

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct TemplateReference {
    pub name: String,
    /// Whether it is a ClusterWorkflowTemplate, rather than one of the workflow's namespace.
    pub is_cluster: bool,
}

/// All that the `templateRef`s and the `workflowTemplateRef` in `object` name outright, without a
/// tag. Those templates may refer to further ones.
pub fn template_references(object: &Value) -> BTreeSet<TemplateReference> {
    let (mut found, mut open) = (BTreeSet::new(), vec![object]);
    while let Some(value) = open.pop() {
        for reference in [&value["templateRef"], &value["workflowTemplateRef"]] {
            let name = reference["name"].as_str().filter(|name| !name.contains("{{"));
            let is_cluster = reference["clusterScope"] == true;
            found.extend(name.map(|name| TemplateReference { name: name.to_owned(), is_cluster }));
        }
        open.extend(value.as_object().into_iter().flat_map(|fields| fields.values()));
        open.extend(list(value));
    }
    found
}
