//! The page that shows the cluster: workflows, what waits and why, tenants and nodes.

use crate::api::reader::Reader;
use crate::api::views;
use crate::formats::output::html::{Cell, Tables};
use crate::formats::output::text::duration;
use crate::live::{NodeUsage, Run, Settings, Summary, TaskState};
use crate::model::{DisplayBytes, Resource, Resources};
use crate::proto::enum_word;

pub fn page(reader: &Reader) -> String {
    let mut runs: Vec<_> = reader.runs_after("").map(|run| (&**run, run.summary())).collect();
    // Those that go on, oldest first, and then those that ended last.
    let age = |summary: &Summary| summary.finished_at.map_or(f64::MIN, |at| -at);
    runs.sort_by(|a, b| age(&a.1).total_cmp(&age(&b.1)).then(a.1.serial.cmp(&b.1.serial)));
    let nodes = reader.snapshot.usage();
    let open = nodes.iter().filter(|usage| !usage.node.cordoned);
    let total: Resources = open.map(|usage| usage.node.capacity()).sum();
    let tenants = reader.snapshot.tenant_usage();
    let tenants = tenants.iter().filter(|(name, _)| reader.shows("", name));
    Tables::default()
        .add(
            ("Workflows", "No workflow has been submitted."),
            ["Name", "Tenant", "Phase", "Tasks ended", "Running", "End"],
            runs.iter().map(|(run, summary)| workflow(reader, run, summary)),
        )
        .add(
            ("Waiting", "No task waits for anything but its parents."),
            ["Workflow", "Tasks", "For example", "Why"],
            runs.iter().flat_map(|(run, _)| waiting(run)),
        )
        .add(
            ("Tenants", "No tenant has a workflow under way."),
            ["Name", "Weight", "Share of the cluster"],
            tenants.map(|(name, used)| tenant(name, used, &total, reader.settings())),
        )
        .add(
            ("Nodes", "There is no node yet: `dagstow nodes --apply FILE` adds some."),
            ["Name", "Type", "Tasks", "Memory", "Cores", "Further resources"],
            nodes.iter().map(node),
        )
        .into_page()
}

/// The tasks that have ended, and all.
pub fn progress(summary: &Summary) -> (usize, usize) {
    let ended = TaskState::ALL.into_iter().filter(|state| state.is_over());
    (ended.map(|state| summary.counts[state as usize]).sum(), summary.counts.iter().sum())
}

fn link(name: &str) -> Cell {
    let query: String = form_urlencoded::byte_serialize(name.as_bytes()).collect();
    Cell::link(&format!("?workflow={query}"), name)
}

fn workflow(reader: &Reader, run: &Run, summary: &Summary) -> [Cell; 6] {
    let (ended, total) = progress(summary);
    let end = match (summary.finished_at, reader.status(run, summary).expected_end_at) {
        (Some(at), _) => format!("after {}", duration((at - summary.submitted_at).round())),
        (None, Some(at)) if at >= reader.now() + 1.0 => {
            format!("in about {}", duration((at - reader.now()).round()))
        }
        (None, Some(_)) => "due".to_owned(),
        (None, None) => "unknown".to_owned(),
    };
    let phase = enum_word(views::phase(summary.phase).as_str_name());
    [
        link(&summary.name),
        summary.tenant.to_string().into(),
        (if summary.contended { format!("{phase}, contended") } else { phase }).into(),
        Cell::bar(ended as f64 / total as f64, &format!("{ended} of {total}")),
        summary.counts[TaskState::Running as usize].to_string().into(),
        end.into(),
    ]
}

fn waiting(run: &Run) -> impl Iterator<Item = [Cell; 4]> {
    run.holdups().into_iter().map(|holdup| {
        [
            link(run.name()),
            holdup.tasks.to_string().into(),
            holdup.example.into(),
            holdup.reason.into(),
        ]
    })
}

fn tenant(name: &str, used: &Resources, total: &Resources, settings: &Settings) -> [Cell; 3] {
    let share = |(resource, amount): (Resource, i128)| {
        let whole = Some(total.get(&resource)).filter(|&whole| whole > 0)?;
        Some((amount as f64 / whole as f64, resource))
    };
    let share = match used.iter().filter_map(share).max_by(|a, b| a.0.total_cmp(&b.0)) {
        Some((share, resource)) if share > 0.0 => {
            Cell::bar(share, &format!("{:.0}% of {resource}", 100.0 * share))
        }
        _ => Cell::bar(0.0, "none"),
    };
    [name.to_owned().into(), settings.weight(name).to_string().into(), share]
}

fn node(NodeUsage { node, used, tasks_in_flight, .. }: &NodeUsage) -> [Cell; 6] {
    let capacity = node.capacity();
    let bar = |resource: Resource| {
        let (used, whole) = (used.get(&resource), capacity.get(&resource));
        let part = match resource.is_bytes() {
            true => DisplayBytes(resource.units(used) as u64).to_string(),
            false => resource.units(used).to_string(),
        };
        Cell::bar(used as f64 / whole as f64, &format!("{part} of {}", resource.show(whole)))
    };
    let named = node.named.iter().map(|(name, _)| Resource::Named(name.clone()));
    let further = named.chain(node.pods.map(|_| Resource::Pods));
    let name = if node.cordoned { format!("{} (cordoned)", node.name) } else { node.name.clone() };
    [
        name.into(),
        node.instance_type().unwrap_or_default().to_owned().into(),
        tasks_in_flight.to_string().into(),
        bar(Resource::Memory),
        bar(Resource::Cores),
        further.map(bar).collect(),
    ]
}
