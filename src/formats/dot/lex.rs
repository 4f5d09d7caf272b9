//! The tokens of DOT, one at a time and borrowed from the text.

use std::borrow::Cow;

use crate::formats::FormatError;
use crate::formats::text::skip_comments;

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Token<'a> {
    Bare(&'a str),
    /// Without its quotes, but with its escapes.
    Quoted(&'a str),
    Arrow,
    Mark(char),
    /// A character that starts no token, or a string that never ends.
    Stray(char),
    End,
}

pub struct Lexer<'a> {
    text: &'a str,
    /// From the start of `token`.
    here: &'a str,
    after: &'a str,
    pub token: Token<'a>,
}

impl<'a> Lexer<'a> {
    /// `rest` is the end of `text` that holds the graph.
    pub fn new(text: &'a str, rest: &'a str) -> Self {
        let mut lexer = Self { text, here: rest, after: rest, token: Token::End };
        lexer.advance();
        lexer
    }

    pub fn advance(&mut self) {
        self.here = skip_comments(self.after);
        (self.token, self.after) = match self.here.chars().next() {
            Some(first) => token(first, self.here).unwrap_or((Token::Stray(first), self.here)),
            None => (Token::End, self.here),
        };
    }

    /// The error for a token other than `what`.
    pub fn expected(&self, what: &str) -> FormatError {
        let before = &self.text[..self.text.len() - self.here.len()];
        let before = if self.token == Token::End { before.trim_end() } else { before };
        let line = before.matches('\n').count() + 1;
        FormatError::syntax(
            "DOT",
            match self.token {
                Token::Stray(first) => format!("line {line}: {first:?} is stray or never closed"),
                _ => format!("line {line}: expected {what}"),
            },
        )
    }
}

fn token(first: char, text: &str) -> Option<(Token<'_>, &str)> {
    let rest = &text[first.len_utf8()..];
    let quoted = |end: usize| (Token::Quoted(&rest[..end]), &rest[end + 1..]);
    match first {
        '{' | '}' | '[' | ']' | '=' | ';' | ',' | ':' => Some((Token::Mark(first), rest)),
        '-' if rest.starts_with('>') => Some((Token::Arrow, &rest[1..])),
        '"' => {
            let mut is_escaped = false;
            let is_end = |c| {
                let is_end = c == '"' && !is_escaped;
                is_escaped = c == '\\' && !is_escaped;
                is_end
            };
            rest.find(is_end).map(quoted)
        }
        '<' => {
            let mut depth = 1_i64;
            let is_end = |c| {
                depth += i64::from(c == '<') - i64::from(c == '>');
                depth == 0
            };
            rest.find(is_end).map(quoted)
        }
        _ => {
            // Wider than Graphviz's names, so that `4Gi`, `1e-3` and `a-b` need no quotes.
            let ends = |&(at, c): &(usize, char)| {
                !(c.is_alphanumeric() || "_.+-".contains(c))
                    || ["->", "--"].iter().any(|arrow| text[at..].starts_with(arrow))
            };
            let end = text.char_indices().find(ends).map_or(text.len(), |(at, _)| at);
            (end > 0).then(|| (Token::Bare(&text[..end]), &text[end..]))
        }
    }
}

/// Resolves `\"`, `\\` and continued lines. Other escapes, such as `\n`, are for whoever draws.
pub fn unescape(word: &str) -> Cow<'_, str> {
    if !word.contains('\\') {
        return word.into();
    }
    let (mut content, mut chars) = (String::new(), word.chars());
    while let Some(c) = chars.next() {
        match (c == '\\').then(|| chars.next()).flatten() {
            None => content.push(c),
            Some('\n') => {}
            Some(escaped @ ('"' | '\\')) => content.push(escaped),
            Some(other) => content.extend([c, other]),
        }
    }
    content.into()
}
