//! The processes and operators of a pipeline, from either of Nextflow's drawings.

use std::borrow::Cow;

use crate::formats::FormatError;
use crate::formats::budget::{Budget, Cost};
use crate::formats::dot::{self, Graph};
use crate::formats::mermaid::{Flowchart, Node, Shape};
use crate::formats::paths::Role;

/// Operators that wait for all of their input.
const GATHERING: &str = "collect collectFile count groupTuple last reduce sum toList toSortedList";
const PASSING: &str = "branch buffer choice collate combine concat countBy countFasta countFastq \
    countJson countLines cross distinct dump filter first flatMap flatten groupBy ifEmpty into \
    join map max merge min mix multiMap phase print println randomSample separate set splitCsv \
    splitFasta splitFastq splitJson splitText spread subscribe take tap toDouble toFloat \
    toInteger toLong transpose unique until view";

pub struct Pipeline<'a> {
    pub name: &'a str,
    pub steps: Vec<Step<'a>>,
    pub edges: Vec<(usize, usize)>,
    /// Set if neighbouring operators are drawn as one, which joins paths that are really apart:
    /// for each step, its place in the script. No path leads to an earlier place.
    pub places: Option<Vec<u32>>,
}

/// A process, or a source, operator or output without a name.
pub struct Step<'a> {
    pub role: Role,
    pub name: Cow<'a, str>,
}

impl<'a> Step<'a> {
    fn process(name: impl Into<Cow<'a, str>>) -> Self {
        Self { role: Role::Work, name: name.into() }
    }

    fn operator(name: &str) -> Self {
        let role = if is_in(GATHERING, name) { Role::Gathers } else { Role::Passes };
        Self { role, name: "".into() }
    }
}

fn is_in(operators: &str, name: &str) -> bool {
    operators.split(' ').any(|operator| operator == name)
}

/// Nextflow numbers its vertices in the order of the script: `v0`, or in older versions `p0`.
fn place(id: &str) -> Option<u32> {
    id.strip_prefix(['v', 'p'])?.parse().ok()
}

/// Every vertex is numbered, has a label or the shape of an operator, and has no figures.
pub fn is_nextflow(graph: &Graph) -> bool {
    const DRAWN: [&str; 5] = ["label", "xlabel", "shape", "fixedsize", "width"];
    graph.vertices.iter().all(|vertex| {
        place(&vertex.id).is_some()
            && (vertex.attributes.raw("label").is_some() || is_operator(vertex))
            && vertex
                .attributes
                .iter()
                .all(|(key, _)| DRAWN.iter().any(|known| key.eq_ignore_ascii_case(known)))
    }) && graph.vertices.iter().any(|vertex| vertex.attributes.raw("label").is_some())
}

fn is_operator(vertex: &dot::Vertex) -> bool {
    matches!(vertex.attributes.raw("shape"), Some("point" | "circle"))
}

impl<'a> Pipeline<'a> {
    pub fn from_dot(graph: &'a Graph) -> Self {
        let step = |vertex: &'a dot::Vertex| match is_operator(vertex) {
            true => Step::operator(vertex.attributes.raw("xlabel").unwrap_or_default()),
            false => {
                Step::process(vertex.attributes.get("label").unwrap_or(Cow::Borrowed(&vertex.id)))
            }
        };
        let steps = graph.vertices.iter().map(step).collect();
        Self { name: &graph.name, steps, edges: graph.links().collect(), places: None }
    }

    /// Returns `None` unless Nextflow drew the chart.
    pub fn from_mermaid(
        chart: &'a Flowchart,
        budget: &Budget,
    ) -> Result<Option<Self>, FormatError> {
        let places: Option<Vec<_>> = chart.nodes.iter().map(|node| place(node.id)).collect();
        // Older versions draw a process as a box, and every operator.
        let is_old = chart.nodes.iter().all(|node| node.id.starts_with('p'));
        let process = if is_old { Shape::Box } else { Shape::Stadium };
        if places.is_none() || !chart.nodes.iter().any(|node| node.shape == process) {
            return Ok(None);
        }
        // With `dag.verbose`, edges have labels, and operators look like processes.
        let is_verbose = !is_old && chart.has_edge_labels;
        let step = |node: &'a Node| {
            let is_operator =
                is_verbose && (is_in(GATHERING, node.label) || is_in(PASSING, node.label));
            if node.shape != process || is_operator {
                return Ok(Step::operator(node.label));
            }
            let workflows = chart.titles_around(node).into_iter().map(workflow_name);
            let parts: Vec<_> =
                workflows.filter(|name| !name.is_empty()).chain([node.label]).collect();
            budget.spend(Cost::TextBytes, parts.iter().map(|part| part.len() + 1).sum())?;
            Ok(Step::process(parts.join(":")))
        };
        let steps = chart.nodes.iter().map(step).collect::<Result<_, FormatError>>()?;
        let places = places.filter(|_| !is_old && !is_verbose);
        Ok(Some(Self { name: "", steps, edges: chart.edges.clone(), places }))
    }
}

/// A workflow's subgraph is titled `INNER` or `OUTER:INNER [INNER]`.
fn workflow_name(title: &str) -> &str {
    title.split_once('[').map_or(title, |(_, name)| name).trim_matches([']', '"', ' '])
}
