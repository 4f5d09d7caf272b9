//! Nextflow's trace file, in raw or human units and with any columns.

use std::collections::HashMap;

use crate::formats::table::{Row, Table, column};
use crate::formats::units::{self, UnitError};
use crate::formats::{FileError, FormatError, Source};

/// What one task used. Attempts and runs of the same task merge into their largest values.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Record {
    /// `PROCESS` or `PROCESS (tag)`.
    pub name: String,
    pub seconds: Option<f64>,
    pub memory: Option<u64>,
    pub cores: Option<f64>,
    pub written: Option<u64>,
}

impl Record {
    pub fn process(&self) -> &str {
        self.name.split_once(" (").map_or(&self.name, |(process, _)| process)
    }

    pub fn tag(&self) -> Option<&str> {
        self.name.split_once(" (").map(|(_, tag)| tag.strip_suffix(')').unwrap_or(tag))
    }

    fn absorb(&mut self, other: Self) {
        let larger = |a: Option<f64>, b| a.into_iter().chain(b).reduce(f64::max);
        (self.seconds, self.cores) =
            (larger(self.seconds, other.seconds), larger(self.cores, other.cores));
        (self.memory, self.written) =
            (self.memory.max(other.memory), self.written.max(other.written));
    }
}

/// The rows of one run, each with whether it succeeded.
pub struct Trace(Vec<(Record, bool)>);

impl Trace {
    pub fn read(source: &Source) -> Result<Self, FileError> {
        Self::parse(&source.text()?).map_err(|error| source.blame(error))
    }

    fn parse(text: &str) -> Result<Self, FormatError> {
        let is_header = |cells: &[String]| column(cells, &["name", "process"]).is_some();
        let table = Table::find(text, is_header)?.ok_or(FormatError::Unrecognised(
            "a Nextflow trace, whose header has the column name or process",
        ))?;
        if table.rows.is_empty() {
            return Err(FormatError::field("the trace", "it has a header, but no task"));
        }
        let status = column(&table.header, &["status"]);
        let entry = |row: &Row| {
            let record = record(&table, row)
                .map_err(|problem| FormatError::field(format!("line {}", row.line), problem))?;
            let failed = |word: &str| ["FAILED", "ABORTED"].contains(&&*word.to_uppercase());
            Ok((record, !row.get(status).is_some_and(failed)))
        };
        table.rows.iter().map(entry).collect::<Result<_, _>>().map(Self)
    }

    /// One record for each task of any run, in the order of first mention.
    ///
    /// Tags need not be unique, so a name is a new task each time it follows its own success.
    pub fn merge(traces: &[Self]) -> Vec<Record> {
        let (mut records, mut position) = (Vec::<Record>::new(), HashMap::new());
        for Self(rows) in traces {
            let mut successes = HashMap::new();
            for (record, succeeded) in rows {
                let earlier = successes.entry(&record.name).or_insert(0);
                let at = *position.entry((&record.name, *earlier)).or_insert(records.len());
                *earlier += usize::from(*succeeded);
                match records.get_mut(at) {
                    Some(known) => known.absorb(record.clone()),
                    None => records.push(record.clone()),
                }
            }
        }
        records
    }
}

fn record(table: &Table, row: &Row) -> Result<Record, String> {
    let text = |name| row.get(column(&table.header, &[name])).filter(|&cell| cell != "-");
    let name = match (text("name"), text("process"), text("tag")) {
        (Some(name), ..) | (None, Some(name), None) => name.to_owned(),
        (None, Some(process), Some(tag)) => format!("{process} ({tag})"),
        (None, None, _) => return Err("the task has no name".to_owned()),
    };
    // Raw times are milliseconds.
    let time =
        |text: &str| units::number(text).map(|ms| ms / 1e3).or_else(|_| units::seconds(text));
    let memory = cell(table, row, &["peakrss", "rss"], units::binary_bytes)?;
    let requested = cell(table, row, &["memory"], units::binary_bytes)?;
    let busy = cell(table, row, &["%cpu"], |text| units::number(text.trim_end_matches('%')))?;
    Ok(Record {
        name,
        seconds: cell(table, row, &["realtime", "duration"], time)?,
        // A task too short to be sampled shows 0.
        memory: memory.filter(|&bytes| bytes > 0).or(requested),
        cores: cell(table, row, &["cpus"], units::number)?
            .or(busy.map(|busy| (busy / 100.0).round().max(1.0))),
        written: cell(table, row, &["wchar", "writebytes"], units::binary_bytes)?,
    })
}

/// The first of `columns` that has a value in this row.
fn cell<T>(
    table: &Table,
    row: &Row,
    columns: &[&str],
    parse: impl Fn(&str) -> Result<T, UnitError>,
) -> Result<Option<T>, String> {
    let mut present = columns.iter().filter_map(|name| column(&table.header, &[name]));
    let given = present.find_map(|at| Some((at, row.get(Some(at)).filter(|&cell| cell != "-")?)));
    let parsed = given.map(|(at, cell)| {
        parse(&table.decimal(cell)).map_err(|error| format!("{} {error}", table.header[at]))
    });
    parsed.transpose()
}
