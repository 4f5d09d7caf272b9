//! Nextflow's `-with-dag` graph of processes, expanded into tasks by traces.

#[cfg(test)]
mod tests;
mod trace;

pub use trace::Trace;

use std::collections::{BTreeMap, BTreeSet, HashMap};

use self::trace::Record;
use super::dot::{Attributes, Graph};
use super::{FormatError, Import, Imported};
use crate::model::{InputError, limits};
use crate::proto::{self, counted};

/// Operators that wait for all of their input.
const GATHERING: [&str; 9] = [
    "collect",
    "collectFile",
    "count",
    "groupTuple",
    "last",
    "reduce",
    "sum",
    "toList",
    "toSortedList",
];

/// Nextflow numbers its vertices `v0` or `p0`, and has channels among them or labels on all.
pub fn is_nextflow(graph: &Graph) -> bool {
    let is_numbered =
        |id: &str| id.strip_prefix(['v', 'p']).is_some_and(|n| n.parse::<u32>().is_ok());
    let is_drawn =
        |key: &String| ["label", "xlabel", "shape", "fixedsize", "width"].contains(&&**key);
    graph.vertices.iter().all(|(id, attributes)| {
        is_numbered(id) && attributes.contains_key("label") && attributes.keys().all(is_drawn)
    })
}

/// Sources, sinks and operators, which run no task.
fn is_pseudo(attributes: &Attributes) -> bool {
    attributes.get("shape").is_some_and(|shape| shape == "point" || shape == "circle")
}

pub fn read(graph: &Graph, traces: &[Trace], import: &Import) -> Result<Imported, FormatError> {
    let mut warnings = Vec::new();
    let (records, members) = instances(graph, traces, &mut warnings);
    let ids = unique_ids(&records);
    let mut pairs = BTreeSet::new();
    for (from, to, gathers) in contract(graph, &members) {
        link(&records, &members[from], &members[to], gathers, &mut pairs)?;
    }
    let task = |(record, id): (&Record, &String)| proto::Task {
        id: id.clone(),
        work: record.seconds,
        memory_bytes: record.memory.map(|bytes| bytes as i64),
        cores: record.cores.unwrap_or(1.0),
        ..proto::Task::default()
    };
    let mut consumers = vec![0; records.len()];
    pairs.iter().for_each(|&(from, _)| consumers[from] += 1);
    let edge = |&(from, to): &(usize, usize)| proto::Edge {
        from: ids[from].clone(),
        to: ids[to].clone(),
        bytes: records[from].written.unwrap_or(0) as i64 / consumers[from],
    };
    let message = proto::Workflow {
        name: graph.name.clone(),
        storage: proto::Storage::Disk.into(),
        tasks: records.iter().zip(&ids).map(task).collect(),
        edges: pairs.iter().map(edge).collect(),
    };
    Imported::from_message(message, import, warnings)
}

/// The tasks, and for each vertex the positions of its own. Without traces a process is one task.
fn instances(
    graph: &Graph,
    traces: &[Trace],
    warnings: &mut Vec<String>,
) -> (Vec<Record>, Vec<Vec<usize>>) {
    let processes = graph.vertices.iter().enumerate().filter(|(_, vertex)| !is_pseudo(&vertex.1));
    let processes: Vec<_> = processes
        .map(|(at, (id, attributes))| (at, attributes.get("label").unwrap_or(id)))
        .collect();
    let mut members = vec![Vec::new(); graph.vertices.len()];
    if traces.is_empty() {
        processes.iter().enumerate().for_each(|(task, &(at, _))| members[at].push(task));
        let record = |(_, name): (_, &String)| Record { name: name.clone(), ..Record::default() };
        return (processes.into_iter().map(record).collect(), members);
    }
    let records = Trace::merge(traces);
    let vertex_of: HashMap<_, _> =
        processes.iter().map(|&(at, name)| (name.as_str(), at)).collect();
    let mut strangers = BTreeSet::new();
    for (task, record) in records.iter().enumerate() {
        match vertex_of.get(record.process()) {
            Some(&at) => members[at].push(task),
            None => drop(strangers.insert(record.process())),
        }
    }
    if let Some(first) = strangers.first() {
        let count = strangers.len();
        warnings.push(format!("the graph lacks {count} of the traced processes, such as {first:?}; their tasks have no edges"));
    }
    let idle = processes.iter().filter(|(at, _)| members[*at].is_empty()).count();
    if idle > 0 {
        let idle = counted(idle, processes.len(), "process step");
        warnings.push(format!("{idle} no task in the history; leaving them out"));
    }
    (records, members)
}

fn unique_ids(records: &[Record]) -> Vec<String> {
    let mut seen = HashMap::new();
    let id = |record: &Record| match *seen
        .entry(record.name.clone())
        .and_modify(|n| *n += 1)
        .or_insert(1)
    {
        1 => record.name.clone(),
        repeat => format!("{} #{repeat}", record.name),
    };
    records.iter().map(id).collect()
}

/// The paths between vertices with tasks through those without, and whether each path gathers.
fn contract(graph: &Graph, members: &[Vec<usize>]) -> Vec<(usize, usize, bool)> {
    let mut children = vec![Vec::new(); members.len()];
    graph.edges.iter().for_each(|&(from, to, _)| children[from].push(to));
    let gathers = |vertex: usize| {
        graph.vertices[vertex].1.get("xlabel").is_some_and(|name| GATHERING.contains(&&**name))
    };
    let mut links = Vec::new();
    for from in (0..members.len()).filter(|&vertex| !members[vertex].is_empty()) {
        let (mut open, mut seen) = (vec![(from, false)], BTreeSet::new());
        while let Some((vertex, gathered)) = open.pop() {
            for &to in children[vertex].iter().filter(|&&to| seen.insert((to, gathered))) {
                match members[to].is_empty() {
                    true => open.push((to, gathered || gathers(to))),
                    false => links.push((from, to, gathered)),
                }
            }
        }
    }
    links
}

/// A consumer follows the producers with its own tag, or else all of them.
fn link(
    records: &[Record],
    producers: &[usize],
    consumers: &[usize],
    gathers: bool,
    pairs: &mut BTreeSet<(usize, usize)>,
) -> Result<(), InputError> {
    let mut by_tag = BTreeMap::<_, Vec<_>>::new();
    for &producer in producers {
        by_tag.entry(records[producer].tag()).or_default().push(producer);
    }
    let inputs = |consumer: usize| {
        let tag = records[consumer].tag();
        // Untagged tasks are numbered, and equal numbers mean something only one to one.
        let is_number = tag.is_none_or(|tag| tag.parse::<u64>().is_ok());
        let is_telling = !is_number || (!gathers && producers.len() == consumers.len());
        by_tag.get(&tag).filter(|_| is_telling).map_or(producers, Vec::as_slice)
    };
    let count = pairs.len() + consumers.iter().map(|&task| inputs(task).len()).sum::<usize>();
    if count > limits::EDGES {
        return Err(InputError::TooMany { what: "edges", count, limit: limits::EDGES });
    }
    pairs.extend(consumers.iter().flat_map(|&to| inputs(to).iter().map(move |&from| (from, to))));
    Ok(())
}
