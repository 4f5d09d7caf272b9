//! The DOT of `airflow dags show`, which draws the ends of a task group as vertices.

use super::budget::Budget;
use super::builder::Builder;
use super::dot::{Graph, Vertex};
use super::paths::{self, Role};
use super::{FormatError, Import, Imported};
use crate::model::Storage;
use crate::proto;

/// Airflow puts the graph's label on top, and gives every vertex the same style and no figures.
pub fn is_airflow(graph: &Graph) -> bool {
    const DRAWN: [&str; 7] = ["color", "fillcolor", "height", "label", "shape", "style", "width"];
    let is_drawn = |Vertex { attributes, .. }: &Vertex| {
        attributes.raw("style") == Some("filled,rounded")
            && attributes.iter().all(|(key, _)| DRAWN.contains(&key))
    };
    graph.attributes.raw("labelloc") == Some("t") && graph.vertices.iter().all(is_drawn)
}

fn role(vertex: &Vertex) -> Role {
    let is_join =
        ["upstream_join_id", "downstream_join_id"].iter().any(|end| vertex.id.ends_with(end));
    if is_join { Role::Passes } else { Role::Work }
}

/// Each task is a kind of its own, which its later runs share.
pub fn read(graph: &Graph, import: &Import, budget: &Budget) -> Result<Imported, FormatError> {
    let roles: Vec<_> = graph.vertices.iter().map(role).collect();
    let id = |vertex: usize| &*graph.vertices[vertex].id;
    let ids = (0..roles.len()).filter(|&vertex| roles[vertex] == Role::Work).map(id);
    let mut builder = Builder::new(import, ids.clone().map(|id| (id, id)));
    for id in ids {
        builder.add(proto::Task {
            id: id.to_owned(),
            kind: id.to_owned(),
            ..proto::Task::default()
        })?;
    }
    let paths = paths::between_work(&roles, graph.links(), budget)?;
    let edges = paths.iter().map(|path| (id(path.from), id(path.to), 0));
    builder.finish(&graph.name, Storage::Disk, edges, Vec::new())
}

#[cfg(test)]
mod tests {
    use crate::formats::testing::{edges, workflow};

    #[test]
    fn log_lines_and_the_ends_of_groups_are_no_tasks() {
        let text = r#"[2025-01-01T00:00:00] {plugins.py:37} INFO - loaded "a plugin
digraph nightly {
    graph [label=nightly labelloc=t rankdir=LR]
    node [shape=rectangle style="filled,rounded"]
    fetch -> "g.upstream_join_id" -> {"g.x" "g.y"} -> "g.downstream_join_id" -> mail
}"#;
        let read = workflow(text).unwrap().workflow;
        assert_eq!(edges(&read), ["fetch>g.x:0", "fetch>g.y:0", "g.x>mail:0", "g.y>mail:0"]);
        assert_eq!(read.tasks().len(), 4);
        assert_eq!(read.tasks().raw[1].kind.as_deref(), Some("g.x"));
        assert!(workflow(&text.replace("mail", "")).unwrap_err().contains("line 6: expected"));
    }
}
