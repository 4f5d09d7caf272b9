//! Goes from text to the model without a message in between, since files can hold millions of edges.

use std::collections::BTreeMap;

use serde::de::MapAccess;

use super::fields::{Loose, Record, Scalar, Text, amounts, bad, value};
use crate::formats::builder::Builder;
use crate::formats::document::Documents;
use crate::formats::text::same_word;
use crate::formats::{FormatError, Import, Imported, kubernetes, units};
use crate::model::Storage;
use crate::proto;

pub fn read(documents: &Documents, import: &Import) -> Result<Imported, FormatError> {
    let Loose(file): Loose<Workflow> = documents.parse()?;
    let storage = import.storage.map_or_else(|| storage(&file.storage), Ok)?;
    let names = file.tasks.iter().map(|Loose(task)| (&*task.id, &*task.kind));
    let mut builder = Builder::new(import, names);
    file.tasks.into_iter().try_for_each(|Loose(task)| builder.add(task.into_message()?))?;

    let sizes = file.edges.iter().map(|edge| edge.0.size()).collect::<Result<Vec<_>, _>>()?;
    let edges = file.edges.iter().zip(sizes);
    let edges = edges.map(|(Loose(edge), size)| (&*edge.from.0, &*edge.to.0, size as u64));
    builder.finish(&file.name, storage, edges, Vec::new())
}

pub fn read_message(documents: &Documents) -> Result<proto::Workflow, FormatError> {
    let Loose(file): Loose<Workflow> = documents.parse()?;
    let edge = |Loose(edge): Loose<Edge>| {
        Ok(proto::Edge { bytes: edge.size()?, from: edge.from.0.into(), to: edge.to.0.into() })
    };
    Ok(proto::Workflow {
        storage: proto::Storage::from(storage(&file.storage)?).into(),
        name: file.name,
        tasks: file
            .tasks
            .into_iter()
            .map(|task| task.0.into_message())
            .collect::<Result<_, _>>()?,
        edges: file.edges.into_iter().map(edge).collect::<Result<_, FormatError>>()?,
    })
}

fn storage(value: &Scalar) -> Result<Storage, FormatError> {
    let word = value.text().unwrap_or_default();
    let is_any = |words: &[&str]| words.iter().any(|known| same_word(&word, known));
    if is_any(&["", "0", "1", "memory", "storagememory", "storageunspecified"]) {
        Ok(Storage::Memory)
    } else if is_any(&["2", "disk", "storagedisk"]) {
        Ok(Storage::Disk)
    } else {
        let problem = format!("storage is {word:?}, but must be STORAGE_MEMORY or STORAGE_DISK");
        Err(FormatError::field("the workflow", problem))
    }
}

#[derive(Default)]
struct Workflow<'a> {
    name: String,
    storage: Scalar,
    tasks: Vec<Loose<Task>>,
    edges: Vec<Loose<Edge<'a>>>,
}

impl<'de> Record<'de> for Workflow<'de> {
    const FIELDS: &'static [(&'static str, &'static [&'static str])] = &[
        ("name", &["name"]),
        ("storage", &["storage"]),
        ("tasks", &["tasks"]),
        ("edges", &["edges"]),
    ];

    fn read<A: MapAccess<'de>>(&mut self, field: &str, map: &mut A) -> Result<(), A::Error> {
        match field {
            "name" => self.name = value(map)?,
            "storage" => self.storage = value(map)?,
            "tasks" => self.tasks = value(map)?,
            _ => self.edges = value(map)?,
        }
        Ok(())
    }

    fn owner(&self) -> String {
        "the workflow".to_owned()
    }
}

#[derive(Default)]
struct Task {
    id: String,
    work: Scalar,
    memory: Scalar,
    cores: Scalar,
    resources: BTreeMap<String, Scalar>,
    kind: String,
    input_bytes: Scalar,
    /// Boxed, since few tasks have any of it.
    rest: Option<Box<proto::Task>>,
}

impl Task {
    fn into_message(self) -> Result<proto::Task, FormatError> {
        let owner = || self.owner();
        Ok(proto::Task {
            work: self.work.real(units::seconds).map_err(bad("work", owner))?,
            memory_bytes: self.memory.bytes().map_err(bad("memoryBytes", owner))?,
            cores: self.cores.real(units::cores).map_err(bad("cores", owner))?.unwrap_or_default(),
            resources: amounts(&self.resources, owner)?,
            input_bytes: self.input_bytes.bytes().map_err(bad("inputBytes", owner))?,
            kind: self.kind,
            id: self.id,
            ..self.rest.map(|rest| *rest).unwrap_or_default()
        })
    }
}

impl<'de> Record<'de> for Task {
    const FIELDS: &'static [(&'static str, &'static [&'static str])] = &[
        ("id", &["id"]),
        ("work", &["work", "runtime"]),
        ("memoryBytes", &["memorybytes", "memory"]),
        ("cores", &["cores"]),
        ("resources", &["resources"]),
        ("kind", &["kind"]),
        ("inputBytes", &["inputbytes"]),
        ("command", &["command"]),
        ("slurm", &["slurm"]),
        ("nodeSelector", &["nodeselector"]),
        ("nodeSelectorTerms", &["nodeselectorterms"]),
        ("tolerations", &["tolerations"]),
    ];

    fn read<A: MapAccess<'de>>(&mut self, field: &str, map: &mut A) -> Result<(), A::Error> {
        match field {
            "id" => self.id = value(map)?,
            "work" => self.work = value(map)?,
            "memoryBytes" => self.memory = value(map)?,
            "cores" => self.cores = value(map)?,
            "resources" => self.resources = value(map)?,
            "kind" => self.kind = value(map)?,
            "inputBytes" => self.input_bytes = value(map)?,
            "command" => self.rest.get_or_insert_default().command = value(map)?,
            "slurm" => {
                let Loose(settings) = value(map)?;
                self.rest.get_or_insert_default().slurm = Some(Box::new(settings));
            }
            "nodeSelector" => self.rest.get_or_insert_default().node_selector = value(map)?,
            "nodeSelectorTerms" => {
                self.rest.get_or_insert_default().node_selector_terms = value(map)?
            }
            _ => {
                let tolerations: Vec<kubernetes::Toleration> = value(map)?;
                self.rest.get_or_insert_default().tolerations =
                    tolerations.into_iter().map(Into::into).collect();
            }
        }
        Ok(())
    }

    fn owner(&self) -> String {
        format!("task {:?}", self.id)
    }
}

#[derive(Default)]
struct Edge<'a> {
    from: Text<'a>,
    to: Text<'a>,
    bytes: Scalar,
}

impl Edge<'_> {
    fn size(&self) -> Result<i64, FormatError> {
        Ok(self.bytes.bytes().map_err(bad("bytes", || self.owner()))?.unwrap_or(0))
    }
}

impl<'de> Record<'de> for Edge<'de> {
    const FIELDS: &'static [(&'static str, &'static [&'static str])] =
        &[("from", &["from"]), ("to", &["to"]), ("bytes", &["bytes", "size"])];

    fn read<A: MapAccess<'de>>(&mut self, field: &str, map: &mut A) -> Result<(), A::Error> {
        match field {
            "from" => self.from = value(map)?,
            "to" => self.to = value(map)?,
            _ => self.bytes = value(map)?,
        }
        Ok(())
    }

    fn owner(&self) -> String {
        format!("edge {:?} -> {:?}", self.from.0, self.to.0)
    }
}
