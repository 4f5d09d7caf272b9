//! Delimited text as spreadsheets save it: any separator, titles above the header, empty rows.

use super::FormatError;
use super::text::same_word;

const SEPARATORS: [u8; 4] = [b'\t', b',', b';', b'|'];
/// How far down the header may be.
const TITLE_ROWS: usize = 20;

pub struct Table {
    pub header: Vec<String>,
    pub rows: Vec<Row>,
    separator: u8,
}

pub struct Row {
    pub line: u64,
    cells: Vec<String>,
}

impl Row {
    /// The cell of a column, unless the column is missing or the cell is empty.
    pub fn get(&self, column: Option<usize>) -> Option<&str> {
        self.cells.get(column?).map(String::as_str).filter(|cell| !cell.is_empty())
    }
}

impl Table {
    /// Reads the rows below the first one that `is_header`, if there is one.
    pub fn find(
        text: &str,
        is_header: impl Fn(&[String]) -> bool,
    ) -> Result<Option<Self>, FormatError> {
        for separator in SEPARATORS {
            let mut reader = csv::ReaderBuilder::new()
                .delimiter(separator)
                .has_headers(false)
                .flexible(true)
                .from_reader(text.as_bytes());
            let mut rows = reader.records().map_while(Result::ok).map(|record| Row {
                line: record.position().map_or(0, csv::Position::line),
                cells: record.iter().map(|cell| cell.trim().replace('\u{A0}', " ")).collect(),
            });
            let Some(header) = rows.by_ref().take(TITLE_ROWS).find(|row| is_header(&row.cells))
            else {
                continue;
            };
            let is_data = |row: &Row| {
                row.cells != header.cells && row.cells.iter().any(|cell| !cell.is_empty())
            };
            let rows: Vec<_> = rows.filter(is_data).collect();
            let overflows =
                |row: &&Row| row.cells.iter().skip(header.cells.len()).any(|cell| !cell.is_empty());
            if let Some(row) = rows.iter().find(overflows) {
                let problem = format!("line {} has more cells than the header", row.line);
                return Err(FormatError::syntax("table", problem));
            }
            return Ok(Some(Self { header: header.cells, rows, separator }));
        }
        Ok(None)
    }

    /// A cell with a decimal point for its decimal comma. Where the comma could as well separate
    /// thousands, it stays, and the number is refused.
    pub fn decimal(&self, cell: &str) -> String {
        match cell.split_once(',') {
            Some((whole, rest)) if !cell.contains('.') => {
                let places = rest.bytes().take_while(u8::is_ascii_digit).count();
                let is_decimal = places != 3 || whole == "0" || self.separator == b';';
                if is_decimal { format!("{whole}.{rest}") } else { cell.to_owned() }
            }
            _ => cell.to_owned(),
        }
    }
}

/// The column with the first of `names` that any has. Case and separators do not matter.
pub fn column(header: &[String], names: &[&str]) -> Option<usize> {
    names.iter().find_map(|name| header.iter().position(|cell| same_word(cell, name)))
}
