//! Argo's expressions: expr-lang in `{{=...}}`, and govaluate in `when`.
//!
//! `None` always means "only the run will tell", whether for a missing value, a function that is
//! not known here, a mistake or a limit. So no expression can keep a workflow from being read.
//!
//! The crate `expr-lang` does not serve: it cannot limit what `1..10**12` allocates, and cannot be
//! taught `sprig.` functions.

mod eval;
mod functions;
mod lexer;
mod operators;
mod parser;
#[cfg(test)]
mod tests;
mod values;

use std::cell::Cell;
use std::ops::Range;

use self::eval::{Evaluator, Variables};
use self::lexer::Token;

/// The text that Argo puts in the place of `{{=source}}`. `fuel` is shared by a whole workflow.
pub fn evaluate(source: &str, variables: Variables, fuel: &Cell<usize>) -> Option<String> {
    let tokens = lexer::tokens(source)?.into_iter().map(|(_, token)| token);
    Evaluator::run(tokens.collect(), variables, fuel).map(values::render)
}

/// Whether a `when`, with its tags filled, holds. `is_known` tells words from stand-ins for tags.
pub fn condition(when: &str, is_known: fn(&str) -> bool, fuel: &Cell<usize>) -> Option<bool> {
    Evaluator::run(lexer::condition_tokens(when, is_known)?, &|_| None, fuel)?.as_bool()
}

/// Where `source` uses the variable `name`, and whether it takes only a part of it there.
pub fn uses(source: &str, name: &str) -> Option<Vec<(Range<usize>, bool)>> {
    let tokens = lexer::tokens(source)?;
    let is_any = |at: usize, symbols: &[&str]| matches!(tokens.get(at), Some((_, Token::Symbol(symbol))) if symbols.contains(symbol));
    let is_use = |&at: &usize| {
        let before = at.wrapping_sub(1);
        let is_key = is_any(before, &["{", ","]) && is_any(at + 1, &[":"]);
        tokens[at].1 == Token::Word(name) && !is_any(before, &[".", "?."]) && !is_key
    };
    let describe = |at: usize| (tokens[at].0.clone(), is_any(at + 1, &[".", "?.", "["]));
    Some((0..tokens.len()).filter(is_use).map(describe).collect())
}
