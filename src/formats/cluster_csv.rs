//! A cluster as a spreadsheet: one row for each node.

use super::FormatError;
use super::table::{Row, Table, column};
use super::text::same_word;
use super::units::{self, UnitError};
use crate::proto;

const NAME: &[&str] = &["name", "node", "nodename", "host", "hostname"];
const MEMORY: &[&str] = &["memory", "mem", "ram"];
const SUMMARIES: [&str; 6] = ["total", "totals", "subtotal", "grandtotal", "sum", "average"];
/// No node has this little, so a bare number below it lacks its unit.
const LEAST_PLAUSIBLE_MEMORY: u64 = 16 << 20;

/// Returns `None` unless the text has a header with a name and a memory column.
pub fn read(text: &str, warnings: &mut Vec<String>) -> Result<Option<proto::Cluster>, FormatError> {
    let is_header = |cells: &[String]| {
        let (names, _) = split_units(cells);
        column(&names, NAME).is_some() && column(&names, MEMORY).is_some()
    };
    let Some(table) = Table::find(text, is_header)? else { return Ok(None) };
    let (names, units) = split_units(&table.header);
    let find = |words| column(&names, words);
    let sheet = Sheet {
        name: find(NAME),
        memory: find(MEMORY),
        speed: find(&["speed"]),
        cores: find(&["cores", "cpus", "cpu", "vcpus"]),
        bandwidth: find(&["bandwidth"]),
        labels: find(&["labels"]),
        units,
        table,
    };
    let used = [sheet.name, sheet.memory, sheet.speed, sheet.cores, sheet.bandwidth, sheet.labels];
    let unused = sheet.table.header.iter().enumerate();
    let unused: Vec<_> = unused
        .filter(|(at, cell)| !used.contains(&Some(*at)) && !cell.is_empty())
        .map(|(_, cell)| cell)
        .collect();
    if !unused.is_empty() {
        warnings.push(format!("the cluster's columns {unused:?} are ignored"));
    }
    let is_summary = |row: &&Row| {
        let name = row.get(sheet.name).unwrap_or_default().trim_end_matches(':');
        SUMMARIES.iter().any(|word| same_word(name, word))
    };
    let (summaries, rows): (Vec<_>, Vec<_>) = sheet.table.rows.iter().partition(is_summary);
    warnings.extend(
        summaries
            .iter()
            .map(|row| format!("line {} of the cluster is a summary, and no node", row.line)),
    );
    for (column, what) in [(sheet.speed, "speed"), (sheet.cores, "cores")] {
        let empty = rows.iter().filter(|row| column.is_some() && row.get(column).is_none()).count();
        if empty > 0 {
            warnings.push(format!(
                "{} no {what}; assuming 1",
                proto::counted(empty, rows.len(), "node")
            ));
        }
    }
    let nodes = rows.into_iter().map(|row| sheet.node(row)).collect::<Result<_, _>>()?;
    Ok(Some(proto::Cluster { nodes, ..proto::Cluster::default() }))
}

/// Splits `Memory (GiB)`, `memory_gb` and `memoryBytes` into a name and a unit.
fn split_units(header: &[String]) -> (Vec<String>, Vec<String>) {
    let split = |cell: &String| {
        let lowercase = cell.to_ascii_lowercase();
        let stem = ["memory", "mem", "ram", "bandwidth"]
            .into_iter()
            .find(|stem| lowercase.starts_with(stem));
        let unit =
            stem.map(|stem| cell[stem.len()..].trim_matches([' ', '_', '-', '(', ')', '[', ']']));
        match stem.zip(unit) {
            Some((stem, unit))
                if units::bandwidth(&format!("1{unit}")).is_ok()
                    || units::bytes(&format!("1{unit}")).is_ok() =>
            {
                (stem.to_owned(), unit.to_owned())
            }
            _ => (cell.clone(), String::new()),
        }
    };
    header.iter().map(split).unzip()
}

struct Sheet {
    table: Table,
    units: Vec<String>,
    name: Option<usize>,
    memory: Option<usize>,
    speed: Option<usize>,
    cores: Option<usize>,
    bandwidth: Option<usize>,
    labels: Option<usize>,
}

impl Sheet {
    fn node(&self, row: &Row) -> Result<proto::Node, FormatError> {
        let name = row.get(self.name).unwrap_or_default();
        let bad =
            |problem| FormatError::field(format!("line {}, node {name:?}", row.line), problem);
        let memory = self.cell(row, self.memory, units::bytes).map_err(bad)?;
        let lacks_unit = |&bytes: &u64| {
            (1..LEAST_PLAUSIBLE_MEMORY).contains(&bytes)
                && self.cell(row, self.memory, units::number).is_ok()
        };
        if let Some(bytes) = memory.filter(lacks_unit) {
            return Err(bad(format!(
                "memory {bytes} needs a unit: write {bytes}Gi, or name the column \"memory (GiB)\""
            )));
        }
        let labels = row.get(self.labels).unwrap_or_default().split([' ', ',', ';']);
        let label = |label: &str| {
            let (key, value) = label.split_once('=').unwrap_or((label, ""));
            (key.to_owned(), value.to_owned())
        };
        Ok(proto::Node {
            name: name.to_owned(),
            memory_bytes: Some(memory.ok_or_else(|| bad("it has no memory".to_owned()))? as i64),
            speed: self.cell(row, self.speed, units::number).map_err(bad)?,
            cores: self.cell(row, self.cores, units::cores).map_err(bad)?,
            bandwidth_bytes_per_second: self
                .cell(row, self.bandwidth, units::bandwidth)
                .map_err(bad)?,
            labels: labels.filter(|label| !label.is_empty()).map(label).collect(),
            ..proto::Node::default()
        })
    }

    /// A bare number gets the unit of its column.
    fn cell<T>(
        &self,
        row: &Row,
        column: Option<usize>,
        parse: fn(&str) -> Result<T, UnitError>,
    ) -> Result<Option<T>, String> {
        let Some((cell, column)) = row.get(column).zip(column) else { return Ok(None) };
        let mut text = self.table.decimal(cell);
        if units::number(&text).is_ok() {
            text.push_str(&self.units[column]);
        }
        parse(&text).map(Some).map_err(|error| format!("{} {error}", self.table.header[column]))
    }
}

#[cfg(test)]
mod tests {
    use crate::formats::testing::cluster;

    #[test]
    fn a_spreadsheet_reads_like_a_clean_file() {
        let (clean, _) = cluster("name,speed,memory,cores\na,1.5,64Gi,8\nb,,512Mi,").unwrap();
        let saved = "\u{FEFF}sep=;\r\nOur nodes;;;\r\n;;;\r\nName; Speed;Memory (GiB);CPUs\r\n\"a\";1,5;64;8\r\n;;;\r\nb;;0,5;\r\nTotal:;;64,5;8";
        let (read, warnings) = cluster(saved).unwrap();
        assert_eq!(read, clean);
        assert_eq!(
            warnings[..2],
            [
                "line 8 of the cluster is a summary, and no node",
                "1 of 2 nodes has no speed; assuming 1"
            ]
        );
        assert_eq!((clean.nodes()[0].memory, clean.nodes()[1].speed), (64 << 30, 1.0));
    }

    #[test]
    fn doubtful_numbers_are_refused_with_their_line() {
        let refusal = |row| cluster(&format!("name,memory\n{row}")).unwrap_err();
        assert!(refusal("a,64").starts_with(r#"file: line 2, node "a": memory 64 needs a unit"#));
        assert!(refusal("a,\"1,024Mi\"").contains("is not a size"));
        assert!(refusal("a,1,5Gi").ends_with("line 2 has more cells than the header"));
    }
}
