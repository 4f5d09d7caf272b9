//! Text to tokens.

use std::ops::Range;

use serde_json::Value;

const SOURCE_BYTES: usize = 16 << 10;
/// Each before those that it starts with.
const SYMBOLS: [&str; 34] = [
    "==", "!=", "<=", ">=", "&&", "||", "**", "..", "??", "?.", "=~", "!~", "<", ">", "!", "+",
    "-", "*", "/", "%", "^", "?", ":", ",", ".", "(", ")", "[", "]", "{", "}", "|", "=", ";",
];
/// Those that mean the same in a `when`, or occur only there.
const CONDITION_SYMBOLS: [&str; 21] = [
    "==", "!=", "<=", ">=", "&&", "||", "=~", "!~", "<", ">", "!", "+", "-", "*", "/", "%", "?",
    ":", ",", "(", ")",
];

#[derive(Debug, Clone, PartialEq)]
pub enum Token<'a> {
    Literal(Value),
    Word(&'a str),
    Symbol(&'static str),
}

/// Each token with its place.
pub fn tokens(source: &str) -> Option<Vec<(Range<usize>, Token<'_>)>> {
    let (mut tokens, mut rest) = (Vec::new(), source.trim_start());
    if source.len() > SOURCE_BYTES {
        return None;
    }
    while let Some(first) = rest.chars().next() {
        let (length, token) = match first {
            '"' | '\'' | '`' => string(rest, first)?,
            '0'..='9' => number(rest)?,
            _ if first.is_alphabetic() || "_#".contains(first) => word(rest, first),
            _ => {
                let symbol = SYMBOLS.into_iter().find(|symbol| rest.starts_with(symbol))?;
                (symbol.len(), Token::Symbol(symbol))
            }
        };
        let start = source.len() - rest.len();
        tokens.push((start..start + length, token));
        rest = rest[length..].trim_start();
    }
    Some(tokens)
}

/// In a `when`, a bare word is a string and every number is real.
pub fn condition_tokens(when: &str, is_known: fn(&str) -> bool) -> Option<Vec<Token<'_>>> {
    let mut times = Vec::new();
    let mut translate = |(place, token): (Range<usize>, _)| match token {
        _ if !is_known(&when[place.clone()]) => Some(Token::Word("unknown")),
        Token::Word("in" | "IN") => Some(Token::Word("in")),
        Token::Word(_) => Some(Token::Literal(when[place].into())),
        Token::Literal(Value::Null) => Some(Token::Literal("nil".into())),
        Token::Literal(Value::Number(number)) => Some(Token::Literal(number.as_f64()?.into())),
        // Either quote ends a string there, and escapes differ.
        Token::Literal(Value::String(text)) => {
            if text.starts_with(|c: char| c.is_ascii_digit()) && text.contains(['-', ':']) {
                times.push(text.clone());
            }
            let is_plain = !text.contains(['"', '\'']) && !when[place].contains(['\\', '`']);
            is_plain.then(|| Token::Literal(text.into()))
        }
        Token::Symbol(symbol) if !CONDITION_SYMBOLS.contains(&symbol) => None,
        token => Some(token),
    };
    let translated = tokens(when)?.into_iter().map(&mut translate).collect::<Option<_>>()?;
    // Strings that read as times are compared as times, so two spellings can be equal.
    times.iter().all(|time| *time == times[0] || are_dates(time, &times[0])).then_some(translated)
}

fn are_dates(a: &str, b: &str) -> bool {
    [a, b].iter().all(|text| text.len() == "2000-01-01".len() && !text.contains(':'))
}

fn word(rest: &str, first: char) -> (usize, Token<'_>) {
    let start = first.len_utf8();
    let end = rest[start..].find(|c: char| !c.is_alphanumeric() && c != '_');
    let word = &rest[..end.map_or(rest.len(), |end| start + end)];
    let token = match word {
        "true" | "false" => Token::Literal((word == "true").into()),
        "nil" => Token::Literal(Value::Null),
        _ => Token::Word(word),
    };
    (word.len(), token)
}

fn number(rest: &str) -> Option<(usize, Token<'_>)> {
    let digits = |from: usize| rest[from..].bytes().take_while(u8::is_ascii_digit).count();
    let whole = digits(0);
    let fraction = if rest[whole..].starts_with('.') { digits(whole + 1) } else { 0 };
    if fraction == 0 {
        return Some((whole, Token::Literal(rest[..whole].parse::<i64>().ok()?.into())));
    }
    let length = whole + 1 + fraction;
    let real = rest[..length].parse::<f64>().ok().filter(|real| real.is_finite())?;
    Some((length, Token::Literal(real.into())))
}

fn string(rest: &str, quote: char) -> Option<(usize, Token<'_>)> {
    let (mut text, mut chars) = (String::new(), rest.char_indices().skip(1));
    loop {
        text.push(match chars.next()? {
            (at, c) if c == quote => return Some((at + 1, Token::Literal(text.into()))),
            (_, '\\') if quote != '`' => match chars.next()?.1 {
                'n' => '\n',
                'r' => '\r',
                't' => '\t',
                c @ ('\\' | '"' | '\'') => c,
                _ => return None,
            },
            (_, c) => c,
        });
    }
}
