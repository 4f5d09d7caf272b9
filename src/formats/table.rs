//! Delimited text as spreadsheets save it: any separator, titles above the header, empty rows.

use csv::StringRecord;

use super::FormatError;
use super::text::same_word;
use super::units::UnitError;

const SEPARATORS: [u8; 4] = [b'\t', b',', b';', b'|'];
/// How far down the header may be.
const TITLE_ROWS: usize = 20;
/// The header ends within this many bytes.
const HEAD_BYTES: usize = 64 << 10;

pub struct Table<'a> {
    pub header: Vec<String>,
    pub separator: u8,
    /// Where the rows start in `text`.
    pub body: usize,
    text: &'a str,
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

    pub fn blame(&self, problem: impl Into<String>) -> FormatError {
        FormatError::field(format!("line {}", self.line), problem)
    }
}

impl<'a> Table<'a> {
    /// The table below the first row that `is_header`, if there is one.
    pub fn find(text: &'a str, is_header: impl Fn(&[String]) -> bool) -> Option<Self> {
        let head = &text[..text.floor_char_boundary(HEAD_BYTES)];
        SEPARATORS.into_iter().find_map(|separator| {
            let (mut reader, mut record) = (reader(head, separator), StringRecord::new());
            for _ in 0..TITLE_ROWS {
                reader.read_record(&mut record).ok().filter(|&has_read| has_read)?;
                let header: Vec<_> = record.iter().map(clean).collect();
                if is_header(&header) {
                    let body = reader.position().byte() as usize;
                    return Some(Self { header, separator, body, text });
                }
            }
            None
        })
    }

    /// Reads one row at a time, and skips those that are empty or repeat the header.
    pub fn rows(&self) -> impl Iterator<Item = Result<Row, FormatError>> {
        let (above, body) = self.text.split_at(self.body);
        let above = above.matches('\n').count() as u64;
        let records = reader(body, self.separator).into_records().map_while(Result::ok);
        records.filter_map(move |record| {
            let start = record.position()?;
            // A record's position is that of the empty lines before it.
            let empty = body.as_bytes()[start.byte() as usize..].iter();
            let line =
                above + start.line() + empty.take_while(|&&byte| byte == b'\n').count() as u64;
            if record.iter().skip(self.header.len()).any(|cell| !cell.trim().is_empty()) {
                let problem = format!("line {line} has more cells than the header");
                return Some(Err(FormatError::syntax("table", problem)));
            }
            let cells: Vec<_> = record.iter().take(self.header.len()).map(clean).collect();
            let is_data = cells != self.header && cells.iter().any(|cell| !cell.is_empty());
            is_data.then_some(Ok(Row { line, cells }))
        })
    }

    /// Parses the first of `columns` that has a value in this row. `-` and `NA` are no values.
    pub fn value<T>(
        &self,
        row: &Row,
        columns: &[usize],
        parse: impl Fn(&str) -> Result<T, UnitError>,
    ) -> Result<Option<T>, FormatError> {
        let is_value = |cell: &&str| !["-", "NA"].contains(cell);
        let given = columns.iter().find_map(|&at| Some((at, row.get(Some(at)).filter(is_value)?)));
        let parsed = given.map(|(at, cell)| {
            parse(&self.decimal(cell))
                .map_err(|error| row.blame(format!("{} {error}", self.header[at])))
        });
        parsed.transpose()
    }

    /// Those of `names` that the table has, in the order of `names`.
    pub fn columns(&self, names: &[&str]) -> Vec<usize> {
        names.iter().filter_map(|name| column(&self.header, &[name])).collect()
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

fn reader(text: &str, separator: u8) -> csv::Reader<&[u8]> {
    let mut builder = csv::ReaderBuilder::new();
    builder.delimiter(separator).has_headers(false).flexible(true).from_reader(text.as_bytes())
}

fn clean(cell: &str) -> String {
    cell.trim().replace('\u{A0}', " ")
}

/// The column with the first of `names` that any has. Case and separators do not matter.
pub fn column(header: &[String], names: &[&str]) -> Option<usize> {
    names.iter().find_map(|name| header.iter().position(|cell| same_word(cell, name)))
}
