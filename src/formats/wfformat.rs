//! WfFormat 1.4 to 1.6, the recorded runs of WfCommons.
//!
//! An edge weighs the files that its parent writes and its child reads.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use serde::Deserialize;

use super::document::Documents;
use super::native::Scalar;
use super::units::{self, UnitError};
use super::{FormatError, Import, Imported};
use crate::proto;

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
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct File {
    id: Option<String>,
    name: String,
    size_in_bytes: Scalar,
    link: String,
}

pub fn read(documents: &Documents, import: &Import) -> Result<Imported, FormatError> {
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
    let task = |task: &Task| message(task.key(), runs.get(task.key()).copied().unwrap_or(task));
    let mut warnings = Vec::new();
    let message = proto::Workflow {
        name,
        storage: proto::Storage::Disk.into(),
        tasks: specification.tasks.iter().map(task).collect::<Result<_, _>>()?,
        edges: edges(&specification, &mut warnings)?,
    };
    Imported::from_message(message, import, warnings)
}

impl Task {
    fn key(&self) -> &str {
        self.id.as_deref().unwrap_or(&self.name)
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

fn message(id: &str, run: &Task) -> Result<proto::Task, FormatError> {
    let bad = |field: &'static str| {
        move |error: UnitError| {
            FormatError::field(format!("task {id:?}"), format!("{field} {error}"))
        }
    };
    Ok(proto::Task {
        id: id.to_owned(),
        work: run.runtime_in_seconds.real(units::number).map_err(bad("runtimeInSeconds"))?,
        memory_bytes: run.memory_in_bytes.bytes().map_err(bad("memoryInBytes"))?,
        cores: run.core_count.real(units::number).map_err(bad("coreCount"))?.unwrap_or(1.0),
        ..proto::Task::default()
    })
}

fn edges(section: &Section, warnings: &mut Vec<String>) -> Result<Vec<proto::Edge>, FormatError> {
    let mut sizes = HashMap::new();
    for file in &section.files {
        let id = file.id.as_ref().unwrap_or(&file.name);
        let size = file.size_in_bytes.bytes().map_err(|error| {
            FormatError::field(format!("file {id:?}"), format!("sizeInBytes {error}"))
        })?;
        let known = sizes.entry(id).or_insert(size);
        *known = size.max(*known);
    }
    let tasks: HashMap<_, _> = section.tasks.iter().map(|task| (task.key(), task)).collect();
    let (mut pairs, mut sizeless) = (BTreeMap::new(), BTreeSet::new());
    for task in &section.tasks {
        let inputs = task.parents.iter().map(|parent| (parent.as_str(), task.key()));
        for (from, to) in inputs.chain(task.children.iter().map(|child| (task.key(), &**child))) {
            pairs.entry((from, to)).or_insert_with(|| {
                let Some((from, to)) = tasks.get(from).zip(tasks.get(to)) else { return 0 };
                from.output_files.intersection(&to.input_files).fold(0_i64, |sum, file| {
                    let size = sizes.get(file).copied().flatten();
                    sizeless.extend(size.is_none().then_some(file));
                    sum.saturating_add(size.unwrap_or(0))
                })
            });
        }
    }
    if !sizeless.is_empty() {
        warnings.push(format!(
            "{} no size; assuming none",
            proto::counted(sizeless.len(), sizes.len().max(sizeless.len()), "file")
        ));
    }
    let edge = |((from, to), bytes): ((&str, &str), i64)| proto::Edge {
        from: from.to_owned(),
        to: to.to_owned(),
        bytes,
    };
    Ok(pairs.into_iter().map(edge).collect())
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
        "execution": {"tasks": [{"id": "b", "runtimeInSeconds": 0},
                                {"id": "a", "runtimeInSeconds": 5, "memoryInBytes": 0, "coreCount": 2}]}}}"#;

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
    fn a_version_with_other_units_is_refused() {
        assert!(workflow(&OLD.replace("1.4", "1.3")).unwrap_err().contains("reads 1.4 to 1.6"));
    }

    #[test]
    fn a_dangling_link_is_named() {
        let message = workflow(&NEW.replace(r#"["b", "b"]"#, r#"["c"]"#)).unwrap_err();
        assert!(message.ends_with(r#"unknown task "c""#), "{message}");
    }
}
