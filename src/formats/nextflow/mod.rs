//! Nextflow's `-with-dag` graph of processes, expanded into tasks by traces.

mod pipeline;
#[cfg(test)]
mod tests;

pub use pipeline::{Pipeline, is_nextflow};

use std::borrow::Cow;
use std::collections::{BTreeSet, HashMap};

use super::budget::{Budget, Cost};
use super::builder::Builder;
use super::history::TracedTask;
use super::paths::{self, Role};
use super::{FormatError, Import, Imported};
use crate::model::Storage;
use crate::proto::{self, counted};

/// A traced task, or without traces a whole process.
struct Task<'a> {
    id: Cow<'a, str>,
    process: &'a str,
    traced: Option<&'a TracedTask>,
}

/// For each step of the pipeline, the positions of its tasks.
type Members = Vec<Vec<usize>>;

pub fn read(
    pipeline: &Pipeline,
    traced: &[TracedTask],
    import: &Import,
    budget: &Budget,
) -> Result<Imported, FormatError> {
    let mut warnings = Vec::new();
    let (tasks, members) = match traced {
        [] => one_task_each(pipeline),
        _ => traced_tasks(pipeline, traced, &mut warnings),
    };
    let mut builder = Builder::new(import, tasks.iter().map(|task| (&*task.id, task.process)));
    for task in &tasks {
        builder.add(proto::Task {
            id: task.id.to_string(),
            kind: task.process.to_owned(),
            input_bytes: task.traced.and_then(|traced| traced.read).map(|bytes| bytes as i64),
            ..proto::Task::default()
        })?;
    }
    let pairs = link(pipeline, &tasks, &members, budget, &mut warnings)?;
    let mut consumers = vec![0; tasks.len()];
    pairs.iter().for_each(|&(from, _)| consumers[from] += 1);
    let edges = pairs.iter().map(|&(from, to)| {
        let written = tasks[from].traced.and_then(|traced| traced.written).unwrap_or(0);
        (&*tasks[from].id, &*tasks[to].id, written / consumers[from])
    });
    builder.finish(pipeline.name, Storage::Disk, edges, warnings)
}

fn processes<'a>(pipeline: &'a Pipeline) -> impl Iterator<Item = (usize, &'a str)> {
    let steps = pipeline.steps.iter().enumerate();
    steps.filter(|(_, step)| step.role == Role::Work).map(|(at, step)| (at, &*step.name))
}

fn one_task_each<'a>(pipeline: &'a Pipeline) -> (Vec<Task<'a>>, Members) {
    let (mut tasks, mut members) = (Vec::new(), vec![Vec::new(); pipeline.steps.len()]);
    let mut namesakes = HashMap::new();
    for (at, process) in processes(pipeline) {
        let id = match *namesakes.entry(process).and_modify(|count| *count += 1).or_insert(1) {
            1 => process.into(),
            count => format!("{process} #{count}").into(),
        };
        members[at] = vec![tasks.len()];
        tasks.push(Task { id, process, traced: None });
    }
    (tasks, members)
}

fn traced_tasks<'a>(
    pipeline: &Pipeline,
    traced: &'a [TracedTask],
    warnings: &mut Vec<String>,
) -> (Vec<Task<'a>>, Members) {
    let mut members = vec![Vec::new(); pipeline.steps.len()];
    let step_of: HashMap<_, _> = processes(pipeline).map(|(at, name)| (name, at)).collect();
    let mut strangers = BTreeSet::new();
    for (at, task) in traced.iter().enumerate() {
        match step_of.get(task.process()) {
            Some(&step) => members[step].push(at),
            None => drop(strangers.insert(task.process())),
        }
    }
    if let Some(first) = strangers.first() {
        let count = strangers.len();
        warnings.push(format!(
            "the graph lacks {count} of the traced processes, such as {first:?}; their tasks have no edges"
        ));
    }
    let idle = processes(pipeline).filter(|&(at, _)| members[at].is_empty()).count();
    if idle > 0 {
        let idle = counted(idle, processes(pipeline).count(), "process step");
        warnings.push(format!("{idle} no task in the history; leaving them out"));
    }
    let task = |traced: &'a TracedTask| Task {
        id: traced.id.as_str().into(),
        process: traced.process(),
        traced: Some(traced),
    };
    (traced.iter().map(task).collect(), members)
}

/// The edges between tasks. A consumer follows the producers with its own tag, or else all of them.
fn link(
    pipeline: &Pipeline,
    tasks: &[Task],
    members: &Members,
    budget: &Budget,
    warnings: &mut Vec<String>,
) -> Result<Vec<(usize, usize)>, FormatError> {
    // Paths lead through a process that never ran, too.
    let role = |(step, own): (&pipeline::Step, &Vec<_>)| match step.role {
        Role::Work if own.is_empty() => Role::Passes,
        role => role,
    };
    let roles: Vec<_> = pipeline.steps.iter().zip(members).map(role).collect();
    let mut paths = paths::between_work(&roles, pipeline.edges.iter().copied(), budget)?;
    if let Some(places) = &pipeline.places {
        let drawn = paths.len();
        paths.retain(|path| places[path.from] < places[path.to]);
        if paths.len() < drawn {
            warnings.push(
                "Mermaid draws several operators as one, so some tasks may wait needlessly; \
                 -with-dag dag.dot keeps them apart"
                    .to_owned(),
            );
        }
    }
    let tag = |task: usize| tasks[task].traced.and_then(TracedTask::tag);
    let (mut pairs, linked) = (Vec::new(), budget.afresh());
    for paths in paths.chunk_by(|a, b| a.from == b.from) {
        let (producers, mut by_tag) = (&members[paths[0].from], HashMap::<_, Vec<_>>::new());
        producers
            .iter()
            .for_each(|&producer| by_tag.entry(tag(producer)).or_default().push(producer));
        for path in paths {
            let is_one_to_one = !path.gathers && producers.len() == members[path.to].len();
            for &to in &members[path.to] {
                // Untagged tasks are numbered, and equal numbers mean something only one to one.
                let is_number = tag(to).is_none_or(|tag| tag.parse::<u64>().is_ok());
                let namesakes = by_tag.get(&tag(to)).filter(|_| !is_number || is_one_to_one);
                let inputs = namesakes.unwrap_or(producers);
                linked.spend(Cost::Edges, inputs.len())?;
                pairs.extend(inputs.iter().map(|&from| (from, to)));
            }
        }
    }
    pairs.sort_unstable();
    pairs.dedup();
    Ok(pairs)
}
