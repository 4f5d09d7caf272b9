//! The one place where bytes become text.

use std::borrow::Cow;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};

use super::{FileError, FormatError};

pub const PICTURE: FormatError = FormatError::Unusable {
    what: "a picture",
    advice: "give it the graph as DOT, from `nextflow run -with-dag dag.dot`, `snakemake --dag` \
             or `airflow dags show`",
};

/// The content of a file, and what errors call it.
#[derive(Debug, Clone, Default)]
pub struct Source {
    pub name: String,
    pub bytes: Vec<u8>,
}

impl Source {
    pub fn new(name: impl Into<String>, bytes: impl Into<Vec<u8>>) -> Self {
        Self { name: name.into(), bytes: bytes.into() }
    }

    /// Decodes UTF-8 or UTF-16, ends every line with `\n`, and drops a byte-order mark and any
    /// comments in front of JSON.
    pub fn text(&self) -> Result<Cow<'_, str>, FileError> {
        decode(&self.bytes).map_err(|error| self.blame(error))
    }

    pub fn blame(&self, error: FormatError) -> FileError {
        FileError { file: self.name.clone(), error }
    }
}

fn decode(bytes: &[u8]) -> Result<Cow<'_, str>, FormatError> {
    let (encoding, mark) = match bytes {
        [0x1F, 0x8B, ..] | [b'P', b'K', 3, 4, ..] => {
            return Err(FormatError::Unrecognised("text, but an archive or a workbook"));
        }
        [0x89, b'P', b'N', b'G', ..] | [b'%', b'P', b'D', b'F', ..] => return Err(PICTURE),
        [0xFF, 0xFE, 0, 0, ..] | [0, 0, 0xFE, 0xFF, ..] => {
            return Err(FormatError::Encoding("it is UTF-32".to_owned()));
        }
        // Every format starts with an ASCII character, which gives away unmarked UTF-16.
        [1..=0x7F, 0, ..] => (UTF_16LE, 0),
        [0, 1..=0x7F, ..] => (UTF_16BE, 0),
        _ => Encoding::for_bom(bytes).unwrap_or((UTF_8, 0)),
    };
    let bytes = &bytes[mark..];
    let text = encoding.decode_without_bom_handling_and_without_replacement(bytes);
    let text = text.ok_or_else(|| {
        FormatError::Encoding(if encoding == UTF_8 {
            let valid = &bytes[..Encoding::utf8_valid_up_to(bytes)];
            format!("line {} is not UTF-8", valid.split(|&byte| byte == b'\n').count())
        } else {
            format!("it is not valid {}", encoding.name())
        })
    })?;
    if text.trim().is_empty() {
        return Err(FormatError::Empty);
    }
    let text = match text.contains('\r') {
        true => text.replace("\r\n", "\n").replace('\r', "\n").into(),
        false => text,
    };
    Ok(uncommented_json(&text).map_or(text, Cow::Owned))
}

/// Keeps the lines where they are. `None` unless the text is `//` or `/*` comments and then `{`.
fn uncommented_json(text: &str) -> Option<String> {
    let json = skip_comments(text);
    let lines = || "\n".repeat(text[..text.len() - json.len()].matches('\n').count());
    (text.trim_start().starts_with('/') && json.starts_with('{')).then(|| lines() + json)
}

/// Skips white space and the comments of C and of the shell.
pub fn skip_comments(mut text: &str) -> &str {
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

/// Each line with all of the text from its start.
pub fn lines_with_rest(text: &str) -> impl Iterator<Item = (&str, &str)> {
    text.split_inclusive('\n').scan(text, |rest, line| {
        let from_here = std::mem::replace(rest, &rest[line.len()..]);
        Some((line.trim_end(), from_here))
    })
}

/// Whether two names differ only in case and separators, as `memoryBytes` and `Memory_bytes` do.
pub fn same_word(text: &str, lowercase: &str) -> bool {
    let letters = text.bytes().filter(|byte| !matches!(byte, b'_' | b'-' | b' '));
    letters.map(|byte| byte.to_ascii_lowercase()).eq(lowercase.bytes())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_unicode_encoding_and_line_end_reads_alike() {
        let utf16 = |text: &str, unit: fn(u16) -> [u8; 2]| -> Vec<u8> {
            text.encode_utf16().flat_map(unit).collect()
        };
        let saved = [
            "\u{FEFF}a: é\r\nb\r".into(),
            utf16("\u{FEFF}a: é\nb\n", u16::to_le_bytes),
            utf16("\u{FEFF}a: é\nb\n", u16::to_be_bytes),
            utf16("a: é\r\nb\r\n", u16::to_le_bytes),
        ];
        for bytes in saved {
            assert_eq!(decode(&bytes).unwrap(), "a: é\nb\n");
        }
    }

    #[test]
    fn a_code_page_is_not_guessed() {
        let error = Source::new("w.yaml", b"a\nb: \xE9".as_slice()).text().unwrap_err();
        assert_eq!(error.to_string(), "w.yaml: line 2 is not UTF-8; save it as UTF-8");
    }
}
