//! The workflow as Slurm gets it: kept to Slurm's nodes, and known to fit them.

use std::collections::HashMap;

use super::{RunError, Settings};
use crate::formats::slurm::inventory::{Inventory, Share};
use crate::formats::slurm::job::Request;
use crate::formats::slurm::{allocation, labels};
use crate::formats::{FormatError, Import, Imported};
use crate::model::{Constraints, DisplayBytes, Node, Resources, TaskId};
use crate::proto::{self, Placement};

pub struct Workload {
    pub input: Imported,
    ids: HashMap<String, TaskId>,
    /// Every node as if it were empty and up.
    nodes: Vec<Node>,
}

impl Workload {
    /// Refuses a task that no node could ever run, for which the service would wait for good.
    pub fn new(
        input: Imported,
        inventory: &Inventory,
        settings: &Settings,
    ) -> Result<Self, RunError> {
        let has = |name: &&String| inventory.hosts.values().any(|it| it.partitions.contains(*name));
        if let Some(name) = settings.partitions.iter().find(|name| !has(name)) {
            let owner = format!("partition {name:?}");
            return Err(FormatError::field(owner, "sinfo does not show it as up").into());
        }
        let mut empty = inventory.clone();
        empty.hosts.values_mut().for_each(|host| host.allocated = Share::default());
        let nodes = empty.nodes(&settings.speeds).into_iter().map(proto::Node::into_model);
        let nodes: Vec<_> = nodes.collect::<Result<_, _>>().map_err(FormatError::from)?;
        let workflow = allocation::as_allocated(&input.workflow, &nodes)?;
        let mut message = Imported { workflow, ..input }.into_message();
        message.tasks.iter_mut().for_each(|task| confine(task, &settings.partitions));
        let input = Imported::from_message(message, &Import::default(), Vec::new())?;
        let ids =
            input.workflow.ids().into_iter().map(|(id, task)| (id.to_owned(), task)).collect();
        let workload = Self { input, ids, nodes };
        for (task, spec) in workload.input.workflow.tasks().iter_enumerated() {
            workload.check_fit(task, spec.memory)?;
        }
        Ok(workload)
    }

    pub fn find(&self, id: &str) -> Result<TaskId, FormatError> {
        let unknown = || FormatError::field(format!("task {id:?}"), "the workflow's file lacks it");
        self.ids.get(id).copied().ok_or_else(unknown)
    }

    /// `memory` is the task's own, as the service may have raised it.
    pub fn check_fit(&self, task: TaskId, memory: u64) -> Result<(), RunError> {
        let (spec, need) = (self.input.workflow.task(task), self.need(task, memory));
        let wishes = spec.constraints.as_deref().unwrap_or(Constraints::NONE);
        let demand = Resources { memory: need.into(), ..spec.request() };
        let fits = |node: &Node| node.capacity().holds(&demand) && wishes.admit(node);
        if self.nodes.iter().any(fits) {
            return Ok(());
        }
        Err(RunError::TooLarge {
            task: spec.id.clone(),
            memory: DisplayBytes(need),
            cores: spec.cores,
        })
    }

    pub fn request(
        &self,
        task: TaskId,
        placement: &Placement,
        node: &proto::Node,
    ) -> Result<Request, FormatError> {
        let need = self.need(task, placement.memory_bytes().unsigned_abs());
        Request::new(
            &placement.task,
            &self.input.workflow,
            &[task],
            &node.clone().into_model()?,
            need,
        )
    }

    fn need(&self, task: TaskId, memory: u64) -> u64 {
        let workflow = &self.input.workflow;
        workflow.need(task) - workflow.task(task).memory + memory
    }
}

/// The service may have other nodes than Slurm's. With `partitions`, the task must be in one.
fn confine(task: &mut proto::Task, partitions: &[String]) {
    task.node_selector.insert(labels::NODE.to_owned(), labels::YES.to_owned());
    if partitions.is_empty() {
        return;
    }
    let mut terms = std::mem::take(&mut task.node_selector_terms);
    if terms.is_empty() {
        terms.push(proto::NodeSelectorTerm::default());
    }
    for (term, name) in
        terms.iter().flat_map(|term| partitions.iter().map(move |name| (term, name)))
    {
        let mut narrowed = term.clone();
        narrowed.match_expressions.push(proto::NodeSelectorRequirement {
            key: [labels::PARTITION, name].concat(),
            operator: "Exists".to_owned(),
            values: Vec::new(),
        });
        task.node_selector_terms.push(narrowed);
    }
}
