//! One batch job: what it asks of Slurm, and the script that it runs.

use std::borrow::Cow;

use super::gres::{self, Gres};
use super::inventory::Share;
use super::{allocation, labels};
use crate::formats::output::text::some_of;
use crate::formats::{FormatError, Imported};
use crate::model::{Cores, Node, Task, TaskId, Workflow};
use crate::proto::counted;

/// Every job is one process on one node.
pub const SHAPE: [&str; 2] = ["--nodes=1", "--ntasks=1"];
const NAME_LETTERS: usize = 64;

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Request {
    /// Safe in a file name.
    pub name: String,
    pub node: String,
    pub partition: Option<String>,
    pub share: Share,
    pub scratch_mib: u64,
}

impl Request {
    /// For `tasks` that run in turn on `node`, with `memory` bytes at most.
    pub fn new(
        name: &str,
        workflow: &Workflow,
        tasks: &[TaskId],
        node: &Node,
        memory: u64,
    ) -> Result<Self, FormatError> {
        // To sbatch, a slash means a file of hosts, and a comma or a bracket several of them.
        if !node.name.chars().all(is_plain) {
            let problem = "a Slurm node's name has only letters, digits, `.`, `_` and `-`";
            return Err(FormatError::field(format!("node {:?}", node.name), problem));
        }
        let tasks = tasks.iter().map(|&task| workflow.task(task));
        let wishes: Vec<_> = tasks.clone().filter_map(|task| task.constraints.as_deref()).collect();
        let (gres, scratch_mib) = further_resources(tasks.clone())?;
        let cores = tasks.map(|task| task.cores.nanos()).max().unwrap_or(0);
        Ok(Self {
            name: name
                .chars()
                .take(NAME_LETTERS)
                .map(|c| if is_plain(c) { c } else { '_' })
                .collect(),
            node: node.name.clone(),
            partition: labels::partition(node, &wishes).map(str::to_owned),
            // Zero memory would mean all of the node's.
            share: Share {
                mib: memory.div_ceil(1 << 20).max(1),
                cpus: cores.div_ceil(Cores::ONE.nanos()).max(1),
                gres,
            },
            scratch_mib,
        })
    }

    /// For sbatch, besides [`SHAPE`].
    pub fn options(&self) -> Vec<String> {
        let mut options = vec![
            format!("--job-name={}", self.name),
            format!("--nodelist={}", self.node),
            format!("--mem={}M", self.share.mib),
            format!("--cpus-per-task={}", self.share.cpus),
        ];
        if !self.share.gres.is_empty() {
            options.push(format!("--gres={}", self.share.gres.option()));
        }
        if self.scratch_mib > 0 {
            options.push(format!("--tmp={}M", self.scratch_mib));
        }
        options.extend(self.partition.iter().map(|name| format!("--partition={name}")));
        options
    }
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

fn is_plain(c: char) -> bool {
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

/// A script that runs `tasks` in turn until one fails, and then writes its status to `status_file`.
///
/// Each task takes one line, so a command can neither end a here-document nor hold `#SBATCH`.
pub fn script(input: &Imported, tasks: &[TaskId], status_file: Option<&str>) -> String {
    const PLACEHOLDER: &str = r#"echo "task $DAGSTOW_TASK has no command" >&2; exit 1"#;
    // Since 22.05, srun does not inherit --cpus-per-task from its job.
    let mut script =
        "#!/usr/bin/env bash\nexport SRUN_CPUS_PER_TASK=$SLURM_CPUS_PER_TASK\n".to_owned();
    for &task in tasks {
        let id = quote(&input.workflow.task(task).id);
        let command = quote(command(input, task).unwrap_or(PLACEHOLDER));
        script.push_str(&format!("(export DAGSTOW_TASK={id}; eval -- {command})"));
        script.push_str(if tasks.last() == Some(&task) { "\n" } else { " &&\n" });
    }
    if let Some(file) = status_file {
        script.push_str(&format!("status=$?\necho $status >{}\nexit $status\n", quote(file)));
    }
    script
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
