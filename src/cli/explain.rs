use std::io::{self, Write};
use std::path::PathBuf;
use std::time::Instant;

use super::inputs::ProblemArgs;
use super::plan::PlanningArgs;
use super::{Failure, check, print};
use crate::formats::output::text::{columns, duration};
use crate::model::{Cluster, Model, Plan, Resource, TaskId, Workflow};
use crate::planner::{Alternative, Explanation};

#[derive(clap::Args)]
pub struct Args {
    /// The id of the task
    #[arg(long, value_name = "ID")]
    task: String,
    /// Show only this other node
    #[arg(long, value_name = "NAME")]
    node: Option<String>,
    /// Explain this plan instead of making one
    #[arg(long, value_name = "FILE")]
    plan: Option<PathBuf>,
    #[command(flatten)]
    planning: PlanningArgs,
    #[command(flatten)]
    problem: ProblemArgs,
}

impl Args {
    pub fn run(self) -> Result<(), Failure> {
        let (input, cluster) = self.problem.read()?;
        let (workflow, cluster) = (&input.workflow, &cluster);
        let task = workflow.tasks().position(|task| task.id == self.task);
        let task =
            task.ok_or_else(|| Failure::Usage(format!("there is no task {:?}", self.task)))?;
        if let Some(node) = self.node.as_deref().filter(|node| !cluster.ids().contains_key(node)) {
            return Err(Failure::Usage(format!("there is no node {node:?}")));
        }
        let plan = &match &self.plan {
            Some(path) => check::verified(path, workflow, cluster)?,
            None => self.planning.plan(workflow, cluster, Instant::now())?,
        };
        let explanation = Explanation::of(workflow, cluster, plan, task);
        print(|out| {
            Story { workflow, cluster, plan, task, explanation }.tell(self.node.as_deref(), out)
        })
    }
}

struct Story<'a> {
    workflow: &'a Workflow,
    cluster: &'a Cluster,
    plan: &'a Plan,
    task: TaskId,
    explanation: Explanation,
}

impl Story<'_> {
    fn tell(&self, only: Option<&str>, out: &mut impl Write) -> io::Result<()> {
        let Self { workflow, cluster, plan, task, ref explanation } = *self;
        let demand = workflow.demand(task);
        let notable =
            demand.iter().filter(|(kind, _)| matches!(kind, Resource::Memory | Resource::Named(_)));
        let needs: Vec<_> = notable.map(|(resource, amount)| resource.show(amount)).collect();
        writeln!(
            out,
            "Task {:?} needs {} and runs on node {:?} from {} to {}.",
            workflow.task(task).id,
            needs.join(", "),
            cluster.node(plan.mapping.node[task]).name,
            duration(plan.timing.start[task]),
            duration(plan.timing.finish[task]),
        )?;
        if let Some((other, is_parent)) = explanation.held_up_by {
            let what = if is_parent { "the output of" } else { "its turn, after" };
            writeln!(out, "It waits longest for {what} task {:?}.", workflow.task(other).id)?;
        }
        let not = if explanation.is_critical { "" } else { " not" };
        writeln!(out, "It is{not} on the critical path.\n")?;
        let nodes = cluster.nodes().iter().zip(&explanation.alternatives);
        let shown = nodes.filter(|(node, _)| only.is_none_or(|name| name == node.name));
        let rows =
            shown.map(|(node, case)| [node.name.clone(), node.speed.to_string(), self.judge(case)]);
        columns(["NODE", "SPEED", "WITH THE REST OF THE PLAN UNCHANGED"], rows, out)
    }

    fn judge(&self, alternative: &Alternative) -> String {
        match *alternative {
            Alternative::Chosen => "chosen".to_owned(),
            Alternative::Cordoned => "cordoned".to_owned(),
            Alternative::Unselected => "does not match its selector or affinity".to_owned(),
            Alternative::Tainted { ref key } => format!("has the untolerated taint {key:?}"),
            Alternative::TooSmall { ref resource, need, capacity } => {
                format!(
                    "too small: has {}, and it needs {}",
                    resource.show(capacity),
                    resource.show(need)
                )
            }
            Alternative::Possible { ref short_of, start, finish, delayed_child } => {
                let until = |resource| format!("short of {resource} until {}; ", duration(start));
                let busy = short_of.as_ref().map(until).unwrap_or_default();
                format!("{busy}{}", self.compare(finish, delayed_child))
            }
        }
    }

    fn compare(&self, finish: f64, delayed_child: Option<TaskId>) -> String {
        let gain = self.plan.timing.finish[self.task] - finish;
        let catch = match delayed_child {
            _ if gain < 0.0 => return format!("would end {} later", duration(-gain)),
            Some(child) => {
                format!("its output would reach {:?} too late", self.workflow.task(child).id)
            }
            None if gain == 0.0 => return "would end at the same time".to_owned(),
            None if self.plan.model == Model::Block => {
                "it would start and end with that node's block".to_owned()
            }
            None if !self.explanation.is_critical => "the workflow would not".to_owned(),
            None => {
                "the planner found no shorter plan with it there; try --effort thorough".to_owned()
            }
        };
        format!("would end {} sooner, but {catch}", duration(gain))
    }
}
