//! WfFormat 1.4 to 1.6, the recorded runs of WfCommons.
//!
//! An edge weighs the files that its parent writes and its child reads.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet, HashMap};

use serde::Deserialize;
use serde::de::IgnoredAny;

use super::budget::{Budget, Cost};
use super::builder::Builder;
use super::document::Documents;
use super::native::Scalar;
use super::units::{self, UnitError};
use super::{FormatError, Import, Imported};
use crate::model::Storage;
use crate::proto;

const PROGRAM_BYTES: usize = 256;

/// Of each file that is listed, if it has one.
type Sizes<'a> = HashMap<&'a String, Option<i64>>;

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Instance {
    #[serde(default)]
    name: String,
    #[serde(default)]
    schema_version: Scalar,
    workflow: Workflow,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Workflow {
    /// Until 1.4, each task tells all about itself.
    tasks: Vec<Task>,
    specification: Section,
    execution: Section,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Section {
    tasks: Vec<Task>,
    files: Vec<File>,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct Task {
    id: Option<String>,
    name: String,
    parents: Vec<String>,
    children: Vec<String>,
    files: Vec<File>,
    input_files: BTreeSet<String>,
    output_files: BTreeSet<String>,
    runtime_in_seconds: Scalar,
    memory_in_bytes: Scalar,
    #[serde(alias = "cores")]
    core_count: Scalar,
    command: Option<Command>,
}

#[derive(Deserialize)]
#[serde(untagged)]
enum Command {
    Known { program: Box<str> },
    Other(IgnoredAny),
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct File {
    id: Option<String>,
    name: String,
    size_in_bytes: Scalar,
    link: String,
}

pub fn read(
    documents: &Documents,
    import: &Import,
    budget: &Budget,
) -> Result<Imported, FormatError> {
    let Instance { name, schema_version, workflow } = documents.parse()?;
    let version = schema_version.text().unwrap_or_default();
    if !["1.4", "1.5", "1.6"].contains(&&*version) {
        let problem = format!("schemaVersion is {version:?}, but dagstow reads 1.4 to 1.6");
        return Err(FormatError::syntax("WfFormat", problem));
    }
    let Workflow { tasks, mut specification, execution } = workflow;
    if specification.tasks.is_empty() {
        specification = modernise(tasks);
    }
    let runs: HashMap<_, _> = execution.tasks.iter().map(|run| (run.key(), run)).collect();
    let run = |task| runs.get(Task::key(task)).copied().unwrap_or(task);
    let (tasks, sizes) = (&specification.tasks, sizes(&specification.files)?);
    let mut builder =
        Builder::new(import, tasks.iter().map(|task| (task.key(), task.kind(run(task)))));
    tasks.iter().try_for_each(|task| builder.add(message(task, run(task), &sizes)?))?;
    let mut warnings = Vec::new();
    let edges = edges(tasks, &sizes, budget, &mut warnings)?;
    let edges = edges.into_iter().map(|((from, to), bytes)| (from, to, bytes));
    builder.finish(&name, Storage::Disk, edges, warnings)
}

impl Task {
    fn key(&self) -> &str {
        self.id.as_deref().unwrap_or(&self.name)
    }

    /// The program that `run` ran, unless that is a whole script, as in runs of Nextflow. Then the
    /// name, without a serial number such as `_ID0000007`.
    fn kind<'a>(&'a self, run: &'a Self) -> &'a str {
        let is_word = |text: &str| {
            (1..=PROGRAM_BYTES).contains(&text.len()) && !text.contains(char::is_whitespace)
        };
        match (&run.command, self.name.rsplit_once("_ID")) {
            (Some(Command::Known { program }), _) if is_word(program) => program,
            (_, Some((stem, serial))) if serial.parse::<u64>().is_ok() => stem,
            _ => &self.name,
        }
    }
}

/// Gives tasks of 1.4 the layout of 1.5. They are known by name, unless their links use ids.
fn modernise(mut tasks: Vec<Task>) -> Section {
    let names: BTreeSet<_> = tasks.iter().map(|task| &task.name).collect();
    let mut links = tasks.iter().flat_map(|task| task.parents.iter().chain(&task.children));
    let by_name = names.len() == tasks.len() && links.all(|link| names.contains(link));
    let mut files = Vec::new();
    for task in &mut tasks {
        task.id.take_if(|_| by_name);
        for file in task.files.drain(..) {
            let is_output = file.link.eq_ignore_ascii_case("output");
            let list = if is_output { &mut task.output_files } else { &mut task.input_files };
            list.insert(file.id.clone().unwrap_or(file.name.clone()));
            files.push(file);
        }
    }
    Section { tasks, files }
}

fn message(task: &Task, run: &Task, sizes: &Sizes) -> Result<proto::Task, FormatError> {
    let id = task.key();
    let inputs = task.input_files.iter().filter_map(|file| *sizes.get(file)?);
    let bad = |field: &'static str| {
        move |error: UnitError| {
            FormatError::field(format!("task {id:?}"), format!("{field} {error}"))
        }
    };
    Ok(proto::Task {
        id: id.to_owned(),
        work: run.runtime_in_seconds.real(units::number).map_err(bad("runtimeInSeconds"))?,
        memory_bytes: run.memory_in_bytes.bytes().map_err(bad("memoryInBytes"))?,
        cores: run.core_count.real(units::number).map_err(bad("coreCount"))?.unwrap_or_default(),
        kind: task.kind(run).to_owned(),
        input_bytes: inputs.reduce(i64::saturating_add),
        ..proto::Task::default()
    })
}

fn sizes(files: &[File]) -> Result<Sizes<'_>, FormatError> {
    let mut sizes = Sizes::new();
    for file in files {
        let id = file.id.as_ref().unwrap_or(&file.name);
        let size = file.size_in_bytes.bytes().map_err(|error| {
            FormatError::field(format!("file {id:?}"), format!("sizeInBytes {error}"))
        })?;
        let known = sizes.entry(id).or_insert(size);
        *known = size.max(*known);
    }
    Ok(sizes)
}

fn edges<'a>(
    tasks: &'a [Task],
    sizes: &Sizes,
    budget: &Budget,
    warnings: &mut Vec<String>,
) -> Result<BTreeMap<(&'a str, &'a str), u64>, FormatError> {
    let by_id: HashMap<_, _> = tasks.iter().map(|task| (task.key(), task)).collect();
    let (mut edges, mut sizeless) = (BTreeMap::new(), BTreeSet::new());
    for task in tasks {
        let inputs = task.parents.iter().map(|parent| (parent.as_str(), task.key()));
        for (from, to) in inputs.chain(task.children.iter().map(|child| (task.key(), &**child))) {
            let Entry::Vacant(edge) = edges.entry((from, to)) else { continue };
            budget.spend(Cost::Edges, 1)?;
            let bytes = edge.insert(0_u64);
            let Some((from, to)) = by_id.get(from).zip(by_id.get(to)) else { continue };
            budget.spend(Cost::Steps, from.output_files.len().min(to.input_files.len()))?;
            for file in from.output_files.intersection(&to.input_files) {
                let size = sizes.get(file).copied().flatten();
                sizeless.extend(size.is_none().then_some(file));
                *bytes = bytes.saturating_add(size.unwrap_or(0) as u64);
            }
        }
    }
    if !sizeless.is_empty() {
        warnings.push(format!(
            "{} no size; assuming none",
            proto::counted(sizeless.len(), sizes.len().max(sizeless.len()), "file")
        ));
    }
    Ok(edges)
}

#[cfg(test)]
mod tests {
    use crate::formats::testing::{edges, workflow};
    use crate::model::Storage;

    const OLD: &str = r#"{"name": "w", "schemaVersion": "1.4", "workflow": {"tasks": [
        {"name": "a", "id": "ID1", "runtimeInSeconds": 5, "memoryInBytes": 0, "cores": 2, "files": [
            {"name": "x", "sizeInBytes": 7, "link": "output"}, {"name": "log", "sizeInBytes": 9, "link": "output"}]},
        {"name": "b", "id": "ID2", "parents": ["a"], "runtimeInSeconds": 0,
         "files": [{"name": "x", "sizeInBytes": 7, "link": "input"}]}]}}"#;
    const NEW: &str = r#"{"name": "w", "schemaVersion": "1.6", "workflow": {
        "specification": {"metrics": {}, "files": [{"id": "x", "sizeInBytes": 7}, {"id": "log", "sizeInBytes": 9}],
          "tasks": [{"id": "a", "name": "same", "children": ["b", "b"], "outputFiles": ["x", "log"]},
                    {"id": "b", "name": "same", "parents": ["a"], "inputFiles": ["x"]}]},
        "execution": {"tasks": [{"id": "b", "runtimeInSeconds": 0, "command": {"program": "b"}},
                                {"id": "a", "runtimeInSeconds": 5, "memoryInBytes": 0, "coreCount": 2,
                                 "command": {"program": "a", "arguments": [1]}}]}}}"#;

    #[test]
    fn both_layouts_give_the_same_workflow() {
        let (old, new) = (workflow(OLD).unwrap(), workflow(NEW).unwrap());
        assert_eq!(old.workflow, new.workflow);
        assert_eq!(
            (edges(&new.workflow), new.workflow.storage()),
            (vec!["a>b:7".into()], Storage::Disk)
        );
        assert_eq!(
            new.warnings,
            ["1 of 2 tasks has no memory; assuming 256 MiB (--default-memory)"]
        );
    }

    #[test]
    fn a_kind_is_the_program_or_else_the_name_without_its_serial_number() {
        let text = r#"{"schemaVersion": "1.5", "workflow": {"specification": {
            "files": [{"id": "x", "sizeInBytes": 7}, {"id": "y", "sizeInBytes": 2}],
            "tasks": [{"name": "a_ID01", "command": {"program": "bwa"}, "inputFiles": ["x", "y"]},
                      {"name": "WF.TRIM", "command": {"program": "cut -f 1"}},
                      {"name": "sort_ID002", "command": "sort"}]}}}"#;
        let tasks = workflow(text).unwrap().into_message().tasks;
        let read: Vec<_> = tasks.iter().map(|task| (&*task.kind, task.input_bytes)).collect();
        assert_eq!(read, [("bwa", Some(9)), ("WF.TRIM", None), ("sort", None)]);
    }

    #[test]
    fn a_version_with_other_units_is_refused() {
        assert!(workflow(&OLD.replace("1.4", "1.3")).unwrap_err().contains("reads 1.4 to 1.6"));
    }

    #[test]
    fn a_dangling_link_is_named() {
        let message = workflow(&NEW.replace(r#"["b", "b"]"#, r#"["c"]"#)).unwrap_err();
        assert!(message.ends_with(r#"unknown task "c""#), "{message}");
    }
}
