//! Makes a plan count what Slurm allocates, which can be more than a task asks for.
//!
//! Slurm gives a job whole CPUs; on many nodes whole cores of two CPUs; and more CPUs if it asks
//! for more memory than `MaxMemPerCPU`. These rules differ between nodes, and a task has one
//! request. So each [`Rule`] becomes a resource: a task takes as much of it as it would get CPUs,
//! a node with that rule has its CPUs of it, and every other node has plenty.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::{gres, labels};
use crate::formats::{FormatError, Imported};
use crate::model::{Cluster, Constraints, Cores, Node, Resources, Task, TaskId, Workflow};

/// Starts the resources that stand for rules. They are no GRES.
pub const RULE: &str = "slurm/cpus(";
/// What a node has of the rules of other nodes.
pub(super) const PLENTY: f64 = 1e9;
/// Resources by name are counted in thousandths.
const UNIT: i128 = 1000;

/// How many CPUs a node's Slurm allocates for a request.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Rule {
    /// CPUs come in multiples of this.
    pub step: u64,
    pub max_mib_per_cpu: Option<u64>,
}

impl Rule {
    pub const AS_ASKED: Self = Self { step: 1, max_mib_per_cpu: None };

    /// Such as `slurm/cpus(step=2,mib=4000)`.
    pub fn resource(self) -> String {
        let mib = self.max_mib_per_cpu.map(|mib| format!(",mib={mib}")).unwrap_or_default();
        format!("{RULE}step={}{mib})", self.step)
    }

    fn of_resource(name: &str) -> Option<Self> {
        let inside = name.strip_prefix(RULE)?.strip_prefix("step=")?.strip_suffix(')')?;
        let number = |text: &str| text.parse::<u32>().ok().filter(|&it| it > 0).map(u64::from);
        Some(match inside.split_once(",mib=") {
            Some((step, mib)) => Self { step: number(step)?, max_mib_per_cpu: Some(number(mib)?) },
            None => Self { step: number(inside)?, max_mib_per_cpu: None },
        })
    }

    fn cpus(self, cpus: u64, mib: u64) -> u64 {
        let for_memory = self.max_mib_per_cpu.map_or(0, |most| mib.div_ceil(most));
        cpus.max(for_memory).next_multiple_of(self.step)
    }
}

/// Prepares a workflow and a cluster for each other, if the cluster is Slurm's.
///
/// A task that fits no node as the nodes are now can still queue. The plan then uses nodes as if
/// they were idle, and if that is not enough, also those that are reserved.
pub fn adapt(input: &mut Imported, cluster: Cluster) -> Result<Cluster, FormatError> {
    let nodes = &cluster.nodes().raw;
    if !nodes.iter().any(|node| node.labels.contains_key(labels::NODE)) {
        return Ok(cluster);
    }
    input.workflow = as_allocated(&input.workflow, nodes)?;
    let workflow = &input.workflow;
    let is_reserved = |node: &Node| node.labels.contains_key(labels::RESERVED);
    let open: Vec<_> = nodes.iter().filter(|node| !is_reserved(node)).cloned().collect();
    let idle: Vec<_> = open.iter().map(as_if_idle).collect();
    let opened =
        |node: &Node| Node { cordoned: node.cordoned && !is_reserved(node), ..as_if_idle(node) };
    let all: Vec<_> = nodes.iter().map(opened).collect();
    let misfit = |nodes: &[Node]| {
        let mut tasks = workflow.tasks().iter_enumerated();
        tasks.find(|&(task, _)| !nodes.iter().any(suits(workflow, task))).map(|(_, task)| &task.id)
    };
    let nodes = match misfit(&open).map(|busy| (busy, misfit(&idle))) {
        None => open,
        Some((task, None)) => {
            input.warnings.push(format!(
                "no node has room for task {task:?} now, so the plan is for idle nodes; its jobs \
                 will queue"
            ));
            idle
        }
        Some((_, Some(task))) if all.len() > open.len() => {
            input.warnings.push(format!(
                "no open node suits task {task:?}, so the plan uses reserved nodes too; submit it \
                 with --reservation"
            ));
            all
        }
        Some(_) => idle,
    };
    Ok(Cluster::new(nodes, cluster.network().clone())?)
}

/// Tells whether a node admits the task and has room for it.
fn suits(workflow: &Workflow, task: TaskId) -> impl Fn(&Node) -> bool {
    let wishes = workflow.task(task).constraints.as_deref().unwrap_or(Constraints::NONE);
    let demand = workflow.demand(task);
    move |node| node.capacity().holds(&demand) && wishes.admit(node)
}

/// The workflow with whole CPUs, one name for each GRES, and its share of the rules of `nodes`.
pub fn as_allocated(workflow: &Workflow, nodes: &[Node]) -> Result<Workflow, FormatError> {
    let names = nodes.iter().flat_map(|node| node.named.iter());
    let rules: BTreeSet<_> = names.filter_map(|(name, _)| Rule::of_resource(name)).collect();
    let allocate = |(task, spec): (TaskId, &Task)| {
        let cpus = spec.cores.nanos().div_ceil(Cores::ONE.nanos()).max(1);
        let mib = workflow.need(task).div_ceil(1 << 20);
        let charges = rules.iter().map(|rule| (rule.resource(), rule.cpus(cpus, mib).into()));
        let charges = charges.map(|(name, cpus): (_, i128)| (name.into(), cpus * UNIT));
        Task {
            cores: Cores::from_nanos(cpus * Cores::ONE.nanos()),
            named: charges.chain(whole_gres(spec)).collect(),
            ..spec.clone()
        }
    };
    let tasks = workflow.tasks().iter_enumerated().map(allocate).collect();
    let edges: Vec<_> = workflow.dag().edges().collect();
    Ok(Workflow::from_indexed(workflow.name(), workflow.storage(), tasks, &edges)?)
}

/// A task's resources, rounded up. One that asks for a type of GPU also takes one of all GPUs.
fn whole_gres(task: &Task) -> Vec<(Arc<str>, i128)> {
    let whole = |amount: i128| (amount + UNIT - 1) / UNIT * UNIT;
    let mut amounts = BTreeMap::<String, i128>::new();
    for (name, amount) in task.named.iter().filter(|(name, _)| !name.starts_with(RULE)) {
        *amounts.entry(gres::resource_name(name)).or_default() += whole(amount);
    }
    for name in amounts.clone().keys().filter(|name| name.contains(':')).map(|it| gres::untyped(it))
    {
        let types =
            amounts.iter().filter(|(other, _)| *other != name && gres::untyped(other) == name);
        let typed: i128 = types.map(|(_, amount)| amount).sum();
        let all = amounts.entry(name.to_owned()).or_default();
        *all = typed.max(*all);
    }
    amounts.into_iter().map(|(name, amount)| (name.into(), amount)).collect()
}

/// The node with what its label says that jobs have taken.
pub fn as_if_idle(node: &Node) -> Node {
    let mut idle = node.clone();
    let Some(taken) = idle.labels.remove(labels::ALLOCATED) else { return idle };
    let entries = taken.split(' ').filter_map(|entry| entry.rsplit_once('='));
    let (mut back, mut named) = (Resources::default(), Vec::new());
    for (name, amount) in entries {
        let amount = i128::from(amount.parse::<u64>().unwrap_or(0));
        match name {
            "mem" => back.memory = amount << 20,
            "cpu" => back.cores = amount * i128::from(Cores::ONE.nanos()),
            "pods" => back.pods = amount,
            _ => named.push((name.into(), amount * UNIT)),
        }
    }
    back.named = named.into_iter().collect();
    idle.with_capacity(&(&node.capacity() + &back))
}
