//! Snakemake's benchmark files, as TSV or JSON Lines.
//!
//! Each file is about one job. Unless it was written with `--benchmark-extended`, only its path
//! tells which: `benchmarks/align/liver.tsv` has the rule `align` and the wildcard value `liver`.

use std::collections::{BTreeMap, HashMap, HashSet};

use serde::Deserialize;

use super::tally::{Needs, Run, Tally};
use crate::formats::budget::{Budget, Cost};
use crate::formats::native::Scalar;
use crate::formats::table::{Table, column};
use crate::formats::{FormatError, units};
use crate::model::limits;

/// A file takes as much memory as this many rows.
const FILE_ROWS: usize = 10;
/// How many words of a path count, from its end.
const WORDS: usize = 24;
/// How many files a task is compared with.
const CANDIDATES: usize = 256;

#[derive(Debug)]
pub struct Benchmark {
    path: String,
    /// The rule and the wildcards, where the file has them.
    job: Option<(String, String)>,
    tally: Tally,
    rows: usize,
}

impl Benchmark {
    pub fn is_empty(&self) -> bool {
        self.rows == 0
    }
}

#[derive(Deserialize)]
struct Line {
    s: Scalar,
    #[serde(default)]
    max_rss: Scalar,
    #[serde(default)]
    mean_load: Scalar,
    threads: Option<f64>,
    rule_name: Option<String>,
    #[serde(default)]
    wildcards: BTreeMap<String, String>,
}

/// Returns `None` unless the text is a benchmark.
pub fn read(path: &str, text: &str, budget: &Budget) -> Result<Option<Benchmark>, FormatError> {
    let mut benchmark = Benchmark {
        path: path.trim_matches('"').to_owned(),
        job: None,
        tally: Tally::default(),
        rows: 0,
    };
    let mut add = |seconds, mib: Option<f64>, cores, job: Option<(String, String)>| {
        // A job too short to be sampled shows 0.
        let memory = mib
            .filter(|&mib| mib > 0.0)
            .map(|mib| (mib * 1_048_576.0).min(i64::MAX as f64 / 2.0) as u64);
        benchmark
            .tally
            .add(Tally::of(Run { succeeded: true, needs: Needs { seconds, memory, cores } }));
        (benchmark.job, benchmark.rows) = (job, benchmark.rows + 1);
        budget.spend(Cost::HistoryRows, 1)
    };
    let is_header =
        |cells: &[String]| column(cells, &["s"]).and(column(cells, &["h:m:s"])).is_some();
    let first = text.trim_start().lines().next().unwrap_or_default();
    if first.starts_with('{') && first.contains("\"h:m:s\"") {
        for line in serde_json::Deserializer::from_str(text).into_iter::<Line>() {
            let line = line.map_err(|error| FormatError::syntax("JSON Lines", error))?;
            // Snakemake writes a word for what it could not measure.
            let figure = |value: &Scalar| value.real(units::number).ok().flatten();
            let busy = line.mean_load.text().and_then(|load| units::busy_cores(&load).ok());
            let values = line.wildcards.into_values().collect::<Vec<_>>().join(" ");
            let job = line.rule_name.map(|rule| (rule, values));
            add(figure(&line.s), figure(&line.max_rss), line.threads.or(busy), job)?;
        }
    } else if let Some(table) = Table::find(text, is_header) {
        let [seconds, peak, threads, load] =
            ["s", "maxrss", "threads", "meanload"].map(|name| table.columns(&[name]));
        let [rule, wildcards] =
            ["rulename", "wildcards"].map(|name| column(&table.header, &[name]));
        for row in table.rows() {
            let row = &row?;
            let figure = |columns: &[usize]| table.value(row, columns, units::number);
            let cores = figure(&threads)?.or(table.value(row, &load, units::busy_cores)?);
            let job = row
                .get(rule)
                .map(|rule| (rule.to_owned(), row.get(wildcards).unwrap_or_default().to_owned()));
            add(figure(&seconds)?, figure(&peak)?, cores, job)?;
        }
    } else {
        return Ok(None);
    }
    budget.spend(Cost::HistoryRows, FILE_ROWS)?;
    Ok(Some(benchmark))
}

/// Benchmarks by the kinds and the wildcard values of one workflow.
#[derive(Default)]
pub struct BenchmarkIndex<'a> {
    by_kind: HashMap<&'a str, Tally>,
    /// By kind and by each word of where the values are: that text, and the file's tally.
    by_word: HashMap<(&'a str, &'a str), Vec<(&'a str, &'a Tally)>>,
    /// A file that belongs to no kind.
    pub stray: Option<&'a str>,
}

impl<'a> BenchmarkIndex<'a> {
    pub fn new<'n>(benchmarks: &'a [Benchmark], kinds: impl Iterator<Item = &'n str>) -> Self {
        let mut index = Self::default();
        if benchmarks.is_empty() {
            return index;
        }
        let kinds: HashSet<_> = kinds.collect();
        for Benchmark { path, job, tally, .. } in benchmarks {
            let job = job.as_ref().map(|(rule, values)| (rule.as_str(), values.as_str()));
            let Some((kind, values)) = job.or_else(|| Some((kind_in(path, &kinds)?, path))) else {
                index.stray = Some(path);
                continue;
            };
            index.by_kind.entry(kind).or_default().add(*tally);
            for word in words(values).into_iter().map(|(_, word)| word).collect::<HashSet<_>>() {
                index.by_word.entry((kind, word)).or_default().push((values, tally));
            }
        }
        index
    }

    pub fn of_kind(&self, kind: &str) -> Option<Tally> {
        self.by_kind.get(kind).copied()
    }

    /// The files of the kind that have every value in an id such as `align (lane=1, sample=liver)`
    /// or `align_liver`.
    pub fn of_task(&self, id: &str, kind: &str) -> Option<Tally> {
        let rest = id
            .strip_prefix(kind)
            .filter(|rest| !self.by_word.is_empty() && !rest.starts_with(" #"))?;
        let values =
            rest.split(", ").map(|pair| pair.split_once('=').map_or(pair, |(_, value)| value));
        let values: Vec<_> = values.map(|value| value.trim_matches(|c| !is_letter(c))).collect();
        let files = |word| self.by_word.get(&(kind, word)).map_or(&[][..], Vec::as_slice);
        let all_words = values.iter().flat_map(|value| words(value));
        let fewest = all_words.map(|(_, word)| files(word)).min_by_key(|files| files.len())?;
        let fitting = fewest
            .iter()
            .take(CANDIDATES)
            .filter(|(text, _)| values.iter().all(|value| has_words(text, value)));
        fitting.map(|&(_, tally)| *tally).reduce(|mut sum, tally| {
            sum.add(tally);
            sum
        })
    }
}

fn is_letter(c: char) -> bool {
    c.is_alphanumeric()
}

/// The last words of the text with their places, from its end backwards.
fn words(text: &str) -> Vec<(usize, &str)> {
    let words = text.rsplit(|c| !is_letter(c)).filter(|word| !word.is_empty()).take(WORDS);
    words.map(|word| (word.as_ptr().addr() - text.as_ptr().addr(), word)).collect()
}

/// Whether `part` is in the text, and neither starts nor ends inside a word.
fn has_words(text: &str, part: &str) -> bool {
    let is_whole = |at: usize| !text[at..][part.len()..].starts_with(is_letter);
    words(text).into_iter().any(|(at, _)| text[at..].starts_with(part) && is_whole(at))
}

/// Of the kinds that the path has as whole words, the one that ends last, and of those the longest.
/// So `sort/align_merge/liver.tsv` is of `align_merge`, and not of `sort`, `align` or `merge`.
fn kind_in<'a>(path: &'a str, kinds: &HashSet<&str>) -> Option<&'a str> {
    let words = words(path);
    words.iter().enumerate().find_map(|(last, (at, word))| {
        let spans = words[last..].iter().rev().map(|&(start, _)| &path[start..at + word.len()]);
        spans.filter(|span| span.len() <= limits::NAME_BYTES).find(|span| kinds.contains(span))
    })
}
