//! The output of Slurm's `sacct`: its table of fixed widths, or `--parsable2`.

use super::records::Records;
use super::tally::{Needs, Run, Tally};
use crate::formats::FormatError;
use crate::formats::budget::{Budget, Cost};
use crate::formats::table::{Row, Table, column};
use crate::formats::text::lines_with_rest;
use crate::formats::units::{self, UnitError};

/// How far down the header may be.
const PREAMBLE_LINES: usize = 20;
/// More than `sacct` has.
const COLUMNS: usize = 200;
/// Each width of the name column, over all files, costs a look-up for every task.
const WIDTHS: usize = 8;
const TOO_FEW_COLUMNS: FormatError = FormatError::Unusable {
    what: "output of sacct without JobName, or with neither Elapsed nor MaxRSS",
    advice: "run `sacct --parsable2 --format=JobID,JobName,State,Elapsed,MaxRSS,AllocCPUS`",
};

/// Returns whether the text is from `sacct`.
pub fn read(text: &str, records: &mut Records, budget: &Budget) -> Result<bool, FormatError> {
    let is_header = |cells: &[String]| {
        column(cells, &["jobname"]).is_some()
            || (column(cells, &["jobid", "jobidraw"]).is_some()
                && column(cells, &["name", "process"]).is_none())
    };
    let delimited = delimit(text);
    let text = delimited.as_deref().unwrap_or(text);
    let Some(table) = Table::find(text, is_header) else { return Ok(false) };
    let mended = mend_names(text, &table);
    let table = mended.as_deref().and_then(|text| Table::find(text, is_header)).unwrap_or(table);
    let find = |names| column(&table.header, names);
    let (id, name, state) = (find(&["jobid", "jobidraw"]), find(&["jobname"]), find(&["state"]));
    let (time, peak) = (table.columns(&["elapsedraw", "elapsed"]), table.columns(&["maxrss"]));
    let cores = table.columns(&["alloccpus", "ncpus"]);
    if name.is_none() || (time.is_empty() && peak.is_empty()) {
        return Err(TOO_FEW_COLUMNS);
    }
    // Only steps have a peak. They follow their job, with ids such as `7.batch` and `7.0`.
    let is_step = |row: &Row, has_peak: bool| match row.get(id) {
        Some(id) => id.contains('.'),
        None => has_peak || matches!(row.get(name), Some("batch" | "extern")),
    };
    let mut job: Option<(String, Run)> = None;
    for row in table.rows() {
        budget.spend(Cost::HistoryRows, 1)?;
        let row = &row?;
        let memory = table.value(row, &peak, units::binary_bytes)?;
        let (is_step, memory) = (is_step(row, memory.is_some()), memory.filter(|&bytes| bytes > 0));
        if let Some((_, run)) = job.as_mut().filter(|_| is_step) {
            run.needs.memory = run.needs.memory.max(memory);
            continue;
        }
        let needs = Needs {
            seconds: table.value(row, &time, elapsed)?,
            memory,
            cores: table.value(row, &cores, units::amount)?.filter(|&cores| cores > 0.0),
        };
        let is_success = |state: &str| state.to_uppercase().starts_with("COMPLETED");
        let run = Run { succeeded: row.get(state).is_none_or(is_success), needs };
        let name = row.get(name).unwrap_or_default();
        let may_be_cut = delimited.is_some() && records.cut_names.len() < WIDTHS;
        if let Some(start) = name.strip_suffix('+').filter(|_| may_be_cut) {
            records.cut_names.insert(start.len());
        }
        record(job.replace((name.to_owned(), run)), records);
    }
    if job.is_none() {
        let problem = "it has no job; without --starttime or --jobs it shows only those of today";
        return Err(FormatError::field("this output of sacct", problem));
    }
    record(job, records);
    Ok(true)
}

fn record(job: Option<(String, Run)>, records: &mut Records) {
    if let Some((name, run)) = job {
        records.by_name.entry(name).or_default().add(Tally::of(run));
    }
}

/// `[days-][hours:]minutes:seconds`, or the seconds of `ElapsedRaw`.
fn elapsed(text: &str) -> Result<f64, UnitError> {
    let (days, clock) = text.split_once('-').unwrap_or(("0", text));
    let hours = if clock.matches(':').count() == 1 { "0:" } else { "" };
    let seconds = units::number(days)
        .and_then(|days| Ok(days * 86_400.0 + units::seconds(&format!("{hours}{clock}"))?));
    seconds.map_err(|_| UnitError::new(text, "is not a time such as 01:30:00 or 2-01:30:00"))
}

/// `--parsable2` does not escape a `|` in a job's name. Spells it `_`, if there is any.
fn mend_names(text: &str, table: &Table) -> Option<String> {
    let name = column(&table.header, &["jobname"]).filter(|_| table.separator == b'|')?;
    let (head, body) = text.split_at(table.body);
    let surplus = |line: &str| match line.contains('"') {
        true => 0,
        false => (line.matches('|').count() + 1).saturating_sub(table.header.len()),
    };
    body.lines().find(|line| surplus(line) > 0)?;
    let mut mended = head.to_owned();
    for line in body.split_inclusive('\n') {
        let start = line.split_inclusive('|').take(name).map(str::len).sum();
        mended.extend([&line[..start], &line[start..].replacen('|', "_", surplus(line))]);
    }
    Some(mended)
}

/// Puts tabs between the columns that the dashes below the header mark, if there are any.
fn delimit(text: &str) -> Option<String> {
    let is_rule = |line: &str| line.contains("--") && line.trim_matches(['-', ' ']).is_empty();
    let pairs = lines_with_rest(text).zip(text.lines().skip(1)).take(PREAMBLE_LINES);
    let is_top = |&((header, _), below): &((&str, &str), &str)| {
        header.to_lowercase().contains("job") && is_rule(below)
    };
    let ((_, table), rule) = pairs.into_iter().find(is_top)?;
    let starts: Vec<_> = rule.match_indices(" -").map(|(at, _)| at + 1).take(COLUMNS).collect();
    let mut delimited = "\n".repeat(text[..text.len() - table.len()].matches('\n').count());
    for line in table.lines() {
        let (line, mut done) = (if is_rule(line) { "" } else { line }, 0);
        // Slurm pads by bytes, and may cut a character in two.
        for end in starts.iter().copied().take_while(|&end| end < line.len()).chain([line.len()]) {
            let cell = String::from_utf8_lossy(&line.as_bytes()[done..end]);
            delimited
                .extend([if done > 0 { "\t" } else { "" }, &cell.trim().replace(['\t', '"'], "_")]);
            done = end;
        }
        delimited.push('\n');
    }
    Some(delimited)
}
