//! Graphviz files whose attributes give the weights.

mod lex;
mod parse;

pub use parse::{Attributes, Graph};

use super::units::{self, UnitError};
use super::{FormatError, Import, Imported};
use crate::proto;

pub fn is_dot(text: &str) -> bool {
    let mut words = lex::skip_blanks(text).split(|c: char| c.is_whitespace() || "{\"".contains(c));
    let first = words.next().unwrap_or_default();
    ["digraph", "strict", "graph"].iter().any(|keyword| first.eq_ignore_ascii_case(keyword))
}

pub fn read(graph: &Graph, import: &Import) -> Result<Imported, FormatError> {
    let task = |(id, attributes): &(String, Attributes)| {
        let bad = |problem| FormatError::field(format!("task {id:?}"), problem);
        let memory = weight(attributes, &["memory", "memorybytes", "mem"], units::bytes);
        Ok(proto::Task {
            id: id.clone(),
            work: weight(attributes, &["work", "runtime", "weight"], units::seconds)
                .map_err(bad)?,
            memory_bytes: memory.map_err(bad)?.map(|bytes| bytes as i64),
            cores: weight(attributes, &["cores"], units::cores).map_err(bad)?.unwrap_or(1.0),
            command: attributes.get("command").cloned().unwrap_or_default(),
            ..proto::Task::default()
        })
    };
    let edge = |(from, to, attributes): &(usize, usize, Attributes)| {
        let (from, to) = (graph.vertices[*from].0.clone(), graph.vertices[*to].0.clone());
        let bytes = weight(attributes, &["bytes", "size", "weight"], units::bytes)
            .map_err(|problem| FormatError::field(format!("edge {from:?} -> {to:?}"), problem))?;
        Ok(proto::Edge { from, to, bytes: bytes.unwrap_or(0) as i64 })
    };
    let storage = match graph.attributes.get("storage").map(|word| word.to_lowercase()).as_deref() {
        None | Some("disk") => proto::Storage::Disk,
        Some("memory") => proto::Storage::Memory,
        Some(other) => {
            return Err(FormatError::field(
                "the graph",
                format!("storage is {other:?}, but must be memory or disk"),
            ));
        }
    };
    let message = proto::Workflow {
        name: graph.name.clone(),
        storage: storage.into(),
        tasks: graph.vertices.iter().map(task).collect::<Result<_, FormatError>>()?,
        edges: graph.edges.iter().map(edge).collect::<Result<_, FormatError>>()?,
    };
    Imported::from_message(message, import, Vec::new())
}

/// The first of the attributes `keys` that is set.
fn weight<T>(
    attributes: &Attributes,
    keys: &[&str],
    parse: fn(&str) -> Result<T, UnitError>,
) -> Result<Option<T>, String> {
    let given = keys.iter().find_map(|&key| attributes.get_key_value(key));
    given.map(|(key, text)| parse(text).map_err(|error| format!("{key} {error}"))).transpose()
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
    fn errors_give_the_line_or_the_task() {
        let refusal = |text: &str| workflow(text).unwrap_err();
        assert!(refusal("graph { a }").contains("expected `digraph`"));
        assert!(refusal("digraph {\n a -> \n}").contains("line 3: expected a name"));
        assert!(refusal("digraph {\n a [label=\"x]\n}").contains("line 2: '\"' is stray"));
        assert!(refusal("digraph { a [work=soon] }").contains(r#"task "a": work "soon""#));
        assert!(refusal(&format!("digraph {}", "{".repeat(9999))).contains("64 subgraphs"));
    }
}
