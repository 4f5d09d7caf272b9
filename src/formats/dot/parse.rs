//! The DOT language, as far as it describes vertices and edges.

use std::collections::{BTreeMap, HashMap};
use std::iter::Peekable;
use std::vec;

use super::lex::{Token, tokens};
use crate::formats::FormatError;
use crate::model::{InputError, limits};

const MAX_DEPTH: usize = 64;

/// Keys are in lower case.
pub type Attributes = BTreeMap<String, String>;

#[derive(Debug, Default)]
pub struct Graph {
    pub name: String,
    pub attributes: Attributes,
    /// In the order of their first mention. Later mentions add attributes.
    pub vertices: Vec<(String, Attributes)>,
    pub edges: Vec<(usize, usize, Attributes)>,
}

impl Graph {
    pub fn parse(text: &str) -> Result<Self, FormatError> {
        let tokens = tokens(text)?.into_iter().peekable();
        let mut parser = Parser { tokens, line: 1, graph: Self::default(), index: HashMap::new() };
        let is_strict = parser.keyword("strict");
        if !parser.keyword("digraph") {
            return Err(parser.expected("`digraph`, since a workflow's edges have a direction"));
        }
        parser.graph.name = parser.word().unwrap_or_default();
        parser.block(Defaults::default(), 0)?;
        if parser.tokens.peek().is_some() {
            return Err(parser.expected("the end of the file"));
        }
        let mut graph = parser.graph;
        if is_strict {
            let mut merged = BTreeMap::<_, Attributes>::new();
            for (from, to, attributes) in graph.edges {
                merged.entry((from, to)).or_default().extend(attributes);
            }
            graph.edges = merged.into_iter().map(|((from, to), all)| (from, to, all)).collect();
        }
        Ok(graph)
    }
}

/// What `node [...]` and `edge [...]` have set in a block.
#[derive(Clone, Default)]
struct Defaults {
    vertex: Attributes,
    edge: Attributes,
}

struct Parser {
    tokens: Peekable<vec::IntoIter<(usize, Token)>>,
    line: usize,
    graph: Graph,
    index: HashMap<String, usize>,
}

impl Parser {
    /// Returns the vertices that the block mentions.
    fn block(&mut self, mut defaults: Defaults, depth: usize) -> Result<Vec<usize>, FormatError> {
        if depth > MAX_DEPTH {
            return Err(FormatError::TooLarge { what: "nesting", limit: "64 subgraphs" });
        }
        if !self.eat(&Token::Mark('{')) {
            return Err(self.expected("`{`"));
        }
        let mut mentioned = Vec::new();
        while !self.eat(&Token::Mark('}')) {
            if self.keyword("node") {
                defaults.vertex.extend(self.attributes()?);
            } else if self.keyword("edge") {
                defaults.edge.extend(self.attributes()?);
            } else if self.keyword("graph") {
                let attributes = self.attributes()?;
                self.graph.attributes.extend(attributes);
            } else if !self.eat(&Token::Mark(';')) && !self.eat(&Token::Mark(',')) {
                mentioned.extend(self.statement(&defaults, depth)?);
            }
        }
        mentioned.sort_unstable();
        mentioned.dedup();
        Ok(mentioned)
    }

    fn statement(&mut self, defaults: &Defaults, depth: usize) -> Result<Vec<usize>, FormatError> {
        let mut ends = vec![self.end(defaults, depth)?];
        while self.eat(&Token::Arrow) {
            ends.push(self.end(defaults, depth)?);
        }
        let own = self.attributes()?;
        if let [vertices] = &ends[..] {
            vertices.iter().for_each(|&vertex| self.graph.vertices[vertex].1.extend(own.clone()));
        }
        let attributes: Attributes = defaults.edge.clone().into_iter().chain(own).collect();
        for pair in ends.windows(2) {
            let count = self.graph.edges.len() + pair[0].len() * pair[1].len();
            if count > limits::EDGES {
                return Err(
                    InputError::TooMany { what: "edges", count, limit: limits::EDGES }.into()
                );
            }
            for &from in &pair[0] {
                self.graph.edges.extend(pair[1].iter().map(|&to| (from, to, attributes.clone())));
            }
        }
        Ok(ends.concat())
    }

    /// One end of an edge: a vertex or a subgraph. An attribute of the graph has no vertices.
    fn end(&mut self, defaults: &Defaults, depth: usize) -> Result<Vec<usize>, FormatError> {
        if self.keyword("subgraph") {
            self.word();
        }
        if matches!(self.tokens.peek(), Some((_, Token::Mark('{')))) {
            return self.block(defaults.clone(), depth + 1);
        }
        let id = self.word().ok_or_else(|| self.expected("a name or `}`"))?;
        if self.eat(&Token::Mark('=')) {
            let value = self.word().ok_or_else(|| self.expected("a value"))?;
            self.graph.attributes.insert(id.to_lowercase(), value);
            return Ok(Vec::new());
        }
        while self.eat(&Token::Mark(':')) {
            self.word().ok_or_else(|| self.expected("a port"))?;
        }
        let vertices = &mut self.graph.vertices;
        let vertex = self.index.entry(id).or_insert_with_key(|id| {
            vertices.push((id.clone(), defaults.vertex.clone()));
            vertices.len() - 1
        });
        Ok(vec![*vertex])
    }

    fn attributes(&mut self) -> Result<Attributes, FormatError> {
        let mut attributes = Attributes::new();
        while self.eat(&Token::Mark('[')) {
            while !self.eat(&Token::Mark(']')) {
                let key = self.word().ok_or_else(|| self.expected("an attribute or `]`"))?;
                let value = if self.eat(&Token::Mark('=')) { self.word() } else { None };
                let value = value.ok_or_else(|| self.expected("`=` and a value"))?;
                attributes.insert(key.to_lowercase(), value);
                let _ = self.eat(&Token::Mark(',')) || self.eat(&Token::Mark(';'));
            }
        }
        Ok(attributes)
    }

    fn next_if(&mut self, wanted: impl FnOnce(&Token) -> bool) -> Option<Token> {
        self.line = self.tokens.peek().map_or(self.line, |(line, _)| *line);
        self.tokens.next_if(|(_, token)| wanted(token)).map(|(_, token)| token)
    }

    fn eat(&mut self, wanted: &Token) -> bool {
        self.next_if(|token| token == wanted).is_some()
    }

    fn keyword(&mut self, wanted: &str) -> bool {
        let matches =
            |token: &Token| matches!(token, Token::Bare(word) if word.eq_ignore_ascii_case(wanted));
        self.next_if(matches).is_some()
    }

    fn word(&mut self) -> Option<String> {
        match self.next_if(|token| matches!(token, Token::Bare(_) | Token::Quoted(_)))? {
            Token::Bare(word) | Token::Quoted(word) => Some(word),
            Token::Arrow | Token::Mark(_) => None,
        }
    }

    fn expected(&self, what: &str) -> FormatError {
        FormatError::syntax("DOT", format!("line {}: expected {what}", self.line))
    }
}
