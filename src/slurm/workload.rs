//! The workflow as Slurm gets it: each task with its partitions, and known to fit a node of them.

use std::borrow::Cow;
use std::collections::HashMap;
use std::rc::Rc;

use super::error::RunError;
use super::given::Given;
use crate::formats::slurm::inventory::Inventory;
use crate::formats::slurm::job::Request;
use crate::formats::slurm::options::{self, Options};
use crate::formats::slurm::scope::{Scope, Scopes};
use crate::formats::slurm::{allocation, labels};
use crate::formats::{FormatError, Imported};
use crate::model::{Node, PerTask, Resource, Resources, TaskId, Workflow};
use crate::proto;

pub struct Workload {
    pub input: Imported,
    /// Before its requests were rounded to what Slurm allocates.
    stated: Workflow,
    name: String,
    ids: HashMap<String, TaskId>,
    /// Every node as if it were idle.
    nodes: Vec<Node>,
    classes: Vec<Class>,
    class: PerTask<usize>,
}

/// What tasks with the same selectors and partitions have in common.
pub struct Class {
    partitions: Vec<String>,
    /// The positions of the nodes that they may use.
    nodes: Vec<usize>,
    /// The options of sbatch that keep a job to those nodes.
    pub placement: Vec<String>,
    /// The longest time limit that one of the partitions allows.
    pub max_minutes: Option<u64>,
    /// The longest that one of them sets for a job that names none.
    pub default_minutes: Option<u64>,
    /// The most memory that one of them allows a job.
    pub max_mib: u64,
    /// Whether Slurm is sure to accept a pin to a node that suits the task.
    pub may_pin: bool,
}

impl Workload {
    /// `nodes` are whole. Refuses a task that none of them could ever run.
    pub fn new(
        input: Imported,
        name: &str,
        nodes: Vec<proto::Node>,
        inventory: &Inventory,
        given: &Given,
    ) -> Result<Self, RunError> {
        let nodes = nodes.into_iter().map(proto::Node::into_model);
        let nodes: Vec<_> = nodes.collect::<Result<_, _>>().map_err(FormatError::from)?;
        let stated = input.workflow;
        let input = Imported { workflow: allocation::as_allocated(&stated, &nodes)?, ..input };
        let open: Vec<_> = nodes.iter().filter(|node| !node.cordoned).cloned().collect();
        let (mut scopes, mut open_scopes) = (Scopes::new(&nodes), Scopes::new(&open));
        let (site, workflow) = (Site { inventory, given }, &input.workflow);
        let (mut classes, mut known, mut class) = (Vec::new(), HashMap::new(), PerTask::new());
        for (task, spec) in workflow.tasks().iter_enumerated() {
            let own = Request::new(&input, &[task], 0)?.options;
            let [scope, open] = [&mut scopes, &mut open_scopes].map(|it| it.of(workflow, &[task]));
            let demand = workflow.demand(task);
            let partitions = site.partitions(&own, [&open, &scope], &demand)?;
            if partitions.is_empty() {
                return Err(RunError::TooLarge {
                    task: spec.id.clone(),
                    demand: describe(&demand),
                });
            }
            let key = known.entry((Rc::as_ptr(&scope), partitions, own));
            class.push(*key.or_insert_with_key(|(_, partitions, own)| {
                classes.push(site.class(own.clone(), &scope, partitions, &nodes));
                classes.len() - 1
            }));
        }
        let ids = workflow.ids().into_iter().map(|(id, task)| (id.to_owned(), task)).collect();
        Ok(Self { input, stated, name: name.to_owned(), ids, nodes, classes, class })
    }

    pub fn id(&self, task: TaskId) -> &str {
        &self.input.workflow.task(task).id
    }

    pub fn find(&self, id: &str) -> Option<TaskId> {
        self.ids.get(id).copied()
    }

    pub fn class(&self, task: TaskId) -> &Class {
        &self.classes[self.class[task]]
    }

    /// A task without a kind is one of its own, so that its next run learns from this one.
    pub fn kind(&self, task: TaskId) -> Cow<'_, str> {
        let spec = self.input.workflow.task(task);
        let own = || {
            let mut kind = format!("{}/{}", self.name, spec.id);
            kind.truncate(kind.floor_char_boundary(crate::model::limits::NAME_BYTES));
            kind.into()
        };
        spec.kind.as_deref().map_or_else(own, Cow::from)
    }

    /// The nodes, as if idle, that could run the task.
    pub fn candidates(&self, task: TaskId) -> impl Iterator<Item = &Node> + Clone {
        let demand = self.input.workflow.demand(task);
        let nodes = self.class(task).nodes.iter().map(|&at| &self.nodes[at]);
        nodes.filter(move |node| node.capacity().holds(&demand))
    }

    /// The nodes that some task may use, for each set of tasks that may use the same.
    pub fn node_sets(&self) -> impl Iterator<Item = impl Iterator<Item = &Node>> {
        self.classes.iter().map(|class| class.nodes.iter().map(|&at| &self.nodes[at]))
    }

    /// The workflow for the service. The mark of its `run` keeps it apart from that of any other.
    pub fn message(&self, run: &str) -> proto::Workflow {
        let mut message = self.input.clone().into_message();
        message.name.clone_from(&self.name);
        for (task, spec) in self.input.workflow.dag().tasks().zip(&mut message.tasks) {
            spec.kind = self.kind(task).into_owned();
            confine(spec, &self.class(task).partitions);
        }
        let (key, value) = ("dagstow/run".to_owned(), run.to_owned());
        message.tasks[0].tolerations.push(proto::Toleration { key, value, ..Default::default() });
        message
    }

    /// What release 0.1 submitted for this workflow. It knew no further resources.
    pub fn legacy_message(&self, partitions: &[String]) -> proto::Workflow {
        let mut message =
            Imported { workflow: self.stated.clone(), ..self.input.clone() }.into_message();
        message.name.clone_from(&self.name);
        for task in &mut message.tasks {
            task.resources.clear();
            confine(task, partitions);
        }
        message
    }
}

struct Site<'a> {
    inventory: &'a Inventory,
    given: &'a Given,
}

impl Site<'_> {
    /// The task's own, else the user's, else Slurm's default, else those that will have it; always
    /// without any that has no node for it. `scopes` has the nodes that are open now, and then all.
    fn partitions(
        &self,
        own: &Options,
        scopes: [&Scope; 2],
        demand: &Resources,
    ) -> Result<Vec<String>, FormatError> {
        let stated = own.get(options::PARTITION);
        let named: Vec<_> = match &stated {
            Some(names) => names.split(',').collect(),
            None => self.given.partitions.iter().map(String::as_str).collect(),
        };
        let settings = |name: &str| self.inventory.partitions.get(name).filter(|it| it.is_up);
        if let Some(name) = named.iter().find(|name| settings(name).is_none()) {
            return Err(FormatError::field(
                format!("partition {name:?}"),
                "Slurm has none that is up",
            ));
        }
        let account = own.get(options::ACCOUNT).or(self.given.account.clone());
        let qos = own.get(options::QOS).or(self.given.qos.clone());
        let is_selected = scopes[0].selects_partition && stated.is_none();
        let rank = |name: &str| {
            let partition = settings(name)?;
            let is_open = partition.accounts.admits(account.as_deref())
                && partition.qos.admits(qos.as_deref())
                && !partition.is_restricted;
            match () {
                () if named.contains(&name) => Some(0),
                () if is_selected => Some(1),
                () if !named.is_empty() => None,
                () if partition.is_default => Some(1),
                () => (!partition.is_hidden).then_some(if is_open { 2 } else { 3 }),
            }
        };
        let best = |scope: &Scope| {
            let suitable = scope.partitions(demand);
            let first = suitable.iter().filter_map(|name| rank(name)).min()?;
            Some(
                suitable
                    .into_iter()
                    .filter(|name| rank(name) == Some(first))
                    .map(str::to_owned)
                    .collect(),
            )
        };
        // What the user has named stands, also while its nodes are down.
        Ok(scopes
            .into_iter()
            .skip(usize::from(!named.is_empty()))
            .find_map(best)
            .unwrap_or_default())
    }

    fn class(&self, mut own: Options, scope: &Scope, partitions: &[String], all: &[Node]) -> Class {
        let is_in = |&at: &usize| {
            labels::partitions(&all[at]).any(|it| partitions.iter().any(|own| own == it))
        };
        let is_stated = own.take(options::PARTITION).is_some() || !self.given.partitions.is_empty();
        let may_pin = own.are_node_neutral() && self.given.is_node_neutral;
        let unwanted = (0..all.len()).filter(|at| scope.nodes.binary_search(at).is_err());
        let unwanted = unwanted.filter(|at| scope.needs_exclusion && is_in(at));
        let excluded = own.take(options::EXCLUDE).or(self.given.exclude.clone()).into_iter();
        let excluded: Vec<_> = excluded.chain(unwanted.map(|at| all[at].name.clone())).collect();
        let constraint = own.take(options::CONSTRAINT).or(self.given.constraint.clone());
        // A site may have rules for jobs that name no partition.
        let is_default = !is_stated && self.inventory.default_partition.as_slice() == partitions;
        let placement = [
            (!is_default).then(|| format!("--partition={}", partitions.join(","))),
            scope.constraint(constraint.as_deref()).map(|it| format!("--constraint={it}")),
            (!excluded.is_empty()).then(|| format!("--exclude={}", excluded.join(","))),
        ];
        let nodes: Vec<_> = scope.nodes.iter().copied().filter(is_in).collect();
        let settings = || partitions.iter().map(|name| &self.inventory.partitions[name]);
        let max_mib = |&at: &usize| {
            let host = &self.inventory.hosts[&all[at].name];
            let own = partitions.iter().filter(|&name| host.partitions.contains(name));
            own.map(|name| self.inventory.partitions[name].max_mib(host.whole.mib, host.whole.cpus))
        };
        Class {
            partitions: partitions.to_vec(),
            max_mib: nodes.iter().flat_map(max_mib).max().unwrap_or(0),
            nodes,
            placement: placement.into_iter().flatten().collect(),
            max_minutes: settings()
                .map(|it| it.max_minutes)
                .reduce(|a, b| Some(a?.max(b?)))
                .flatten(),
            default_minutes: settings().filter_map(|it| it.default_minutes).max(),
            may_pin,
        }
    }
}

/// Such as `9 GiB, 2 cores, 1 nvidia.com/gpu`.
fn describe(demand: &Resources) -> String {
    let is_asked_for = |(resource, _): &(Resource, _)| {
        *resource != Resource::Pods && !resource.to_string().starts_with(allocation::RULE)
    };
    let parts = demand.iter().filter(is_asked_for).map(|(resource, amount)| resource.show(amount));
    parts.collect::<Vec<_>>().join(", ")
}

/// The service may have other nodes than those of the task's partitions, and than Slurm's.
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

#[cfg(test)]
pub mod tests {
    use super::*;
    use crate::formats::slurm::scontrol;
    use crate::formats::testing::workflow;

    const CLUSTER: &str = "\
        MaxMemPerNode = 3000\n\
        PartitionName=debug MaxTime=30:00 MaxMemPerNode=500\nPartitionName=main Default=YES MaxTime=2:00:00\n\
        PartitionName=large\nPartitionName=lab AllowAccounts=lab MaxMemPerCPU=2000\n\
        PartitionName=secret Hidden=YES\n\
        NodeName=fast CPUTot=2 RealMemory=1000 State=IDLE AvailableFeatures=speed4 Partitions=debug,main\n\
        NodeName=slow CPUTot=2 RealMemory=1000 State=IDLE Partitions=main\n\
        NodeName=big CPUTot=2 RealMemory=9000 State=IDLE Partitions=lab,large,secret";

    /// `options` are the user's for sbatch.
    pub fn workload(text: &str, options: &[&str]) -> Result<Workload, RunError> {
        let inventory = scontrol::read(CLUSTER).unwrap().unwrap();
        let options: Vec<_> = options.iter().map(|&word| word.to_owned()).collect();
        let given = Given::new(&options, &[], |_| None).unwrap();
        let nodes = inventory.nodes(&Default::default());
        Workload::new(workflow(text).unwrap(), "flow", nodes, &inventory, &given)
    }

    #[test]
    fn a_job_goes_to_its_own_partition_or_the_users_or_the_default_or_one_that_will_have_it() {
        let not_slow = "{matchFields: [{key: metadata.name, operator: NotIn, values: [slow]}]}";
        let cases: [(&str, &[&str], &str); 9] = [
            ("", &[], ""),
            ("", &["-p", "secret"], "--partition=secret"),
            ("slurm: {partition: debug}", &["-plarge"], "--partition=debug"),
            ("nodeSelector: {slurm/partition.large: 'true'}", &["-pmain"], "--partition=large"),
            ("memory: 2Gi", &[], "--partition=large"),
            ("memory: 2Gi", &["-Alab"], "--partition=lab,large"),
            ("memory: 2Gi", &["-pmain,large"], "--partition=large"),
            (
                "nodeSelector: {slurm/feature.speed4: 'true'}",
                &["-Ca|b"],
                "--constraint=(a|b)&speed4",
            ),
            (&format!("nodeSelectorTerms: [{not_slow}]"), &["-xold"], "--exclude=old,slow"),
        ];
        for (fields, options, expected) in cases {
            let workload = workload(&format!("tasks: [{{id: a, {fields}}}]"), options).unwrap();
            assert_eq!(workload.class(TaskId::new(0)).placement.join(" "), expected, "{fields}");
        }
    }

    #[test]
    fn what_can_never_run_is_refused() {
        let refusal =
            |options| workload("tasks: [{id: a, memory: 2Gi}]", options).err().unwrap().to_string();
        assert_eq!(
            refusal(&["-pmain"]),
            r#"task "a" (2 GiB, 1 core) fits no Slurm node that it may use"#
        );
        assert!(refusal(&["-ptypo"]).starts_with(r#"partition "typo""#));
    }
}
