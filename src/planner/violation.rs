use crate::model::{Node, Resource, TaskId, Workflow};

/// The rule of the model that a mapping breaks.
#[derive(Debug, Clone, PartialEq, thiserror::Error)]
pub enum Violation {
    #[error("task {task:?} has no placement")]
    Unplaced { task: String },
    #[error("task {task:?} is placed twice")]
    PlacedTwice { task: String },
    #[error("task {task:?} is not listed after {other:?}, which it must wait for")]
    ListedTooEarly { task: String, other: String },
    #[error(
        "task {task:?} may not use node {node:?}: a selector, an affinity, a taint or a cordon forbids it"
    )]
    NotAdmitted { task: String, node: String },
    #[error("the block on node {node:?} waits for a block that waits for it")]
    CyclicBlocks { node: String },
    #[error(
        "task {task:?} can overflow node {node:?} by {}{}: {} in use, {} available",
        .resource.show(.in_use - .capacity), show_company(.beside), .resource.show(*.in_use), .resource.show(*.capacity)
    )]
    Overflow {
        task: String,
        node: String,
        resource: Resource,
        in_use: u64,
        capacity: u64,
        beside: Vec<String>,
    },
}

impl Violation {
    pub(super) fn overflow(
        workflow: &Workflow,
        task: TaskId,
        node: &Node,
        resource: Resource,
        in_use: u64,
        beside: &[TaskId],
    ) -> Self {
        let id = |&task: &TaskId| workflow.task(task).id.clone();
        let (capacity, beside) =
            (node.capacity().get(&resource) as u64, beside.iter().map(id).collect());
        Self::Overflow {
            task: id(&task),
            node: node.name.clone(),
            resource,
            in_use,
            capacity,
            beside,
        }
    }
}

fn show_company(tasks: &[String]) -> String {
    const SHOWN: usize = 5;
    let names = tasks.iter().take(SHOWN).map(|id| format!("{id:?}")).collect::<Vec<_>>().join(", ");
    match tasks.len() {
        0 => String::new(),
        1..=SHOWN => format!(" if it runs beside {names}"),
        count => format!(" if it runs beside {names} and {} more", count - SHOWN),
    }
}
