//! A bash script that submits a whole plan.

use std::collections::BTreeSet;
use std::io::Write;

use super::job::{self, Request, quote};
use crate::formats::FormatError;
use crate::formats::output::{Planned, WriteError};
use crate::model::{Dag, Edge, Model, PerTask, TaskId};

const PRELUDE: &str = include_str!("prelude.sh");
/// Slurm's default `MaxJobCount`.
const USUAL_JOB_LIMIT: usize = 10_000;

/// A job's place in the script, from 0.
type Number = usize;

/// Returns warnings.
pub fn write(planned: &Planned, out: &mut impl Write) -> Result<Vec<String>, WriteError> {
    let mut warnings = Vec::from_iter(job::check_commands(planned.input)?);
    let jobs = jobs(planned)?;
    let requests =
        jobs.iter().map(|tasks| request(planned, tasks)).collect::<Result<Vec<_>, _>>()?;
    if jobs.len() > USUAL_JOB_LIMIT {
        warnings.push(format!(
            "{} jobs exceed Slurm's default MaxJobCount; consider `dagstow slurm run` or --model block",
            jobs.len()
        ));
    }
    let number = numbers(planned, &jobs);
    writeln!(out, "{PRELUDE}")?;
    writeln!(out, "options=({} \"${{options[@]}}\")", job::SHAPE.join(" "))?;
    writeln!(out, "check_cluster {}", jobs.len())?;
    for (own, (tasks, request)) in jobs.iter().zip(requests).enumerate() {
        let words: Vec<_> = request.options().iter().map(|word| quote(word).into_owned()).collect();
        let dependency = dependency(planned, tasks, own, &number);
        let script = job::script(planned.input, tasks, None);
        writeln!(out, "\nsubmit {own} {dependency} {} <<'JOB'\n{script}JOB", words.join(" "))?;
    }
    writeln!(out, "\nrelease")?;
    Ok(warnings)
}

/// The tasks of each job, and every job after those that it depends on.
fn jobs(planned: &Planned) -> Result<Vec<Vec<TaskId>>, FormatError> {
    let Planned { input, cluster, plan, .. } = planned;
    let mapping = &plan.mapping;
    if plan.model == Model::Task {
        return Ok(mapping.order.iter().map(|&task| vec![task]).collect());
    }
    let block = |task: TaskId| TaskId::new(mapping.node[task].index());
    let mut blocks = PerTask::from_vec(vec![Vec::new(); cluster.nodes().len()]);
    let mut edges = Vec::new();
    for &task in &mapping.order {
        blocks[block(task)].push(task);
        let before = mapping.predecessors(input.workflow.dag(), task).map(block);
        let others = before.filter(|&from| from != block(task));
        edges.extend(others.map(|from| Edge { from, to: block(task), bytes: 0 }));
    }
    let quotient = Dag::new(blocks.len(), &edges)
        .map_err(|_| FormatError::field("the plan", "its blocks wait for each other"))?;
    let ordered = quotient.topological().iter().map(|&block| std::mem::take(&mut blocks[block]));
    Ok(ordered.filter(|tasks| !tasks.is_empty()).collect())
}

fn numbers(planned: &Planned, jobs: &[Vec<TaskId>]) -> PerTask<Number> {
    let mut number = planned.input.workflow.dag().per_task(0);
    for (own, tasks) in jobs.iter().enumerate() {
        tasks.iter().for_each(|&task| number[task] = own);
    }
    number
}

fn request(planned: &Planned, tasks: &[TaskId]) -> Result<Request, FormatError> {
    let Planned { input, cluster, plan, .. } = planned;
    let (workflow, first) = (&input.workflow, tasks[0]);
    let node = plan.mapping.node[first];
    let (name, memory) = match plan.model {
        Model::Task => (workflow.task(first).id.clone(), workflow.need(first)),
        Model::Block => {
            (format!("block-{}", cluster.node(node).name), plan.loads[node].peak_memory)
        }
    };
    Request::new(&name, workflow, tasks, cluster.node(node), memory)
}

/// A word that becomes `afterok:1:2,afterany:3`. A job needs its parents to succeed, but those that
/// it waits for only to make room.
fn dependency(
    planned: &Planned,
    tasks: &[TaskId],
    own: Number,
    number: &PerTask<Number>,
) -> String {
    let (dag, waits) = (planned.input.workflow.dag(), &planned.plan.mapping.waits);
    let parents = tasks.iter().flat_map(|&task| dag.parents(task)).map(|link| number[link.task]);
    let parents: BTreeSet<_> = parents.filter(|&job| job != own).collect();
    let awaited = tasks.iter().flat_map(|&task| &waits[task]).map(|&task| number[task]);
    let awaited = awaited.filter(|job| *job != own && !parents.contains(job)).collect();
    let clause = |(kind, jobs): (&str, BTreeSet<Number>)| {
        let ids: String = jobs.iter().map(|job| format!(":${{id[{job}]}}")).collect();
        (!jobs.is_empty()).then(|| format!("{kind}{ids}"))
    };
    let clauses = [("afterok", parents), ("afterany", awaited)].into_iter().filter_map(clause);
    format!("\"{}\"", clauses.collect::<Vec<_>>().join(","))
}
