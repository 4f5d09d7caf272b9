//! Pieces of text for a terminal.

use std::borrow::Cow;
use std::io::{self, Write};

/// A name with everything escaped that could move the cursor or turn the line round.
pub fn plain(text: &str) -> Cow<'_, str> {
    let is_unsafe =
        |c: char| c.is_control() || matches!(c, '\u{2028}'..='\u{202E}' | '\u{2066}'..='\u{2069}');
    if !text.contains(is_unsafe) {
        return text.into();
    }
    text.chars()
        .map(|c| if is_unsafe(c) { c.escape_default().to_string() } else { c.into() })
        .collect()
}

/// A time such as `4.25s`, `3m 20s` or `2h 05m`.
pub fn duration(seconds: f64) -> String {
    let whole = seconds.round() as u64;
    match whole {
        0..60 => format!("{}s", (seconds * 100.0).round() / 100.0),
        60..3600 => format!("{}m {:02}s", whole / 60, whole % 60),
        3600..360_000 => format!("{}h {:02}m", whole / 3600, whole / 60 % 60),
        _ => format!("{}d {:02}h", whole / 86_400, whole / 3600 % 24),
    }
}

/// Up to `shown` names, and how many more there are.
pub fn some_of<'a>(
    names: impl ExactSizeIterator<Item = &'a str>,
    shown: usize,
    separator: &str,
) -> String {
    let more = names.len().saturating_sub(shown);
    let listed = names.take(shown).collect::<Vec<_>>().join(separator);
    if more > 0 { format!("{listed} (and {more} more)") } else { listed }
}

/// Rows in columns as wide as their cells.
pub fn columns<const N: usize>(
    header: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
    out: &mut impl Write,
) -> io::Result<()> {
    let rows = rows.into_iter().map(|row| row.map(|cell| plain(&cell).into_owned()));
    let rows: Vec<_> = std::iter::once(header.map(str::to_owned)).chain(rows).collect();
    let width =
        |column: usize| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0);
    let widths: [usize; N] = std::array::from_fn(width);
    for row in &rows {
        let cells = row.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}"));
        writeln!(out, "{}", cells.collect::<Vec<_>>().join("  ").trim_end())?;
    }
    Ok(())
}
