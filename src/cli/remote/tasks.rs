use std::io::Write;
use std::path::PathBuf;

use tonic::Code;

use super::{Call, show};
use crate::cli::{Failure, inputs};
use crate::formats::{read_fragment, units};
use crate::proto::{self, TaskEvent, TaskState};

#[derive(clap::Args)]
pub struct Report {
    /// The workflow's key
    workflow: String,
    /// What happened
    state: State,
    /// The ids of the tasks
    #[arg(required = true)]
    tasks: Vec<String>,
    /// The attempt that this is about; without it, a further failure counts only after `running`
    #[arg(long)]
    attempt: Option<u32>,
    /// The most memory that each task used
    #[arg(long, value_name = "SIZE", value_parser = units::bytes)]
    peak_memory: Option<u64>,
    /// How long each task ran [default: the time since it was reported running]
    #[arg(long, value_name = "TIME", value_parser = units::seconds)]
    runtime: Option<f64>,
    #[command(flatten)]
    call: Call,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum State {
    Running = TaskState::Running as isize,
    Succeeded = TaskState::Succeeded as isize,
    /// To be placed again
    Failed = TaskState::Failed as isize,
    /// To be placed again, with more memory
    OutOfMemory = TaskState::OutOfMemory as isize,
    /// It will never run, but its children may
    Skipped = TaskState::Skipped as isize,
    /// It has failed for good, which cancels its descendants
    Abandoned = TaskState::Abandoned as isize,
}

impl Report {
    pub async fn run(self) -> Result<(), Failure> {
        let event = |task| TaskEvent {
            task,
            state: self.state as i32,
            attempt: self.attempt.unwrap_or(0),
            peak_memory_bytes: self.peak_memory.map(|bytes| bytes as i64),
            runtime_seconds: self.runtime,
            ..TaskEvent::default()
        };
        let events = self.tasks.into_iter().map(event).collect();
        let request = proto::ReportTasksRequest { name: self.workflow, events };
        let answer = self.call.connect().await?.report_tasks(request).await?;
        self.call.show(answer.get_ref(), |answer, out| {
            writeln!(out, "{} applied, {} known already", answer.applied, answer.ignored)
        })
    }
}

#[derive(clap::Args)]
pub struct Add {
    /// The workflow's key
    workflow: String,
    /// `tasks` and `edges` in dagstow's JSON or YAML; edges may name earlier tasks
    file: PathBuf,
    #[command(flatten)]
    call: Call,
}

impl Add {
    pub async fn run(self) -> Result<(), Failure> {
        let proto::Workflow { tasks, edges, .. } = read_fragment(&inputs::load(&self.file)?)?;
        let request =
            proto::AddTasksRequest { name: self.workflow, tasks, edges, omit_plan: false };
        let answer = match self.call.connect().await?.add_tasks(request).await {
            // An edge into a task that has started is bad input, not the lack of a plan.
            Err(status) if status.code() == Code::FailedPrecondition => {
                return Err(Failure::Usage(status.message().to_owned()));
            }
            answer => answer?,
        };
        self.call
            .show(answer.get_ref(), |answer, out| show::plan(&answer.plan, &answer.status, out))
    }
}
