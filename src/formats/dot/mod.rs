//! Graphviz files whose attributes give the weights.

mod attributes;
mod lex;
mod parse;

pub use parse::{Graph, Vertex};

use super::budget::Budget;
use super::builder::Builder;
use super::{FormatError, Import, Imported, resources, units};
use crate::model::Storage;
use crate::proto;

pub fn read(graph: &Graph, import: &Import, budget: &Budget) -> Result<Imported, FormatError> {
    let storage = match graph.attributes.get("storage").map(|word| word.to_lowercase()).as_deref() {
        None | Some("disk") => Storage::Disk,
        Some("memory") => Storage::Memory,
        Some(other) => {
            let problem = format!("storage is {other:?}, but must be memory or disk");
            return Err(FormatError::field("the graph", problem));
        }
    };
    let names = graph.vertices.iter();
    let names =
        names.map(|vertex| (&*vertex.id, vertex.attributes.raw("kind").unwrap_or_default()));
    let mut builder = Builder::new(import, names);
    for vertex in &graph.vertices {
        let blame = |problem| FormatError::field(format!("task {:?}", vertex.id), problem);
        let task = task(vertex).map_err(blame)?;
        resources::count(&task.resources, budget)?;
        builder.add(task)?;
    }
    let id = |vertex: usize| &*graph.vertices[vertex].id;
    let mut sizes = vec![None; graph.edge_attributes.len()];
    for edge in &graph.edges {
        if sizes[edge.attributes].is_none() {
            let attributes = &graph.edge_attributes[edge.attributes];
            let bytes = attributes.parse(&["bytes", "size", "weight"], units::bytes).map_err(
                |problem| {
                    FormatError::field(
                        format!("edge {:?} -> {:?}", id(edge.from), id(edge.to)),
                        problem,
                    )
                },
            )?;
            sizes[edge.attributes] = Some(bytes.unwrap_or(0));
        }
    }
    let edges = graph.edges.iter();
    let edges = edges.map(|edge| (id(edge.from), id(edge.to), sizes[edge.attributes].unwrap_or(0)));
    builder.finish(&graph.name, storage, edges, Vec::new())
}

fn task(Vertex { id, attributes }: &Vertex) -> Result<proto::Task, String> {
    let text = |key| attributes.get(key).unwrap_or_default().into_owned();
    let bytes = |keys| attributes.parse(keys, |text| units::bytes(text).map(|bytes| bytes as i64));
    let mut resources = resources::list(&text("resources"))?;
    for (key, amount) in attributes.iter() {
        if let Some(name) = resources::name(key) {
            resources
                .insert(name, units::amount(amount).map_err(|error| format!("{key} {error}"))?);
        }
    }
    Ok(proto::Task {
        id: id.to_string(),
        kind: text("kind"),
        command: text("command"),
        work: attributes.parse(&["work", "runtime", "weight"], units::seconds)?,
        memory_bytes: bytes(&["memory", "memorybytes", "mem"])?,
        input_bytes: bytes(&["inputbytes"])?,
        cores: attributes.parse(&["cores"], units::cores)?.unwrap_or_default(),
        resources,
        ..proto::Task::default()
    })
}

#[cfg(test)]
mod tests {
    use crate::formats::testing::{edges, workflow};

    #[test]
    fn weights_come_from_attributes_and_defaults() {
        let text = r#"// A comment.
            strict DiGraph "g" { rankdir=LR; node [memory=1Ki] edge [bytes=5]
              a [work=90s, cores=2]; "b \"1\"" [Weight="2"; label=<<b>x</b>>]
              a:out -> {"b \"1\"" c} -> d [bytes=7] /* no more */
              subgraph cluster_x { node [memory=9] e } a->e a -> e }"#;
        let read = workflow(text).unwrap().workflow;
        let tasks: Vec<_> = read.tasks().iter().map(|task| (task.work, task.memory)).collect();
        assert_eq!(tasks, [(90.0, 1024), (2.0, 1024), (60.0, 1024), (60.0, 1024), (60.0, 9)]);
        assert_eq!(edges(&read), ["a>b \"1\":7", "a>c:7", "a>e:5", "b \"1\">d:7", "c>d:7"]);
    }

    #[test]
    fn attributes_give_kinds_input_sizes_and_further_resources() {
        let text = r#"digraph { node [kind=align] a [input_bytes=1Ki gpus=2 "amd.com/gpu"=1]
                                b [ephemeral_storage=1Ki resources="licence=3"] }"#;
        let tasks = workflow(text).unwrap().into_message().tasks;
        let shown = |at: usize| {
            format!("{} {:?} {:?}", tasks[at].kind, tasks[at].input_bytes, tasks[at].resources)
        };
        assert_eq!(shown(0), r#"align Some(1024) {"amd.com/gpu": 1.0, "nvidia.com/gpu": 2.0}"#);
        assert_eq!(shown(1), r#"align None {"ephemeral-storage": 1024.0, "licence": 3.0}"#);
    }

    #[test]
    fn a_graph_in_a_script_is_not_the_workflow() {
        let text = "tasks:\n- id: draw\n  command: |\n    digraph g { a -> b }";
        assert_eq!(workflow(text).unwrap().commands, ["digraph g { a -> b }\n"]);
    }

    #[test]
    fn errors_give_the_line_or_the_task() {
        let refusal = |text: &str| workflow(text).unwrap_err();
        assert!(refusal("graph { a }").contains("expected `digraph`"));
        assert!(refusal("digraph {\n a -> \n}").contains("line 3: expected a name"));
        assert!(refusal("digraph {\n a [label=\"x]\n}").contains("line 2: '\"' is stray"));
        assert!(refusal("digraph { a [work=soon] }").contains(r#"task "a": work "soon""#));
        assert!(refusal(&format!("digraph {}", "{".repeat(9999))).contains("64 subgraphs"));
    }
}
