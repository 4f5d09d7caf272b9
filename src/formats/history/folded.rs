//! The columns `script` and `env` of a trace, which Nextflow writes over many lines, unquoted.

use crate::formats::table::Table;
use crate::formats::text::same_word;

const STATUSES: [&str; 7] =
    ["NEW", "SUBMITTED", "RUNNING", "COMPLETED", "CACHED", "FAILED", "ABORTED"];

/// The trace with those cells emptied, and each row on the line where it starts. `None` if it has
/// no such columns, or if a spreadsheet has quoted them.
pub fn unfold(text: &str, table: &Table) -> Option<String> {
    let (header, separator) = (&table.header, char::from(table.separator));
    let is_folded = |title: &String| same_word(title, "script") || same_word(title, "env");
    let (first, last) = (header.iter().position(is_folded)?, header.iter().rposition(is_folded)?);
    let (above, body) = text.split_at(table.body);
    if body.split_inclusive('\n').any(|line| opens_quote(line, separator, first)) {
        return None;
    }
    let mut unfolded = above.to_owned();
    let (mut start, mut end, mut separators) = (0, 0, 0);
    for line in body.split_inclusive('\n') {
        if separators + 1 >= header.len() && starts_row(line, &header[..first], separator) {
            push_row(&mut unfolded, &body[start..end], table, (first, last));
            (start, separators) = (end, 0);
        }
        end += line.len();
        separators += line.matches(separator).count();
    }
    push_row(&mut unfolded, &body[start..], table, (first, last));
    Some(unfolded)
}

/// Whether the line has a quote that a later line closes, at the start of the cell `column`.
fn opens_quote(line: &str, separator: char, column: usize) -> bool {
    let cell = line.splitn(column + 1, separator).nth(column);
    cell.is_some_and(|cell| cell.starts_with('"') && cell.matches('"').count() % 2 == 1)
}

/// Whether the line has a fitting cell for each of `titles`, which a script's line hardly has.
fn starts_row(line: &str, titles: &[String], separator: char) -> bool {
    let fits = |(title, cell): (&String, &str)| match &*title.to_lowercase() {
        "task_id" => cell.trim().parse::<u64>().is_ok(),
        "status" => STATUSES.iter().any(|status| cell.trim().eq_ignore_ascii_case(status)),
        "name" | "process" | "hash" => !cell.trim().is_empty(),
        _ => true,
    };
    line.matches(separator).count() >= titles.len()
        && titles.iter().zip(line.split(separator)).all(fits)
}

/// A script may hold separators too. Then only the cells before the `first` folded column and
/// after the `last` can be told.
fn push_row(out: &mut String, row: &str, table: &Table, (first, last): (usize, usize)) {
    let (width, separator) = (table.header.len(), char::from(table.separator));
    let text = row.trim_start_matches('\n');
    out.push_str(&row[..row.len() - text.len()]);
    let mut cells: Vec<_> = text.splitn(width + 1, separator).collect();
    if cells.len() > width {
        cells.truncate(first);
        cells.resize(last + 1, "");
        cells.extend(text.rsplit(separator).take(width - last - 1));
        cells[last + 1..].reverse();
    }
    for (at, cell) in cells.iter().enumerate() {
        out.extend((at > 0).then_some(separator));
        if at != first && at != last {
            out.push_str(cell.lines().next().unwrap_or_default());
        }
    }
    out.extend(text.matches('\n'));
}
