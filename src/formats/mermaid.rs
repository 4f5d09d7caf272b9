//! Mermaid's flowcharts, bare or inside a page, as far as they describe nodes and edges.

use std::collections::HashMap;

use super::budget::{Budget, Cost};
use super::builder::Builder;
use super::text::lines_with_rest;
use super::{FormatError, Import, Imported};
use crate::model::Storage;
use crate::proto;

const MAX_DEPTH: usize = 64;
/// Statements that only change the looks.
const STYLING: [&str; 8] =
    ["style", "classDef", "class", "linkStyle", "click", "direction", "accTitle:", "accDescr:"];
/// The brackets around a label. Those that start alike have the longest first.
const BRACKETS: [(&str, &str, Shape); 10] = [
    ("(((", ")))", Shape::Other),
    ("((", "))", Shape::Other),
    ("([", "])", Shape::Stadium),
    ("(", ")", Shape::Other),
    ("[[", "]]", Shape::Other),
    ("[(", ")]", Shape::Other),
    ("[", "]", Shape::Box),
    ("{{", "}}", Shape::Other),
    ("{", "}", Shape::Other),
    (">", "]", Shape::Other),
];

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Shape {
    Box,
    Stadium,
    Other,
}

pub struct Node<'a> {
    pub id: &'a str,
    pub label: &'a str,
    pub shape: Shape,
    subgraph: Option<usize>,
}

struct Subgraph<'a> {
    title: &'a str,
    parent: Option<usize>,
}

#[derive(Default)]
pub struct Flowchart<'a> {
    pub nodes: Vec<Node<'a>>,
    pub edges: Vec<(usize, usize)>,
    pub has_edge_labels: bool,
    subgraphs: Vec<Subgraph<'a>>,
}

impl<'a> Flowchart<'a> {
    /// Returns `None` unless the text has a flowchart.
    pub fn parse(text: &'a str, budget: &Budget) -> Result<Option<Self>, FormatError> {
        let Some(body) = start(text) else { return Ok(None) };
        let first_line = text[..text.len() - body.len()].matches('\n').count() + 1;
        let mut parser = Parser {
            chart: Self::default(),
            index: HashMap::new(),
            open: Vec::new(),
            rest: "",
            line: 0,
            budget,
        };
        for (number, line) in (first_line..).zip(body.lines().map(str::trim)) {
            (parser.line, parser.rest) = (number, line);
            while !parser.rest.is_empty() {
                // The end of the page's element, or of a block in Markdown.
                if parser.rest.starts_with("</") || parser.rest.starts_with("```") {
                    return Ok(Some(parser.chart));
                }
                parser.statement()?;
            }
        }
        Ok(Some(parser.chart))
    }

    /// Those of the subgraphs that hold the node, outermost first.
    pub fn titles_around(&self, node: &Node) -> Vec<&'a str> {
        let around = std::iter::successors(node.subgraph, |&at| self.subgraphs[at].parent);
        let mut titles: Vec<_> = around.map(|at| self.subgraphs[at].title).collect();
        titles.reverse();
        titles
    }
}

/// What follows `flowchart TB`. An indented chart below other text is one only in a page, since it
/// may be part of a script in YAML.
fn start(text: &str) -> Option<&str> {
    let is_page = text.trim_start().starts_with('<');
    lines_with_rest(text.trim_start()).find_map(|(line, rest)| {
        let after_tag = line.rsplit_once("mermaid\">").map_or(line, |(_, after)| after);
        let header = if is_page { after_tag.trim_start() } else { line };
        let direction = header.strip_prefix("flowchart").or(header.strip_prefix("graph"))?;
        let (direction, after) = direction.split_once(';').unwrap_or((direction, ""));
        let is_header = header == "flowchart"
            || (direction.starts_with(' ')
                && ["TB", "TD", "BT", "LR", "RL"].contains(&direction.trim()));
        is_header.then(|| &rest[line.len() - after.len()..])
    })
}

struct Parser<'a, 'b> {
    chart: Flowchart<'a>,
    index: HashMap<&'a str, usize>,
    /// The subgraphs that have not ended.
    open: Vec<usize>,
    /// What is left of the line.
    rest: &'a str,
    line: usize,
    budget: &'b Budget,
}

impl<'a> Parser<'a, '_> {
    fn statement(&mut self) -> Result<(), FormatError> {
        let keyword = self.rest.split([' ', '\t', ';']).next().unwrap_or_default();
        if self.rest.starts_with("%%") {
            self.rest = "";
        } else if keyword.is_empty() || STYLING.contains(&keyword) {
            self.until_semicolon();
        } else if keyword == "end" {
            self.open.pop();
            self.until_semicolon();
        } else if keyword == "subgraph" {
            if self.open.len() == MAX_DEPTH {
                return Err(FormatError::TooLarge { what: "nesting", limit: "64 subgraphs" });
            }
            self.budget.spend(Cost::Vertices, 1)?;
            let title = self.until_semicolon()[keyword.len()..].trim();
            self.chart.subgraphs.push(Subgraph { title, parent: self.open.last().copied() });
            self.open.push(self.chart.subgraphs.len() - 1);
        } else {
            self.chain()?;
        }
        Ok(())
    }

    /// Such as `a --> b & c -->|label| d`.
    fn chain(&mut self) -> Result<(), FormatError> {
        let mut tails = self.nodes()?;
        while !self.rest.is_empty() && !self.rest.starts_with([';', '<', '%']) {
            self.arrow()?;
            let heads = self.nodes()?;
            self.budget.spend(Cost::Edges, tails.len().saturating_mul(heads.len()))?;
            for &from in &tails {
                self.chart.edges.extend(heads.iter().map(|&to| (from, to)));
            }
            tails = heads;
        }
        Ok(())
    }

    fn arrow(&mut self) -> Result<(), FormatError> {
        let mut shaft = self.take_while(|c| "-=.".contains(c));
        if ["--", "==", "-."].contains(&shaft) && !self.rest.starts_with('>') {
            // As in `a -- label --> b`.
            shaft = self.take_while(|c| c != '>');
        }
        if shaft.len() < 2 || !self.eat(">") {
            return Err(
                self.expected("an arrow such as `-->`, since a workflow's edges have a direction")
            );
        }
        if self.eat("|") {
            self.chart.has_edge_labels = true;
            self.through("|")?;
        }
        Ok(())
    }

    fn nodes(&mut self) -> Result<Vec<usize>, FormatError> {
        let mut nodes = vec![self.node()?];
        while self.eat("&") {
            nodes.push(self.node()?);
        }
        Ok(nodes)
    }

    fn node(&mut self) -> Result<usize, FormatError> {
        let id = self.word().ok_or_else(|| self.expected("a node"))?;
        let at = *self.index.entry(id).or_insert(self.chart.nodes.len());
        if at == self.chart.nodes.len() {
            self.budget.spend(Cost::Vertices, 1)?;
            self.chart.nodes.push(Node { id, label: id, shape: Shape::Other, subgraph: None });
        }
        if let Some((_, close, shape)) = BRACKETS.into_iter().find(|(open, ..)| self.eat(open)) {
            let quote = if self.eat("\"") { "\"" } else { "" };
            let label = self.through(&format!("{quote}{close}"))?.trim();
            self.chart.nodes[at] = Node { id, label, shape, subgraph: self.open.last().copied() };
        }
        if self.eat(":::") {
            self.word();
        }
        Ok(at)
    }

    /// A name, which may have single dashes and dots inside.
    fn word(&mut self) -> Option<&'a str> {
        let (text, is_letter) = (self.rest, |c: char| c.is_alphanumeric() || c == '_');
        let ends = |&(at, c): &(usize, char)| {
            !(is_letter(c) || (at > 0 && "-.".contains(c) && text[at + 1..].starts_with(is_letter)))
        };
        let end = text.char_indices().find(ends).map_or(text.len(), |(at, _)| at);
        (end > 0).then(|| self.take(end))
    }

    fn take(&mut self, bytes: usize) -> &'a str {
        let (taken, rest) = self.rest.split_at(bytes);
        self.rest = rest.trim_start();
        taken
    }

    fn take_while(&mut self, is_wanted: impl Fn(char) -> bool) -> &'a str {
        self.take(self.rest.find(|c| !is_wanted(c)).unwrap_or(self.rest.len()))
    }

    fn eat(&mut self, wanted: &str) -> bool {
        self.rest.starts_with(wanted) && !self.take(wanted.len()).is_empty()
    }

    fn until_semicolon(&mut self) -> &'a str {
        let statement = self.take_while(|c| c != ';');
        self.eat(";");
        statement
    }

    /// The text before `close`.
    fn through(&mut self, close: &str) -> Result<&'a str, FormatError> {
        let end = self.rest.find(close).ok_or_else(|| self.expected(&format!("`{close}`")))?;
        Ok(&self.take(end + close.len())[..end])
    }

    fn expected(&self, what: &str) -> FormatError {
        FormatError::syntax("Mermaid", format!("line {}: expected {what}", self.line))
    }
}

/// Reads a chart that no known tool drew: each node is a task, and its label is its kind.
pub fn read(chart: &Flowchart, import: &Import) -> Result<Imported, FormatError> {
    let mut builder = Builder::new(import, chart.nodes.iter().map(|node| (node.id, node.label)));
    for Node { id, label, .. } in &chart.nodes {
        builder.add(proto::Task {
            id: (*id).to_owned(),
            kind: (*label).to_owned(),
            ..proto::Task::default()
        })?;
    }
    let edges = chart.edges.iter().map(|&(from, to)| (chart.nodes[from].id, chart.nodes[to].id, 0));
    builder.finish("", Storage::Disk, edges, Vec::new())
}

#[cfg(test)]
mod tests {
    use crate::formats::testing::{edges, workflow};

    #[test]
    fn a_chart_by_hand_has_a_task_for_each_node() {
        let text =
            "# Plan\n```mermaid\ngraph LR; get-data[\"Fetch [all]\"]:::slow-->b & c %% Two ways.
            b -- if fine --> d{Join}; c -.->|else| d\n  style d fill:#fff\n```\nMore prose.";
        let read = workflow(text).unwrap().workflow;
        assert_eq!(edges(&read), ["b>d:0", "c>d:0", "get-data>b:0", "get-data>c:0"]);
        assert_eq!(read.tasks().raw[0].kind.as_deref(), Some("Fetch [all]"));
    }

    #[test]
    fn errors_give_the_line() {
        let refusal = |body: &str| workflow(&format!("\nflowchart TB\n{body}")).unwrap_err();
        assert!(refusal("a\na --- b").contains("line 4: expected an arrow"));
        assert!(refusal("a[open --> b").contains("line 3: expected `]`"));
        assert!(refusal("a <--> b").contains("line 3: expected"));
        assert!(refusal(&"subgraph x\n".repeat(99)).contains("64 subgraphs"));
    }
}
