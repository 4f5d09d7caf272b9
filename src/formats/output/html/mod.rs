//! One self-contained page for a plan. Names reach it only as JSON, and the script shows them as text.

mod tables;

pub use tables::{Cell, Tables};

use std::collections::BTreeMap;
use std::io::{self, Write};

use serde::Serialize;

use super::Planned;
use crate::model::{
    Cluster, Diagnosis, Model, Node, NodeId, Plan, Resource, TaskId, UsageStep, Workflow,
    usage_over_time,
};

const PAGE: &str = include_str!("page.html");
const STYLE: &str = include_str!("page.css");
const SCRIPT: &str = include_str!("page.js");
/// More would crowd out the tasks.
const FURTHER_GAUGES: usize = 3;

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Page<'a> {
    name: &'a str,
    model: &'static str,
    makespan: f64,
    lower_bound: f64,
    verdict: String,
    warnings: &'a [String],
    critical_path: Vec<usize>,
    nodes: Vec<NodeRow<'a>>,
    tasks: Vec<TaskRow<'a>>,
    progress: Option<Progress>,
}

/// How a submitted workflow stands.
#[derive(Serialize)]
pub struct Progress {
    pub status: String,
    /// Each task's state and, once it has begun, the start and finish that had been planned.
    pub tasks: Vec<(String, Option<[f32; 2]>)>,
}

#[derive(Serialize)]
struct NodeRow<'a> {
    name: &'a str,
    speed: f64,
    cores: f64,
    memory: u64,
    /// Memory, and then the further resources that the plan uses here.
    gauges: Vec<Gauge>,
}

/// One resource of one node over time.
#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Gauge {
    name: String,
    is_bytes: bool,
    capacity: f64,
    /// Seconds, and the amount in use from then on.
    usage: Vec<(f64, f64)>,
}

impl Gauge {
    fn new(resource: &Resource, node: &Node, steps: &[UsageStep]) -> Self {
        let mut usage: Vec<_> =
            steps.iter().map(|step| (rounded(step.seconds), resource.units(step.amount))).collect();
        usage.dedup_by_key(|step| step.1);
        let capacity = resource.units(node.capacity().get(resource));
        Self { name: resource.to_string(), is_bytes: resource.is_bytes(), capacity, usage }
    }
}

/// Id, node, start, finish, memory, waits and further resources in words. A tuple, since there can be very many.
type TaskRow<'a> = (&'a str, usize, f64, f64, u64, Vec<usize>, Vec<String>);

impl<'a> Page<'a> {
    pub fn of_plan(planned: &Planned<'a>) -> Self {
        Self::new(&planned.input.workflow, planned.cluster, planned.plan)
    }

    pub fn new(workflow: &'a Workflow, cluster: &'a Cluster, plan: &'a Plan) -> Self {
        let Plan { mapping, timing, .. } = plan;
        let usage_of = |resource| {
            (usage_over_time(workflow, cluster, plan.model, mapping, timing, &resource), resource)
        };
        let usage: Vec<_> = shown_resources(workflow, cluster).map(usage_of).collect();
        let node = |(index, node): (NodeId, &'a Node)| {
            let shown = usage.iter().filter(|(steps, resource)| match resource {
                Resource::Memory => true,
                Resource::Pods => node.pods.is_some(),
                _ => steps[index].iter().any(|step| step.amount > 0),
            });
            NodeRow {
                name: &node.name,
                speed: node.speed,
                cores: node.cores.get(),
                memory: node.memory,
                gauges: shown
                    .map(|(steps, resource)| Gauge::new(resource, node, &steps[index]))
                    .collect(),
            }
        };
        let indices = |tasks: &[TaskId]| tasks.iter().map(|task| task.index()).collect();
        let task = |task: TaskId| {
            let (start, finish) = (rounded(timing.start[task]), rounded(timing.finish[task]));
            let (id, node) = (workflow.task(task).id.as_str(), mapping.node[task].index());
            let named = workflow.task(task).named.iter();
            let named = named.map(|(name, amount)| Resource::Named(name.clone()).show(amount));
            (
                id,
                node,
                start,
                finish,
                workflow.need(task),
                indices(&mapping.waits[task]),
                named.collect(),
            )
        };
        Self {
            name: workflow.name(),
            model: if plan.model == Model::Block { "block" } else { "task" },
            makespan: timing.makespan,
            lower_bound: plan.lower_bound,
            verdict: Diagnosis::of(workflow, cluster, plan).verdict(cluster),
            warnings: &plan.warnings,
            critical_path: indices(&plan.critical_path),
            nodes: cluster.nodes().iter_enumerated().map(node).collect(),
            tasks: workflow.dag().tasks().map(task).collect(),
            progress: None,
        }
    }

    pub fn with_progress(self, progress: Progress) -> Self {
        Self { progress: Some(progress), ..self }
    }

    pub fn write(&self, out: &mut impl Write) -> io::Result<()> {
        let data = serde_json::to_string(self)?.replace('<', "\\u003c");
        // The data goes in last, so that a name is never taken for a placeholder.
        let header = if self.progress.is_some() { tables::LIVE_HEADER } else { "" };
        let page = PAGE.replace("/*style*/", STYLE).replace("/*script*/", SCRIPT);
        let page = page.replace("<!--header-->", header);
        out.write_all(page.replacen("/*data*/", &data, 1).as_bytes())
    }
}

/// Memory, and the further resources of which the tasks take the largest share over time.
fn shown_resources(workflow: &Workflow, cluster: &Cluster) -> impl Iterator<Item = Resource> {
    let mut areas = BTreeMap::new();
    for task in workflow.tasks() {
        let request = task.request();
        let further =
            request.iter().filter(|(kind, _)| !matches!(kind, Resource::Memory | Resource::Cores));
        for (resource, amount) in further {
            *areas.entry(resource).or_insert(0.0) += task.work * amount as f64;
        }
    }
    let share = |(resource, area): (Resource, f64)| {
        let supply: i128 = cluster.nodes().iter().map(|node| node.capacity().get(&resource)).sum();
        (area / supply.max(1) as f64, resource)
    };
    let mut shares: Vec<_> = areas.into_iter().map(share).collect();
    shares.sort_by(|a, b| b.0.total_cmp(&a.0));
    let further = shares.into_iter().map(|(_, resource)| resource).take(FURTHER_GAUGES);
    std::iter::once(Resource::Memory).chain(further)
}

/// Microseconds keep the page small.
fn rounded(seconds: f64) -> f64 {
    (seconds * 1e6).round() / 1e6
}
