use std::io::{self, Write};

use super::Planned;
use crate::model::Term;

/// One YAML document for each task. Its `affinity` goes into a pod's `spec` as it is.
pub fn write(planned: &Planned, out: &mut impl Write) -> io::Result<()> {
    let Planned { input, cluster, plan, .. } = planned;
    let id = |&task| quoted(&input.workflow.task(task).id);
    for task in &plan.mapping.order {
        let waits = plan.mapping.waits[*task].iter().map(id).collect::<Vec<_>>().join(", ");
        let (node, task) = (quoted(&cluster.node(plan.mapping.node[*task]).name), id(task));
        let field = Term::NAME_FIELD;
        writeln!(
            out,
            "---
task: {task}
waitsFor: [{waits}]
affinity:
  nodeAffinity:
    requiredDuringSchedulingIgnoredDuringExecution:
      nodeSelectorTerms:
        - matchFields:
            - key: {field}
              operator: In
              values: [{node}]"
        )?;
    }
    Ok(())
}

/// A string that means the same in YAML 1.1 and 1.2, whatever it holds.
fn quoted(text: &str) -> String {
    let escape = |c: char| match c {
        '"' | '\\' => format!("\\{c}"),
        _ if c.is_control()
            || matches!(c, '\u{2028}' | '\u{2029}' | '\u{FEFF}' | '\u{FFFE}' | '\u{FFFF}') =>
        {
            format!("\\u{:04X}", u32::from(c))
        }
        _ => c.into(),
    };
    format!("\"{}\"", text.chars().map(escape).collect::<String>())
}
