//! The tables of `sinfo`: any columns under a header, or five known ones without.

use super::gres::Gres;
use super::inventory::{Host, Inventory, Share};
use super::{PREAMBLE_LINES, hostlist, list, state};
use crate::formats::FormatError;
use crate::formats::table::column;

/// The columns of `sinfo -N -h -o '%N %c %m %T %P'`.
const HEADERLESS: &str = "NODELIST CPUS MEMORY STATE PARTITION";
const NODES: &[&str] = &["nodelist", "hostnames"];
const ADVICE: &str = "use `scontrol show nodes` or `sinfo -N -o '%N %c %m %T %P %f'`";

/// Returns `None` unless a header or a row of the five columns is near the top.
pub fn read(text: &str, warnings: &mut Vec<String>) -> Result<Option<Inventory>, FormatError> {
    let mut lines =
        (1_usize..).zip(text.lines().map(str::trim)).filter(|(_, line)| !line.is_empty());
    let header = |(_, line): (usize, &str)| is_header(line);
    let (header, first) = match lines.clone().take(PREAMBLE_LINES).position(header) {
        Some(at) => (lines.nth(at).map_or("", |(_, line)| line), 0),
        None => match lines.clone().take(PREAMBLE_LINES).position(|(_, line)| is_row(line)) {
            Some(at) => (HEADERLESS, at),
            None => return Ok(None),
        },
    };
    let columns = Columns::new(header)?;
    let mut inventory = Inventory::default();
    inventory.lists_partitions = columns.partition.is_some();
    for (number, line) in lines.skip(first).filter(|&(_, line)| line != header) {
        let bad = |problem| FormatError::field(format!("line {number}"), problem);
        let Some(row) = columns.row(line).map_err(bad)? else { continue };
        inventory.default_partition = inventory.default_partition.or(row.default_partition);
        if row.is_uneven {
            inventory.understated.extend(row.names.iter().cloned());
        }
        row.names.into_iter().try_for_each(|name| inventory.add(name, &row.host))?;
    }
    columns.warn(&inventory, warnings);
    Ok(Some(inventory))
}

fn is_header(line: &str) -> bool {
    let is_title = |cell: &&str| cell.starts_with(char::is_alphabetic) && !cell.ends_with(':');
    let cells = cells(line, line.contains('|'));
    let is_nodes = |cell: &&str| NODES.iter().any(|name| cell.eq_ignore_ascii_case(name));
    cells.iter().all(is_title) && cells.iter().any(is_nodes)
}

fn is_row(line: &str) -> bool {
    matches!(cells(line, false)[..], [_, cpus, memory, state, _]
        if count(cpus).is_ok() && count(memory).is_ok() && state::is_known(state))
}

fn cells(line: &str, has_bars: bool) -> Vec<&str> {
    // Every field of sinfo fits this many times, and minified JSON is not split to its end.
    const MOST: usize = 200;
    match has_bars {
        true => line.split('|').map(str::trim).take(MOST).collect(),
        false => line.split_whitespace().take(MOST).collect(),
    }
}

/// `64+` is the least among several nodes.
fn count(cell: &str) -> Result<u64, String> {
    cell.trim_end_matches('+').parse().map_err(|_| format!("{cell:?} is not a count"))
}

struct Columns {
    titles: Vec<String>,
    has_bars: bool,
    nodes: Option<usize>,
    memory: Option<usize>,
    allocated_memory: Option<usize>,
    cpus: Option<usize>,
    /// Allocated, idle, other and total CPUs, summed over the row's nodes.
    cpu_states: Option<usize>,
    state: Option<usize>,
    partition: Option<usize>,
    partition_state: Option<usize>,
    features: Option<usize>,
    gres: Option<usize>,
    gres_used: Option<usize>,
    scratch: Option<usize>,
    /// Sockets, cores and threads, as in `2:16:2`.
    layout: Option<usize>,
}

struct Row {
    names: Vec<String>,
    host: Host,
    default_partition: Option<String>,
    /// Whether its nodes differ in size.
    is_uneven: bool,
}

impl Columns {
    fn new(header: &str) -> Result<Self, FormatError> {
        let has_bars = header.contains('|');
        let titles: Vec<_> = cells(header, has_bars).into_iter().map(str::to_owned).collect();
        let find = |names| column(&titles, names);
        let columns = Self {
            has_bars,
            nodes: find(NODES),
            memory: find(&["memory"]),
            allocated_memory: find(&["allocmem"]),
            cpus: find(&["cpus"]),
            cpu_states: titles.iter().position(|title| title.eq_ignore_ascii_case("CPUS(A/I/O/T)")),
            state: find(&["statecomplete", "state"]),
            partition: find(&["partition"]),
            partition_state: find(&["avail"]),
            features: find(&["availfeatures", "availfe", "activefeatures"]),
            gres: find(&["gres"]),
            gres_used: find(&["gresused"]),
            scratch: find(&["tmpdisk"]),
            layout: titles.iter().position(|title| title.eq_ignore_ascii_case("S:C:T")),
            titles,
        };
        let lacks = |what| FormatError::field("this output of sinfo", format!("{what}; {ADVICE}"));
        columns.memory.ok_or_else(|| lacks("it does not show memory"))?;
        columns.cpus.or(columns.cpu_states).ok_or_else(|| lacks("it does not show CPUs"))?;
        Ok(columns)
    }

    /// Returns `None` for a partition without nodes.
    fn row(&self, line: &str) -> Result<Option<Row>, String> {
        let cells = cells(line, self.has_bars);
        let (found, wanted) = (cells.len(), self.titles.len());
        if found < wanted && cells.contains(&"n/a") {
            return Ok(None);
        }
        let ends_in_text = self.titles[wanted - 1].eq_ignore_ascii_case("REASON");
        if found != wanted && !(ends_in_text && found + 1 >= wanted) {
            return Err(format!("it has {found} columns instead of {wanted}; {ADVICE}"));
        }
        let cell = |column: Option<usize>| cells.get(column?).copied();
        let text = |column| cell(column).unwrap_or_default();
        let nodes = text(self.nodes);
        let names = hostlist::expand(nodes).map_err(|why| format!("{nodes:.64?} {why}"))?;
        if names.is_empty() {
            return Ok(None);
        }
        let sums = cell(self.cpu_states).into_iter().flat_map(|sums| sums.split('/')).map(count);
        let sums = sums.collect::<Result<Vec<_>, _>>()?;
        let (busy, total) = (sums.first().unwrap_or(&0), sums.last().unwrap_or(&0));
        let size = names.len() as u64;
        let is_up = cell(self.partition_state).is_none_or(|state| state.eq_ignore_ascii_case("up"));
        let partitions = || list(text(self.partition)).filter(|_| is_up);
        let host = Host {
            whole: Share {
                mib: count(text(self.memory))?,
                cpus: cell(self.cpus).map_or(Ok(total / size), count)?,
                gres: Gres::parse(text(self.gres))?,
            },
            allocated: Share {
                mib: cell(self.allocated_memory).map_or(Ok(0), count)?,
                cpus: busy.div_ceil(size),
                gres: Gres::parse(text(self.gres_used))?,
            },
            shows_gres_use: self.gres_used.is_some(),
            scratch_mib: cell(self.scratch).map_or(Ok(0), count)?,
            state: cell(self.state).unwrap_or("idle").to_owned(),
            partitions: partitions().map(|name| name.trim_end_matches('*').to_owned()).collect(),
            features: list(text(self.features)).collect(),
            ..Host::default()
        };
        let layout: Vec<_> = text(self.layout).split(':').flat_map(count).collect();
        let cpus = host.whole.cpus;
        let host = host.with_layout(cpus, layout.try_into().unwrap_or_default());
        let is_uneven = [self.memory, self.cpus].iter().any(|&column| text(column).ends_with('+'));
        let starred = partitions().find_map(|name| name.strip_suffix('*').map(str::to_owned));
        Ok(Some(Row { names, host, default_partition: starred, is_uneven }))
    }

    fn warn(&self, inventory: &Inventory, warnings: &mut Vec<String>) {
        let mut hosts = inventory.hosts.values();
        let is_narrow = column(&self.titles, &["availfe"]).is_some();
        let fills_a_column = |host: &Host| {
            host.whole.mib >= 100_000
                || host.features.iter().map(|it| it.len() + 1).sum::<usize>() > 8
        };
        if is_narrow && hosts.clone().any(fills_a_column) {
            warnings.push(format!(
                "sinfo -l cuts memory at 6 digits and features at 8 letters; {ADVICE}"
            ));
        }
        if self.state.is_none() {
            warnings.push(format!("sinfo shows no states, so every node counts as up; {ADVICE}"));
        }
        if self.allocated_memory.is_none() && hosts.any(|host| state::has_jobs(&host.state)) {
            warnings
                .push("sinfo shows no allocated memory, so all of it counts as free".to_owned());
        }
    }
}
