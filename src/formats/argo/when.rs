//! The conditions of `when`, as far as they can be judged before the run.

use super::scope::is_known;

/// Whether a filled `when` is false for sure. Only `false` and comparisons of two words are
/// judged; any other task is planned as if it ran.
pub fn is_false(when: &str) -> bool {
    let word = |side: &str| {
        let side = side.trim();
        let word =
            ['"', '\''].iter().find_map(|&quote| side.strip_prefix(quote)?.strip_suffix(quote));
        let is_plain = |word: &&str| {
            word.starts_with(|c: char| c.is_ascii_alphabetic())
                && word.chars().all(|c| c.is_ascii_alphanumeric() || c == '_')
                && is_known(word)
        };
        // `true` is not the same as `"true"`.
        let is_bool = ["true", "false"].contains(&side);
        Some(word.unwrap_or(side)).filter(is_plain).map(|word| (word.to_owned(), is_bool))
    };
    let are_equal = |operator| {
        let (left, right) = when.split_once(operator)?;
        let ((left, is_bool), (right, is_other_bool)) = word(left).zip(word(right))?;
        (is_bool == is_other_bool).then_some(left == right)
    };
    when.trim() == "false" || are_equal("==") == Some(false) || are_equal("!=") == Some(true)
}
