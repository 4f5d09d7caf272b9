use std::io::{self, Write};

use super::Planned;
use crate::formats::resources;

pub fn write(planned: &Planned, out: &mut impl Write) -> io::Result<()> {
    let Planned { input, cluster, plan, .. } = planned;
    let mut writer = csv::Writer::from_writer(out);
    let header =
        ["task", "node", "start_seconds", "finish_seconds", "memory_bytes", "cores", "waits_for"];
    let has_resources = planned.has_further_resources();
    writer.write_record(header.into_iter().chain(has_resources.then_some("resources")))?;
    for &task in &plan.mapping.order {
        let spec = input.workflow.task(task);
        let waits: Vec<_> =
            plan.mapping.waits[task].iter().map(|&on| &input.workflow.task(on).id).collect();
        let cells = [
            inert(&spec.id),
            inert(&cluster.node(plan.mapping.node[task]).name),
            plan.timing.start[task].to_string(),
            plan.timing.finish[task].to_string(),
            input.workflow.need(task).to_string(),
            spec.cores.to_string(),
            // Any separator could be part of an id.
            serde_json::to_string(&waits)?,
        ];
        let resources = has_resources.then(|| inert(&resources::write_list(&spec.named)));
        writer.write_record(cells.into_iter().chain(resources))?;
    }
    writer.flush()
}

/// Keeps a spreadsheet from running a name as a formula.
fn inert(name: &str) -> String {
    let guard = if name.starts_with(['=', '+', '-', '@', '\t', '\r']) { "'" } else { "" };
    format!("{guard}{name}")
}
