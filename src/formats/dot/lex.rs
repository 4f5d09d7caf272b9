use crate::formats::FormatError;

#[derive(Debug, PartialEq)]
pub enum Token {
    Bare(String),
    Quoted(String),
    Arrow,
    Mark(char),
}

/// Every token with its line.
pub fn tokens(text: &str) -> Result<Vec<(usize, Token)>, FormatError> {
    let (mut tokens, mut rest, mut line) = (Vec::new(), text, 1);
    loop {
        let start = skip_blanks(rest);
        line += lines_between(rest, start);
        let Some(first) = start.chars().next() else { return Ok(tokens) };
        let (token, after) = token(first, start).ok_or_else(|| {
            FormatError::syntax("DOT", format!("line {line}: {first:?} is stray or never closed"))
        })?;
        tokens.push((line, token));
        line += lines_between(start, after);
        rest = after;
    }
}

fn lines_between(text: &str, suffix: &str) -> usize {
    text[..text.len() - suffix.len()].matches('\n').count()
}

/// Skips white space and comments.
pub fn skip_blanks(mut text: &str) -> &str {
    loop {
        text = text.trim_start();
        let end = match text.as_bytes() {
            [b'/', b'/', ..] | [b'#', ..] => "\n",
            [b'/', b'*', ..] => "*/",
            _ => return text,
        };
        text = text.split_once(end).map_or("", |(_, after)| after);
    }
}

fn token(first: char, text: &str) -> Option<(Token, &str)> {
    let rest = &text[first.len_utf8()..];
    match first {
        '{' | '}' | '[' | ']' | '=' | ';' | ',' | ':' => Some((Token::Mark(first), rest)),
        '-' if rest.starts_with('>') => Some((Token::Arrow, &rest[1..])),
        '"' => quoted(rest),
        '<' => {
            let mut depth = 1;
            let end = rest.find(|c| {
                depth += i32::from(c == '<') - i32::from(c == '>');
                depth == 0
            })?;
            Some((Token::Quoted(rest[..end].to_owned()), &rest[end + 1..]))
        }
        _ => {
            // Wider than Graphviz's names, so that `4Gi`, `1e-3` and `a-b` need no quotes.
            let ends = |&(at, c): &(usize, char)| {
                !(c.is_alphanumeric() || "_.+-".contains(c))
                    || ["->", "--"].iter().any(|arrow| text[at..].starts_with(arrow))
            };
            let end = text.char_indices().find(ends).map_or(text.len(), |(at, _)| at);
            (end > 0).then(|| (Token::Bare(text[..end].to_owned()), &text[end..]))
        }
    }
}

fn quoted(text: &str) -> Option<(Token, &str)> {
    let (mut content, mut chars) = (String::new(), text.chars());
    loop {
        match chars.next()? {
            '"' => return Some((Token::Quoted(content), chars.as_str())),
            '\\' => match chars.next()? {
                '\n' => {}
                escaped @ ('"' | '\\') => content.push(escaped),
                other => content.extend(['\\', other]),
            },
            other => content.push(other),
        }
    }
}
