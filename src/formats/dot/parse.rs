//! The DOT language, as far as it describes vertices and edges.

use std::borrow::Cow;
use std::collections::HashMap;

use super::attributes::Attributes;
use super::lex::{Lexer, Token, unescape};
use crate::formats::FormatError;
use crate::formats::budget::{Budget, Cost};
use crate::formats::text::{lines_with_rest, skip_comments};

const MAX_DEPTH: usize = 64;

#[derive(Debug, Default)]
pub struct Graph<'a> {
    pub name: Cow<'a, str>,
    pub attributes: Attributes<'a>,
    /// In the order of their first mention. Later mentions add attributes.
    pub vertices: Vec<Vertex<'a>>,
    pub edges: Vec<Edge>,
    /// The edges of one statement share one entry.
    pub edge_attributes: Vec<Attributes<'a>>,
}

#[derive(Debug)]
pub struct Vertex<'a> {
    pub id: Cow<'a, str>,
    pub attributes: Attributes<'a>,
}

#[derive(Debug, Clone, Copy)]
pub struct Edge {
    pub from: usize,
    pub to: usize,
    /// Its place in [`Graph::edge_attributes`].
    pub attributes: usize,
}

impl<'a> Graph<'a> {
    /// Returns `None` unless the text has a graph, at its start or below lines of a log.
    pub fn parse(text: &'a str, budget: &Budget) -> Result<Option<Self>, FormatError> {
        let Some(start) = start(text) else { return Ok(None) };
        let lexer = Lexer::new(text, start);
        let mut parser = Parser { lexer, budget, graph: Self::default(), index: HashMap::new() };
        let is_strict = parser.keyword("strict");
        if !parser.keyword("digraph") {
            return Err(parser
                .lexer
                .expected("`digraph`, since a workflow's edges have a direction"));
        }
        parser.graph.name = unescape(parser.word().unwrap_or_default());
        parser.block(Defaults::default(), 0)?;
        if parser.lexer.token != Token::End {
            return Err(parser.lexer.expected("the end of the file"));
        }
        if is_strict {
            parser.graph.merge_parallel_edges(budget)?;
        }
        Ok(Some(parser.graph))
    }

    pub fn links(&self) -> impl Iterator<Item = (usize, usize)> {
        self.edges.iter().map(|edge| (edge.from, edge.to))
    }

    fn merge_parallel_edges(&mut self, budget: &Budget) -> Result<(), FormatError> {
        self.edges.sort_by_key(|edge| (edge.from, edge.to));
        let parallels = self.edges.chunk_by_mut(|a, b| (a.from, a.to) == (b.from, b.to));
        for parallel in parallels.filter(|parallel| parallel.len() > 1) {
            let mut merged = Attributes::default();
            for edge in &*parallel {
                merged.merge(&self.edge_attributes[edge.attributes], budget)?;
            }
            parallel[0].attributes = self.edge_attributes.len();
            self.edge_attributes.push(merged);
        }
        self.edges.dedup_by_key(|edge| (edge.from, edge.to));
        Ok(())
    }
}

/// Airflow and Snakemake may print log lines above the graph. An indented graph below other text
/// is none, since it may be part of a script in YAML.
fn start(text: &str) -> Option<&str> {
    let starts_with = |text: &str, keyword: &str| {
        text.split_at_checked(keyword.len()).is_some_and(|(word, rest)| {
            let is_apart = |c: char| c.is_whitespace() || "{\"".contains(c);
            word.eq_ignore_ascii_case(keyword) && rest.chars().next().is_none_or(is_apart)
        })
    };
    let first = skip_comments(text);
    if ["digraph", "strict", "graph"].iter().any(|keyword| starts_with(first, keyword)) {
        return Some(first);
    }
    let is_opening = |line: &str| starts_with(line, "digraph") && line.contains('{');
    lines_with_rest(text).find(|(line, _)| is_opening(line)).map(|(_, rest)| rest)
}

/// What `node [...]` and `edge [...]` have set in a block.
#[derive(Default)]
struct Defaults<'a> {
    vertex: Attributes<'a>,
    edge: Attributes<'a>,
}

struct Parser<'a, 'b> {
    lexer: Lexer<'a>,
    budget: &'b Budget,
    graph: Graph<'a>,
    index: HashMap<Cow<'a, str>, usize>,
}

impl<'a> Parser<'a, '_> {
    /// Returns the vertices that a subgraph mentions.
    fn block(
        &mut self,
        mut defaults: Defaults<'a>,
        depth: usize,
    ) -> Result<Vec<usize>, FormatError> {
        if depth > MAX_DEPTH {
            return Err(FormatError::TooLarge { what: "nesting", limit: "64 subgraphs" });
        }
        if !self.eat(Token::Mark('{')) {
            return Err(self.lexer.expected("`{`"));
        }
        let mut mentioned = Vec::new();
        while !self.eat(Token::Mark('}')) {
            if self.keyword("node") {
                defaults.vertex.merge(&self.attributes()?, self.budget)?;
            } else if self.keyword("edge") {
                defaults.edge.merge(&self.attributes()?, self.budget)?;
            } else if self.keyword("graph") {
                let attributes = self.attributes()?;
                self.graph.attributes.merge(&attributes, self.budget)?;
            } else if !self.eat(Token::Mark(';')) && !self.eat(Token::Mark(',')) {
                self.statement(&defaults, depth, &mut mentioned)?;
            }
            if depth == 0 {
                mentioned.clear();
            }
        }
        mentioned.sort_unstable();
        mentioned.dedup();
        Ok(mentioned)
    }

    fn statement(
        &mut self,
        defaults: &Defaults<'a>,
        depth: usize,
        mentioned: &mut Vec<usize>,
    ) -> Result<(), FormatError> {
        let mut tails = self.end(defaults, depth)?;
        mentioned.extend(&tails);
        if self.lexer.token != Token::Arrow {
            let (own, vertices) = (self.attributes()?, &mut self.graph.vertices);
            return tails
                .iter()
                .try_for_each(|&at| vertices[at].attributes.merge(&own, self.budget));
        }
        // The attributes come last, and statements inside subgraphs before them.
        let attributes = self.graph.edge_attributes.len();
        self.graph.edge_attributes.push(defaults.edge.copy(self.budget)?);
        while self.eat(Token::Arrow) {
            let heads = self.end(defaults, depth)?;
            self.budget.spend(Cost::Edges, tails.len().saturating_mul(heads.len()).max(1))?;
            for &from in &tails {
                self.graph.edges.extend(heads.iter().map(|&to| Edge { from, to, attributes }));
            }
            mentioned.extend(&heads);
            tails = heads;
        }
        let own = self.attributes()?;
        self.graph.edge_attributes[attributes].merge(&own, self.budget)
    }

    /// One end of an edge: a vertex or a subgraph. An attribute of the graph has no vertices.
    fn end(&mut self, defaults: &Defaults<'a>, depth: usize) -> Result<Vec<usize>, FormatError> {
        if self.keyword("subgraph") {
            self.word();
        }
        if self.lexer.token == Token::Mark('{') {
            let (vertex, edge) =
                (defaults.vertex.copy(self.budget)?, defaults.edge.copy(self.budget)?);
            return self.block(Defaults { vertex, edge }, depth + 1);
        }
        let id = self.required_word("a name or `}`")?;
        if self.eat(Token::Mark('=')) {
            let value = self.required_word("a value")?;
            return self.graph.attributes.set(id, value).map(|()| Vec::new());
        }
        while self.eat(Token::Mark(':')) {
            self.required_word("a port")?;
        }
        let id = unescape(id);
        if let Some(&known) = self.index.get(&id) {
            return Ok(vec![known]);
        }
        self.budget.spend(Cost::Vertices, 1)?;
        let at = self.graph.vertices.len();
        self.index.insert(id.clone(), at);
        self.graph.vertices.push(Vertex { id, attributes: defaults.vertex.copy(self.budget)? });
        Ok(vec![at])
    }

    fn attributes(&mut self) -> Result<Attributes<'a>, FormatError> {
        let mut attributes = Attributes::default();
        while self.eat(Token::Mark('[')) {
            while !self.eat(Token::Mark(']')) {
                let key = self.required_word("an attribute or `]`")?;
                let value = if self.eat(Token::Mark('=')) { self.word() } else { None };
                attributes
                    .set(key, value.ok_or_else(|| self.lexer.expected("`=` and a value"))?)?;
                let _ = self.eat(Token::Mark(',')) || self.eat(Token::Mark(';'));
            }
        }
        Ok(attributes)
    }

    fn advance_if(&mut self, is_wanted: bool) -> bool {
        if is_wanted {
            self.lexer.advance();
        }
        is_wanted
    }

    fn eat(&mut self, wanted: Token) -> bool {
        self.advance_if(self.lexer.token == wanted)
    }

    fn keyword(&mut self, wanted: &str) -> bool {
        self.advance_if(
            matches!(self.lexer.token, Token::Bare(word) if word.eq_ignore_ascii_case(wanted)),
        )
    }

    fn word(&mut self) -> Option<&'a str> {
        let (Token::Bare(word) | Token::Quoted(word)) = self.lexer.token else { return None };
        self.lexer.advance();
        Some(word)
    }

    fn required_word(&mut self, what: &str) -> Result<&'a str, FormatError> {
        self.word().ok_or_else(|| self.lexer.expected(what))
    }
}
