//! The expressions of `depends`, such as `a && (b.Failed || !c)`.

use std::ops::Range;

/// A task that an expression mentions.
pub struct Operand<'a> {
    pub task: &'a str,
    /// Empty for a bare name.
    pub result: &'a str,
    place: Range<usize>,
}

pub fn operands(expression: &str) -> impl Iterator<Item = Operand<'_>> {
    let is_word = |c: char| c.is_alphanumeric() || "-_.".contains(c);
    let mut end = 0;
    std::iter::from_fn(move || {
        let start = end + expression[end..].find(is_word)?;
        end = expression[start..].find(|c| !is_word(c)).map_or(expression.len(), |at| start + at);
        let word = &expression[start..end];
        let (task, result) = word.split_once('.').unwrap_or((word, ""));
        Some(Operand { task, result, place: start..end })
    })
}

/// Replaces the operands for which `replacement` has something.
pub fn rewrite(expression: &str, replacement: impl Fn(&Operand) -> Option<String>) -> String {
    let (mut rewritten, mut done) = (String::new(), 0);
    for operand in operands(expression) {
        if let Some(new) = replacement(&operand) {
            rewritten.extend([&expression[done..operand.place.start], &new]);
            done = operand.place.end;
        }
    }
    rewritten + &expression[done..]
}

/// Whether it holds exactly if all of its tasks went well.
pub fn is_plain(expression: &str) -> bool {
    !expression.contains(['|', '!'])
        && operands(expression).all(|operand| operand.result.is_empty())
}

/// Holds once `task` has ended, however it did.
pub fn ended(task: &str) -> String {
    let results = ["Succeeded", "Failed", "Errored", "Skipped", "Omitted", "Daemoned"];
    format!("({})", results.map(|result| format!("{task}.{result}")).join(" || "))
}
