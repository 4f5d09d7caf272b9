//! Nextflow's trace file, in raw or human units and with any columns.

use std::collections::HashMap;

use super::folded;
use super::records::Records;
use super::tally::{Needs, Run, Tally};
use crate::formats::budget::{Budget, Cost};
use crate::formats::table::{Row, Table, column};
use crate::formats::{FormatError, units};

const UNFINISHED: [&str; 5] = ["FAILED", "ABORTED", "NEW", "SUBMITTED", "RUNNING"];

/// A task that ran. Its attempts and runs merge into their largest values.
#[derive(Debug)]
pub struct TracedTask {
    /// `PROCESS` or `PROCESS (tag)`, and ` #2` for the second task of that name.
    pub id: String,
    name_bytes: usize,
    pub read: Option<u64>,
    pub written: Option<u64>,
}

impl TracedTask {
    pub fn process(&self) -> &str {
        let name = &self.id[..self.name_bytes];
        name.split_once(" (").map_or(name, |(process, _)| process)
    }

    pub fn tag(&self) -> Option<&str> {
        let (_, tag) = self.id[..self.name_bytes].split_once(" (")?;
        Some(tag.strip_suffix(')').unwrap_or(tag))
    }
}

#[derive(Default)]
pub struct Traces {
    /// Those of all runs, in the order of first mention.
    pub tasks: Vec<TracedTask>,
    positions: HashMap<String, usize>,
}

impl Traces {
    /// Returns whether the text is a trace.
    pub(super) fn read(
        &mut self,
        text: &str,
        records: &mut Records,
        budget: &Budget,
    ) -> Result<bool, FormatError> {
        let is_header = |cells: &[String]| column(cells, &["name", "process"]).is_some();
        let unfolded = Table::find(text, is_header).and_then(|table| folded::unfold(text, &table));
        let Some(table) = Table::find(unfolded.as_deref().unwrap_or(text), is_header) else {
            return Ok(false);
        };
        let (columns, mut successes) = (Columns::new(&table), HashMap::new());
        for row in table.rows() {
            budget.spend(Cost::HistoryRows, 1)?;
            let row = &row?;
            let (name, run) = (columns.name(row)?, columns.run(&table, row)?);
            // Tags need not be unique, so a name is a new task each time it follows its own success.
            let earlier = successes.entry(name.clone()).or_insert(0);
            let task = self.task(name, *earlier);
            *earlier += usize::from(run.succeeded);
            task.read = task.read.max(table.value(row, &columns.read, units::binary_bytes)?);
            task.written =
                task.written.max(table.value(row, &columns.written, units::binary_bytes)?);
            records.by_name.entry(task.id.clone()).or_default().add(Tally::of(run));
            records.by_process.entry(task.process().to_owned()).or_default().add(Tally::of(run));
        }
        if successes.is_empty() {
            return Err(FormatError::field("the trace", "it has a header, but no task"));
        }
        Ok(true)
    }

    fn task(&mut self, name: String, namesakes: usize) -> &mut TracedTask {
        let name_bytes = name.len();
        let id = if namesakes == 0 { name } else { format!("{name} #{}", namesakes + 1) };
        let at = *self.positions.entry(id).or_insert_with_key(|id| {
            self.tasks.push(TracedTask { id: id.clone(), name_bytes, read: None, written: None });
            self.tasks.len() - 1
        });
        &mut self.tasks[at]
    }
}

/// A list has the columns that can tell one figure, the best first.
struct Columns {
    name: Option<usize>,
    process: Option<usize>,
    tag: Option<usize>,
    status: Option<usize>,
    time: Vec<usize>,
    peak: Vec<usize>,
    requested: Vec<usize>,
    cores: Vec<usize>,
    busy: Vec<usize>,
    read: Vec<usize>,
    written: Vec<usize>,
}

impl Columns {
    fn new(table: &Table) -> Self {
        Self {
            name: column(&table.header, &["name"]),
            process: column(&table.header, &["process"]),
            tag: column(&table.header, &["tag"]),
            status: column(&table.header, &["status"]),
            time: table.columns(&["realtime", "duration"]),
            peak: table.columns(&["peakrss", "rss"]),
            requested: table.columns(&["memory"]),
            cores: table.columns(&["cpus"]),
            busy: table.columns(&["%cpu"]),
            read: table.columns(&["rchar", "readbytes"]),
            written: table.columns(&["wchar", "writebytes"]),
        }
    }

    fn name(&self, row: &Row) -> Result<String, FormatError> {
        let text = |column| row.get(column).filter(|&cell| cell != "-");
        match (text(self.name), text(self.process), text(self.tag)) {
            (Some(name), ..) | (None, Some(name), None) => Ok(name.to_owned()),
            (None, Some(process), Some(tag)) => Ok(format!("{process} ({tag})")),
            (None, None, _) => Err(row.blame("the task has no name")),
        }
    }

    fn run(&self, table: &Table, row: &Row) -> Result<Run, FormatError> {
        // Raw times are milliseconds.
        let time =
            |text: &str| units::number(text).map(|ms| ms / 1e3).or_else(|_| units::seconds(text));
        let peak = table.value(row, &self.peak, units::binary_bytes)?;
        let requested = table.value(row, &self.requested, units::binary_bytes)?;
        let busy = table.value(row, &self.busy, units::busy_cores)?;
        let needs = Needs {
            seconds: table.value(row, &self.time, time)?,
            // A task too short to be sampled shows 0.
            memory: peak.filter(|&bytes| bytes > 0).or(requested),
            cores: table.value(row, &self.cores, units::number)?.or(busy),
        };
        let is_cut_short = |word: &str| UNFINISHED.contains(&&*word.to_uppercase());
        Ok(Run { succeeded: !row.get(self.status).is_some_and(is_cut_short), needs })
    }
}
