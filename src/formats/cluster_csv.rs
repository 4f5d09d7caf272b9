//! A cluster as a spreadsheet: one row for each node.

use std::collections::BTreeMap;

use super::budget::Budget;
use super::speeds::INSTANCE_TYPE;
use super::table::{Row, Table, column};
use super::text::same_word;
use super::units::{self, UnitError};
use super::{FormatError, resources};
use crate::model::{check_count, limits};
use crate::proto;

const NAME: &[&str] = &["name", "node", "nodename", "host", "hostname"];
const MEMORY: &[&str] = &["memory", "mem", "ram"];
const SUMMARIES: [&str; 6] = ["total", "totals", "subtotal", "grandtotal", "sum", "average"];
const LABELS: usize = 256;
/// Columns that may have a unit in their header.
const MEASURED: [&str; 7] = [
    "memory",
    "mem",
    "ram",
    "bandwidth",
    "ephemeral-storage",
    "ephemeral_storage",
    "ephemeral storage",
];
/// No node has this little, so a bare number below it lacks its unit.
const LEAST_PLAUSIBLE_MEMORY: u64 = 16 << 20;

/// Returns `None` unless the text has a header with a name and a memory column.
pub fn read(text: &str, warnings: &mut Vec<String>) -> Result<Option<proto::Cluster>, FormatError> {
    let is_header = |cells: &[String]| {
        let (names, _) = split_units(cells);
        column(&names, NAME).is_some() && column(&names, MEMORY).is_some()
    };
    let Some(table) = Table::find(text, is_header) else { return Ok(None) };
    let (names, units) = split_units(&table.header);
    let find = |words| column(&names, words);
    let sheet = Sheet {
        name: find(NAME),
        memory: find(MEMORY),
        speed: find(&["speed"]),
        cores: find(&["cores", "cpus", "cpu", "vcpus"]),
        bandwidth: find(&["bandwidth"]),
        labels: find(&["labels"]),
        instance_type: find(&["instancetype", "node.kubernetes.io/instancetype"]),
        listed: find(&["resources"]),
        resources: resource_columns(&table, &names),
        units,
        table,
    };
    let mut used = vec![sheet.name, sheet.memory, sheet.speed, sheet.cores, sheet.bandwidth];
    used.extend([sheet.labels, sheet.instance_type, sheet.listed]);
    used.extend(sheet.resources.iter().map(|&(at, _)| Some(at)));
    let unused = sheet.table.header.iter().enumerate();
    let unused: Vec<_> = unused
        .filter(|(at, cell)| !used.contains(&Some(*at)) && !cell.is_empty())
        .map(|(_, cell)| cell)
        .collect();
    if !unused.is_empty() {
        warnings.push(format!("the cluster's columns {unused:?} are ignored"));
    }
    let (mut nodes, mut summaries, budget) = (Vec::new(), 0, Budget::for_input(text.len()));
    for row in sheet.table.rows() {
        let row = row?;
        check_count("nodes", nodes.len().max(summaries), limits::NODES)?;
        let name = row.get(sheet.name).unwrap_or_default().trim_end_matches(':');
        if SUMMARIES.iter().any(|word| same_word(name, word)) {
            warnings.push(format!("line {} of the cluster is a summary, and no node", row.line));
            summaries += 1;
        } else {
            let node = sheet.node(&row)?;
            resources::count(&node.resources, &budget)?;
            nodes.push(node);
        }
    }
    let unrated = nodes.iter().filter(|node| node.speed.is_none()).count();
    let coreless = nodes.iter().filter(|node| node.cores.is_none()).count();
    for (column, empty, what) in [
        (sheet.speed, unrated, "speed; assuming 1 (--speed)"),
        (sheet.cores, coreless, "cores; assuming 1"),
    ] {
        if column.is_some() && empty > 0 {
            warnings.push(format!("{} no {what}", proto::counted(empty, nodes.len(), "node")));
        }
    }
    Ok(Some(proto::Cluster { nodes, ..proto::Cluster::default() }))
}

/// A column without any amount is none, since `gpu` may as well name a model, such as `A100`.
fn resource_columns(table: &Table, names: &[String]) -> Vec<(usize, String)> {
    let named =
        names.iter().enumerate().filter_map(|(at, name)| Some((at, resources::name(name)?)));
    let (mut columns, mut doubtful) =
        (Vec::new(), named.take(2 * limits::RESOURCES).collect::<Vec<_>>());
    for row in table.rows().take(limits::NODES).flatten() {
        let is_amount = |cell| units::amount(&table.decimal(cell)).is_ok();
        columns
            .extend(doubtful.extract_if(.., |(at, _)| row.get(Some(*at)).is_some_and(is_amount)));
        if doubtful.is_empty() {
            break;
        }
    }
    columns
}

/// Splits `Memory (GiB)`, `memory_gb` and `memoryBytes` into a name and a unit.
fn split_units(header: &[String]) -> (Vec<String>, Vec<String>) {
    let split = |cell: &String| {
        let lowercase = cell.to_ascii_lowercase();
        let stem = MEASURED.into_iter().find(|stem| lowercase.starts_with(stem));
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

struct Sheet<'a> {
    table: Table<'a>,
    units: Vec<String>,
    name: Option<usize>,
    memory: Option<usize>,
    speed: Option<usize>,
    cores: Option<usize>,
    bandwidth: Option<usize>,
    labels: Option<usize>,
    instance_type: Option<usize>,
    /// The column that lists resources as `name=amount`.
    listed: Option<usize>,
    /// The columns that are one resource each.
    resources: Vec<(usize, String)>,
}

impl Sheet<'_> {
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
        let labels = resources::pairs(row.get(self.labels).unwrap_or_default());
        if labels.clone().count() > LABELS {
            return Err(bad(format!("it has more than {LABELS} labels")));
        }
        let labels = labels.chain(row.get(self.instance_type).map(|name| (INSTANCE_TYPE, name)));
        Ok(proto::Node {
            name: name.to_owned(),
            memory_bytes: Some(memory.ok_or_else(|| bad("it has no memory".to_owned()))? as i64),
            speed: self.cell(row, self.speed, units::number).map_err(bad)?,
            cores: self.cell(row, self.cores, units::cores).map_err(bad)?,
            bandwidth_bytes_per_second: self
                .cell(row, self.bandwidth, units::bandwidth)
                .map_err(bad)?,
            labels: labels.map(|(key, value)| (key.to_owned(), value.to_owned())).collect(),
            resources: self.resources(row).map_err(bad)?,
            ..proto::Node::default()
        })
    }

    fn resources(&self, row: &Row) -> Result<BTreeMap<String, f64>, String> {
        let mut amounts = resources::list(row.get(self.listed).unwrap_or_default())?;
        for (at, name) in &self.resources {
            let is_none =
                |cell: &str| ["-", "none", "<none>", "n/a"].contains(&&*cell.to_lowercase());
            if !row.get(Some(*at)).is_some_and(is_none) {
                let amount = self.cell(row, Some(*at), units::amount)?;
                amounts.extend(amount.map(|amount| (name.clone(), amount)));
            }
        }
        Ok(amounts)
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
                "1 of 2 nodes has no speed; assuming 1 (--speed)"
            ]
        );
        assert_eq!((clean.nodes()[0].memory, clean.nodes()[1].speed), (64 << 30, 1.0));
    }

    #[test]
    fn further_resources_have_a_column_each_or_share_one() {
        let text = "name,memory,GPUs,amd.com/gpu,Pods,Ephemeral storage (GiB),resources,rack\n\
                    a,1Gi,2,-,110,0.5,licence=3 hugepages-2Mi=1Ki,r1\nb,1Gi,,1,,1Ki,,r2";
        let (read, warnings) = cluster(text).unwrap();
        let listed =
            |at: usize| format!("{:?}", crate::proto::Node::from(&read.nodes()[at]).resources);
        let expected = r#"{"ephemeral-storage": 536870912.0, "hugepages-2Mi": 1024.0, "licence": 3.0, "nvidia.com/gpu": 2.0, "pods": 110.0}"#;
        assert_eq!(listed(0), expected);
        assert_eq!(listed(1), r#"{"amd.com/gpu": 1.0, "ephemeral-storage": 1024.0}"#);
        assert_eq!(warnings[0], r#"the cluster's columns ["rack"] are ignored"#);
        let refusal = cluster("name,memory,gpus\n\na,1Gi,A100\nb,1Gi,1").unwrap_err();
        assert!(cluster("name,memory,gpu\na,1Gi,A100").unwrap().1[0].ends_with("are ignored"));
        assert!(refusal.starts_with(r#"file: line 3, node "a": gpus "A100" is not"#), "{refusal}");
    }

    #[test]
    fn doubtful_numbers_are_refused_with_their_line() {
        let refusal = |row| cluster(&format!("name,memory\n{row}")).unwrap_err();
        assert!(refusal("a,64").starts_with(r#"file: line 2, node "a": memory 64 needs a unit"#));
        assert!(refusal("a,\"1,024Mi\"").contains("is not a size"));
        assert!(refusal("a,1,5Gi").ends_with("line 2 has more cells than the header"));
    }
}
