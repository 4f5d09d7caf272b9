//! A bash script that submits a whole plan.
//!
//! Only the cluster as it is at submission can tell whether pins are wise. So the script lists the
//! jobs twice, pinned and queued, and `prelude.sh` chooses.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::io::Write;

use super::job::{self, Request, quote};
use super::scope::{Scope, Scopes};
use super::{allocation, labels, options};
use crate::formats::FormatError;
use crate::formats::output::{Planned, WriteError};
use crate::model::{Dag, Edge, Model, Node, PerTask, Resources, TaskId};

const PRELUDE: &str = include_str!("prelude.sh");
/// Slurm's default `MaxJobCount`.
const USUAL_JOB_LIMIT: usize = 10_000;

/// A job's place in the script, from 0.
type Number = usize;

struct Job<'p> {
    tasks: Vec<TaskId>,
    name: String,
    node: &'p Node,
    /// Its place among the script's distinct requests.
    request: usize,
    /// Whether Slurm could well choose a slower node than the plan has.
    gains_from_pin: bool,
    /// Whether its options may rule out the planned node.
    may_refuse_pin: bool,
    /// The jobs that must succeed first.
    parents: BTreeSet<Number>,
    /// The jobs that must only make room.
    waits: BTreeSet<Number>,
    commands: String,
}

/// Returns warnings.
pub fn write(planned: &Planned, out: &mut impl Write) -> Result<Vec<String>, WriteError> {
    let mut warnings = Vec::from_iter(job::check_commands(planned.input)?);
    let (jobs, requests) = jobs(planned)?;
    if jobs.len() > USUAL_JOB_LIMIT {
        warnings.push(format!(
            "{} jobs exceed Slurm's default MaxJobCount; consider `dagstow slurm run` or --model block",
            jobs.len()
        ));
    }
    writeln!(out, "{PRELUDE}\n# ---- The plan\n\njob_header={}", quote(job::HEADER))?;
    let nodes: BTreeSet<_> = jobs.iter().map(|job| job.node.name.as_str()).collect();
    writeln!(out, "planned_nodes={}\n", list(nodes))?;
    for (number, variables) in requests.iter().enumerate() {
        writeln!(out, "request_{number}() {{ {variables}; }}")?;
    }
    write_pins_pay(&jobs, out)?;
    for (number, job) in jobs.iter().enumerate() {
        writeln!(out, "\njob {number} <<'JOB'\n{}\nJOB", job.commands)?;
    }
    writeln!(out, "\ncheck_cluster {}\nif decide_on_pins; then", jobs.len())?;
    for (number, Job { name, request, node, parents, waits, .. }) in jobs.iter().enumerate() {
        let (place, [parents, waits]) = (place(node), [parents, waits].map(numbers));
        writeln!(out, "  pinned {number} {name} {request} {place} '{parents}' '{waits}'")?;
    }
    writeln!(out, "else")?;
    for members in arrays(planned, &jobs) {
        let Job { name, request, parents, .. } = &jobs[members[0]];
        let task = |&member: &usize| planned.input.workflow.task(jobs[member].tasks[0]);
        let name = match members.len() {
            1 => name.clone(),
            _ => job::array_name(task(&members[0]), members.iter().map(task)),
        };
        writeln!(out, "  queued {name} {request} '{}' {}", numbers(parents), numbers(&members))?;
    }
    writeln!(out, "fi\nrelease")?;
    Ok(warnings)
}

/// A function that succeeds if the pins promise a gain, and Slurm would accept them all.
fn write_pins_pay(jobs: &[Job], out: &mut impl Write) -> std::io::Result<()> {
    if !jobs.iter().any(|job| job.gains_from_pin) || jobs.iter().any(|job| job.may_refuse_pin) {
        return writeln!(out, "\npins_pay() {{ false; }}");
    }
    let pins: BTreeMap<_, _> =
        jobs.iter().map(|it| ((it.request, &it.node.name), it.node)).collect();
    writeln!(out, "\npins_pay() {{")?;
    for ((request, _), node) in pins {
        writeln!(out, "  may_pin {request} {} || return", place(node))?;
    }
    writeln!(out, "}}")
}

/// A node and its partitions, as two words.
fn place(node: &Node) -> String {
    format!("{} {}", node.name, list(labels::partitions(node)))
}

fn list<'a>(names: impl IntoIterator<Item = &'a str>) -> String {
    quote(&Vec::from_iter(names).join(",")).into_owned()
}

fn numbers<'a>(numbers: impl IntoIterator<Item = &'a Number>) -> String {
    numbers.into_iter().map(Number::to_string).collect::<Vec<_>>().join(" ")
}

/// Every job after those that it depends on, and the variables of each distinct request.
fn jobs<'p>(planned: &Planned<'p>) -> Result<(Vec<Job<'p>>, Vec<String>), FormatError> {
    let Planned { input, cluster, plan, .. } = planned;
    let (workflow, groups) = (&input.workflow, tasks_of_jobs(planned)?);
    let mut number = workflow.dag().per_task(0);
    for (own, tasks) in groups.iter().enumerate() {
        tasks.iter().for_each(|&task| number[task] = own);
    }
    let idle: Vec<_> = cluster.nodes().iter().map(allocation::as_if_idle).collect();
    let least_speed = |scope: &Scope| scope.nodes.iter().map(|&at| idle[at].speed).reduce(f64::min);
    let (mut scopes, mut requests, mut jobs) = (Scopes::new(&idle), HashMap::new(), Vec::new());
    let mut slowest = HashMap::new();
    for (own, tasks) in groups.into_iter().enumerate() {
        let at = plan.mapping.node[tasks[0]];
        let node = cluster.node(at);
        job::check_node_name(&node.name)?;
        let (name, memory) = match plan.model {
            Model::Task => (workflow.task(tasks[0]).id.clone(), workflow.need(tasks[0])),
            Model::Block => (format!("block-{}", node.name), plan.loads[at].peak_memory),
        };
        let (request, scope) = (Request::new(input, &tasks, memory)?, scopes.of(workflow, &tasks));
        let most = tasks.iter().map(|&task| workflow.demand(task));
        let demand = most.fold(Resources::of_memory(memory), |most, demand| most.max(&demand));
        let known = requests.len();
        let parents = tasks.iter().flat_map(|&task| workflow.dag().parents(task));
        let parents: BTreeSet<_> =
            parents.map(|link| number[link.task]).filter(|&job| job != own).collect();
        let waits = tasks.iter().flat_map(|&task| &plan.mapping.waits[task]).map(|&it| number[it]);
        let mut others = request.options.clone();
        others.take(options::PARTITION);
        let slowest =
            *slowest.entry(std::rc::Rc::as_ptr(&scope)).or_insert_with(|| least_speed(&scope));
        jobs.push(Job {
            name: job::name(&name),
            node,
            gains_from_pin: job::pins_pay(slowest.into_iter().chain([node.speed])),
            may_refuse_pin: !others.are_node_neutral(),
            request: *requests.entry(variables(request, &scope, &demand, &idle)).or_insert(known),
            waits: waits.filter(|job| *job != own && !parents.contains(job)).collect(),
            parents,
            commands: job::commands(input, &tasks),
            tasks,
        });
    }
    let requests: BTreeMap<_, _> = requests.into_iter().map(|(text, at)| (at, text)).collect();
    Ok((jobs, requests.into_values().collect()))
}

/// The assignments for `use_request`.
fn variables(mut request: Request, scope: &Scope, demand: &Resources, nodes: &[Node]) -> String {
    let suitable = scope.partitions(demand).join(",");
    let selected = scope.selects_partition.then(|| suitable.clone());
    let admitted = || Vec::from_iter(scope.nodes.iter().map(|&at| &*nodes[at].name)).join(",");
    let texts = [
        ("partition", request.options.take(options::PARTITION).or(selected)),
        ("suitable", Some(suitable)),
        ("features", scope.constraint(None)),
        ("only", scope.needs_exclusion.then(admitted)),
        ("own_constraint", request.options.take(options::CONSTRAINT)),
        ("exclude", request.options.take(options::EXCLUDE)),
    ];
    let mut assignments = format!("cpus={} mib={}", request.share.cpus, request.share.mib);
    for (name, text) in texts {
        let text = text.filter(|text| !text.is_empty());
        assignments.extend(text.map(|text| format!(" {name}={}", quote(&text))));
    }
    for (name, words) in [("resources", request.resource_options()), ("own", request.options.0)] {
        let words: Vec<_> = words.iter().map(|word| quote(word)).collect();
        assignments.extend((!words.is_empty()).then(|| format!(" {name}=({})", words.join(" "))));
    }
    assignments
}

/// The jobs that can share an array, with the most urgent first.
fn arrays(planned: &Planned, jobs: &[Job]) -> Vec<Vec<Number>> {
    let workflow = &planned.input.workflow;
    if planned.plan.model == Model::Block {
        return (0..jobs.len()).map(|number| vec![number]).collect();
    }
    let number: HashMap<_, _> =
        jobs.iter().enumerate().map(|(at, job)| (job.tasks[0], at)).collect();
    let urgent = job::by_urgency(workflow, |task| workflow.task(task).work);
    let members = urgent.into_iter().map(|task| {
        let Job { request, parents, commands, .. } = &jobs[number[&task]];
        ((request, parents, &workflow.task(task).kind), number[&task], commands.len())
    });
    job::arrays(members)
}

/// The tasks of each job, and every job after those that it depends on.
fn tasks_of_jobs(planned: &Planned) -> Result<Vec<Vec<TaskId>>, FormatError> {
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
