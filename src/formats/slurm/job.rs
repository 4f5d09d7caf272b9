//! One batch job: what it asks of Slurm, and the commands that it runs.

use std::borrow::Cow;
use std::collections::HashMap;
use std::hash::Hash;

use super::allocation;
use super::gres::{self, Gres};
use super::inventory::Share;
use super::options::{self, Options};
use super::time;
use crate::formats::output::text::some_of;
use crate::formats::{FormatError, Imported};
use crate::model::{Cores, Task, TaskId, Workflow};
use crate::proto::counted;

/// Starts every job's script. Since 22.05, srun does not inherit --cpus-per-task from its job.
pub const HEADER: &str = "#!/usr/bin/env bash\nexport SRUN_CPUS_PER_TASK=$SLURM_CPUS_PER_TASK\n";
const NAME_LETTERS: usize = 64;
/// An array has one script, and Slurm's default `max_script_size` is 4 MiB.
const ARRAY_BYTES: usize = 1 << 20;
/// A pin has its risks, so it needs nodes that differ by this factor in speed.
const SPEED_GAP: f64 = 1.15;

/// What a job asks for, wherever it runs.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Request {
    pub share: Share,
    pub scratch_mib: u64,
    /// From the settings of its tasks.
    pub options: Options,
}

impl Request {
    /// For `tasks` that run in turn, with `memory` bytes at most.
    pub fn new(input: &Imported, tasks: &[TaskId], memory: u64) -> Result<Self, FormatError> {
        let specs = tasks.iter().map(|&task| input.workflow.task(task));
        let (gres, scratch_mib) = further_resources(specs.clone())?;
        let cores = specs.map(|task| task.cores.nanos()).max().unwrap_or(0);
        // Zero memory would mean all of the node's.
        let (mib, cpus) = (memory.div_ceil(1 << 20), cores.div_ceil(Cores::ONE.nanos()));
        let share = Share { mib: mib.max(1), cpus: cpus.max(1), gres };
        Ok(Self { share, scratch_mib, options: joint_options(input, tasks)? })
    }

    /// `--gres` and `--tmp`, where they are needed.
    pub fn resource_options(&self) -> Vec<String> {
        let Self { share: Share { gres, .. }, scratch_mib, .. } = self;
        let gres = (!gres.is_empty()).then(|| format!("--gres={}", gres.option()));
        gres.into_iter()
            .chain((*scratch_mib > 0).then(|| format!("--tmp={scratch_mib}M")))
            .collect()
    }
}

/// Tasks that share a job must agree in their settings. Their time limits add up, if all have one.
fn joint_options(input: &Imported, tasks: &[TaskId]) -> Result<Options, FormatError> {
    let blame =
        |task, why| FormatError::field(format!("task {:?}", input.workflow.task(task).id), why);
    let own = |task: TaskId| match input.slurm.get(&task.index()) {
        Some(settings) => Options::of_task(settings).map_err(|why| blame(task, why)),
        None => Ok(Options::default()),
    };
    let mut joint = own(tasks[0])?;
    if tasks.len() == 1 {
        return Ok(joint);
    }
    let mut total = joint.take(options::TIME).as_deref().and_then(time::seconds);
    for &task in &tasks[1..] {
        let mut next = own(task)?;
        let limit = next.take(options::TIME).as_deref().and_then(time::seconds);
        total = total.zip(limit).map(|(total, limit)| total.saturating_add(limit));
        if next != joint {
            let why = "its Slurm settings differ from those of its block; use --model task";
            return Err(blame(task, why.to_owned()));
        }
    }
    joint.0.extend(total.map(|seconds| format!("--time={}", seconds.div_ceil(60))));
    Ok(joint)
}

/// The most GRES and MiB of scratch space that any of `tasks` takes.
fn further_resources<'t>(
    tasks: impl Iterator<Item = &'t Task>,
) -> Result<(Gres, u64), FormatError> {
    let (mut most, mut scratch_mib) = (Gres::default(), 0);
    for task in tasks {
        for (resource, amount) in task.named.to_units() {
            let (name, amount) = (gres::gres_name(&resource), amount.ceil() as u64);
            if name == gres::SCRATCH {
                scratch_mib = amount.div_ceil(1 << 20).max(scratch_mib);
            } else if name.split(':').all(|part| part.chars().all(is_plain)) {
                most.0.insert(name.clone(), amount.max(most.get(&name)));
            } else if !name.starts_with(allocation::RULE) {
                let problem = format!("the resource {resource:?} is no name for a GRES of Slurm");
                return Err(FormatError::field(format!("task {:?}", task.id), problem));
            }
        }
    }
    Ok((most, scratch_mib))
}

pub fn is_plain(c: char) -> bool {
    c.is_ascii_alphanumeric() || matches!(c, '.' | '_' | '-')
}

/// Refuses what no shell can be given, and returns a warning about tasks without a command.
pub fn check_commands(input: &Imported) -> Result<Option<String>, FormatError> {
    let tasks = input.workflow.tasks();
    let mut lacking = Vec::new();
    for (task, spec) in tasks.iter_enumerated() {
        match command(input, task) {
            Some(command) if command.contains('\0') => {
                let owner = format!("task {:?}", spec.id);
                return Err(FormatError::field(owner, "its command has a NUL character"));
            }
            Some(_) => {}
            None => lacking.push(spec.id.as_str()),
        }
    }
    let subject = counted(lacking.len(), tasks.len(), "task");
    let named = some_of(lacking.iter().copied(), 5, ", ");
    Ok((!lacking.is_empty()).then(|| format!("{subject} no command, and will fail: {named}")))
}

fn command(input: &Imported, task: TaskId) -> Option<&str> {
    input.commands.get(task.index()).map(String::as_str).filter(|text| !text.trim().is_empty())
}

/// Runs `tasks` in turn until one fails.
///
/// Each task takes one line, so a command can neither end a here-document nor hold `#SBATCH`.
pub fn commands(input: &Imported, tasks: &[TaskId]) -> String {
    const PLACEHOLDER: &str = r#"echo "task $DAGSTOW_TASK has no command" >&2; exit 1"#;
    let line = |&task: &TaskId| {
        let id = quote(&input.workflow.task(task).id);
        let command = quote(command(input, task).unwrap_or(PLACEHOLDER));
        format!("(export DAGSTOW_TASK={id}; eval -- {command})")
    };
    tasks.iter().map(line).collect::<Vec<_>>().join(" &&\n")
}

/// A job's name, which is safe in a file name and in a shell.
pub fn name(text: &str) -> String {
    text.chars().take(NAME_LETTERS).map(|c| if is_plain(c) { c } else { '_' }).collect()
}

/// The name of an array, whose `tasks` are of one kind: that, or else the stem of their ids.
///
/// A history takes the name's figures for those of the stem, so a mixed array gets another.
pub fn array_name<'t>(first: &Task, mut tasks: impl Iterator<Item = &'t Task>) -> String {
    match &first.kind {
        Some(kind) => name(kind),
        None if tasks.all(|task| stem(&task.id) == stem(&first.id)) => name(stem(&first.id)),
        None => name(stem(&first.id)) + "_etc",
    }
}

/// A task's id without the number at its end.
pub fn stem(id: &str) -> &str {
    Some(id.trim_end_matches(|c: char| !c.is_alphabetic()))
        .filter(|it| !it.is_empty())
        .unwrap_or(id)
}

/// To sbatch, a slash means a file of hosts, and a comma or a bracket several of them.
pub fn check_node_name(name: &str) -> Result<(), FormatError> {
    let problem = "a Slurm node's name has only letters, digits, `.`, `_` and `-`";
    match name.chars().all(is_plain) {
        true => Ok(()),
        false => Err(FormatError::field(format!("node {name:?}"), problem)),
    }
}

/// Whether it matters which of the nodes with these speeds a job gets.
pub fn pins_pay(speeds: impl IntoIterator<Item = f64>) -> bool {
    let widen = |(least, most): (f64, f64), speed| (least.min(speed), most.max(speed));
    let (least, most) = speeds.into_iter().fold((f64::INFINITY, 0.0), widen);
    most >= least * SPEED_GAP
}

/// Every task after its parents, and those with the longest way to the end first. Of two jobs that
/// are otherwise equal, Slurm starts the one that was submitted first.
pub fn by_urgency(workflow: &Workflow, work: impl Fn(TaskId) -> f64) -> Vec<TaskId> {
    let dag = workflow.dag();
    let (mut order, mut way) = (dag.topological().to_vec(), dag.per_task(0.0_f64));
    for &task in order.iter().rev() {
        let after = dag.children(task).iter().map(|link| way[link.task]).fold(0.0, f64::max);
        way[task] = work(task) + after;
    }
    order.sort_by(|&a, &b| way[b].total_cmp(&way[a]));
    order
}

/// Gathers jobs with equal keys, each with the length of its commands, in the order of the first.
pub fn arrays<K: Eq + Hash, J>(jobs: impl Iterator<Item = (K, J, usize)>) -> Vec<Vec<J>> {
    let (mut arrays, mut open) = (Vec::<Vec<J>>::new(), HashMap::new());
    for (key, job, length) in jobs {
        let (at, bytes) = open.entry(key).or_insert((arrays.len(), 0));
        if *bytes > 0 && *bytes + length > ARRAY_BYTES {
            (*at, *bytes) = (arrays.len(), 0);
        }
        arrays.resize_with(arrays.len().max(*at + 1), Vec::new);
        arrays[*at].push(job);
        *bytes += length;
    }
    arrays
}

/// One word of bash on one line, whatever the text holds.
pub fn quote(text: &str) -> Cow<'_, str> {
    if !text.is_empty() && text.chars().all(|c| is_plain(c) || matches!(c, '=' | '/')) {
        return text.into();
    }
    if text.bytes().all(|byte| matches!(byte, b' '..=b'~') && byte != b'\'') {
        return format!("'{text}'").into();
    }
    // Bash would end the word at a NUL.
    format!("$'{}'", text.replace('\0', "\u{FFFD}").as_bytes().escape_ascii()).into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_array_is_named_after_a_stem_only_if_all_its_tasks_have_it() {
        let named = |ids: [&str; 2]| {
            let tasks = ids.map(|id| Task::new(id, 1.0, 0));
            array_name(&tasks[0], tasks.iter())
        };
        assert_eq!(named(["align-1", "align-2"]), "align");
        assert_eq!(named(["align-1", "sort-1"]), "align_etc");
    }
}
