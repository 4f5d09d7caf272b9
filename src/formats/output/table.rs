use std::io::{self, Write};

use super::Planned;
use super::text::{columns, duration, plain, some_of};
use crate::model::{Diagnosis, DisplayBytes, Node, NodeLoad, Resource, TaskId};

/// The summary comes last, where a long listing leaves it in view.
pub fn write(planned: &Planned, out: &mut impl Write) -> io::Result<()> {
    let Planned { input, cluster, plan, .. } = planned;
    let id = |&task: &TaskId| input.workflow.task(task).id.as_str();
    let mut tasks = plan.mapping.order.clone();
    tasks.sort_by(|&a, &b| plan.timing.start[a].total_cmp(&plan.timing.start[b]));
    let needs = |task: TaskId| {
        let further = input.workflow.task(task).named.iter();
        let further = further.map(|(name, amount)| Resource::Named(name.clone()).show(amount));
        let memory = DisplayBytes(input.workflow.need(task)).to_string();
        [memory].into_iter().chain(further).collect::<Vec<_>>().join(", ")
    };
    let task_row = |task: TaskId| {
        [
            id(&task).to_owned(),
            cluster.node(plan.mapping.node[task]).name.clone(),
            duration(plan.timing.start[task]),
            duration(plan.timing.finish[task]),
            needs(task),
            some_of(plan.mapping.waits[task].iter().map(id), 3, ", "),
        ]
    };
    let needs = if planned.has_further_resources() { "NEEDS" } else { "MEMORY" };
    let header = ["TASK", "NODE", "START", "FINISH", needs, "WAITS FOR"];
    columns(header, tasks.into_iter().map(task_row), out)?;

    let node_row = |(node, load): (&Node, &NodeLoad)| {
        [
            node.name.clone(),
            node.speed.to_string(),
            load.tasks.to_string(),
            format!("{} of {}", DisplayBytes(load.peak_memory), DisplayBytes(node.memory)),
            duration(load.busy_seconds),
        ]
    };
    let used = cluster.nodes().iter().zip(&plan.loads).filter(|(_, load)| load.tasks > 0);
    writeln!(out)?;
    columns(["NODE", "SPEED", "TASKS", "PEAK MEMORY", "BUSY"], used.map(node_row), out)?;

    let path = some_of(plan.critical_path.iter().map(id), 8, " -> ");
    writeln!(out, "\nCritical path: {}", plain(&path))?;
    let verdict = Diagnosis::of(&input.workflow, cluster, plan).verdict(cluster);
    writeln!(out, "Limit: {verdict}")?;
    writeln!(
        out,
        "Makespan: {} (lower bound {})",
        duration(plan.timing.makespan),
        duration(plan.lower_bound)
    )
}
