use std::io::{self, Write};

use super::Planned;
use super::text::duration;
use crate::formats::resources;
use crate::model::Storage;

/// Tasks grouped by node, the critical path in red and waits dashed. The weights are attributes.
pub fn write(planned: &Planned, out: &mut impl Write) -> io::Result<()> {
    let Planned { input, cluster, plan, .. } = planned;
    let workflow = &input.workflow;
    let id = |task| quoted(&workflow.task(task).id);
    let storage = if workflow.storage() == Storage::Disk { "disk" } else { "memory" };
    writeln!(
        out,
        "digraph {} {{\n  storage={storage}\n  node [shape=box]",
        quoted(workflow.name())
    )?;

    let (mut members, mut is_critical) =
        (cluster.per_node(Vec::new()), workflow.dag().per_task(false));
    plan.mapping.order.iter().for_each(|&task| members[plan.mapping.node[task]].push(task));
    plan.critical_path.iter().for_each(|&task| is_critical[task] = true);
    for (node, tasks) in members.iter_enumerated().filter(|(_, tasks)| !tasks.is_empty()) {
        let name = quoted(&cluster.node(node).name);
        writeln!(out, "  subgraph cluster_{} {{\n    label={name}", node.index())?;
        for &task in tasks {
            let spec = workflow.task(task);
            let (start, finish) =
                (duration(plan.timing.start[task]), duration(plan.timing.finish[task]));
            let further = match spec.named.is_empty() {
                true => String::new(),
                false => format!(", resources={}", quoted(&resources::write_list(&spec.named))),
            };
            writeln!(
                out,
                "    {} [label={}, work={}, memory={}, cores={}{further}{}]",
                id(task),
                quoted(&format!("{}\n{start} to {finish}", spec.id)),
                spec.work,
                spec.memory,
                spec.cores,
                if is_critical[task] { ", color=red" } else { "" }
            )?;
        }
        writeln!(out, "  }}")?;
    }
    for edge in workflow.dag().edges() {
        writeln!(out, "  {} -> {} [bytes={}]", id(edge.from), id(edge.to), edge.bytes)?;
    }
    for (task, waits) in plan.mapping.waits.iter_enumerated() {
        for &other in waits {
            writeln!(out, "  {} -> {} [style=dashed]", id(other), id(task))?;
        }
    }
    writeln!(out, "}}")
}

fn quoted(text: &str) -> String {
    format!("\"{}\"", text.replace('\\', "\\\\").replace('"', "\\\""))
}
