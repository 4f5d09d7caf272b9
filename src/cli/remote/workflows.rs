use std::io::{self, Write};
use std::time::Duration;

use tonic::Code;

use super::{Call, Client, show};
use crate::cli::inputs::WorkflowArgs;
use crate::cli::plan::PlanningArgs;
use crate::cli::{Failure, Stdout, warn};
use crate::formats::output::text::plain;
use crate::proto::{self, Phase, WatchPlanRequest, WatchPlanResponse};

#[derive(clap::Args)]
pub struct Submit {
    /// The workflow's key [default: the name in the file]
    #[arg(long)]
    name: Option<String>,
    /// The Kubernetes namespace of its pods, which becomes part of the key
    #[arg(long, short)]
    namespace: Option<String>,
    /// How its tasks will be started
    #[arg(long, value_enum, default_value_t = Pace::Plan)]
    pace: Pace,
    /// Whose share of the cluster it uses, and whose tasks it learns from
    #[arg(long)]
    tenant: Option<String>,
    /// Within the tenant, the higher goes first
    #[arg(long, default_value_t = 0, allow_negative_numbers = true)]
    priority: i32,
    /// Give tasks less memory than they ask for, where the peaks of their kind allow it
    #[arg(long)]
    size_memory: bool,
    #[command(flatten)]
    planning: PlanningArgs,
    #[command(flatten)]
    workflow: WorkflowArgs,
    #[command(flatten)]
    call: Call,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Pace {
    /// By the edges and waits of the plan, until the front end first asks for a task
    Plan = proto::Pace::Plan as isize,
    /// Whenever the service releases them
    Released = proto::Pace::Released as isize,
    /// Whenever the service releases them, which it does only on request
    Requested = proto::Pace::Requested as isize,
}

impl Submit {
    pub async fn run(self) -> Result<(), Failure> {
        let input = self.workflow.read()?;
        warn(&input.warnings);
        let mut workflow = input.into_message();
        workflow.name = self.name.unwrap_or(workflow.name);
        if workflow.name.is_empty() {
            return Err(Failure::Usage(
                "the workflow has no name; give it one with --name".to_owned(),
            ));
        }
        if let Some(namespace) = self.namespace {
            workflow.name = format!("{namespace}/{}", workflow.name);
        }
        let mut options = self.planning.message();
        if self.size_memory {
            if matches!(self.pace, Pace::Plan) {
                tracing::warn!("only tasks that are released are sized; give --pace released");
            }
            options.set_memory_sizing(proto::MemorySizing::Learned);
        }
        let request = proto::SubmitWorkflowRequest {
            workflow: Some(workflow),
            options: Some(options),
            pace: self.pace as i32,
            tenant: self.tenant.unwrap_or_default(),
            priority: self.priority,
            ..Default::default()
        };
        let answer = self.call.connect().await?.submit_workflow(request).await?;
        self.call
            .show(answer.get_ref(), |answer, out| show::plan(&answer.plan, &answer.status, out))
    }
}

#[derive(clap::Args)]
pub struct Status {
    /// Show this workflow's tasks and revisions
    workflow: Option<String>,
    /// Say whether this task may start, or why not
    task: Option<String>,
    #[command(flatten)]
    call: Call,
}

impl Status {
    pub async fn run(self) -> Result<(), Failure> {
        let mut client = self.call.connect().await?;
        match (self.workflow, self.task) {
            (Some(name), Some(task)) => {
                let answer = client
                    .get_placement(proto::GetPlacementRequest { name, task, peek: true })
                    .await?;
                self.call.show(answer.get_ref(), |answer, out| {
                    show::placements(answer.placement.as_slice(), out)?;
                    match answer.may_start {
                        true => writeln!(out, "\nIt may start."),
                        false => writeln!(out, "\nIt may not start: {}.", plain(&answer.reason)),
                    }
                })
            }
            (Some(name), None) => {
                let answer =
                    client.get_plan(proto::GetPlanRequest { name, node_affinities: false }).await?;
                self.call.show(answer.get_ref(), |answer, out| {
                    show::plan(&answer.plan, &answer.status, out)?;
                    writeln!(out)?;
                    show::revisions(&answer.revisions, out)
                })
            }
            (None, _) => self
                .call
                .show(&all_pages(client).await?, |all, out| show::workflows(&all.workflows, out)),
        }
    }
}

async fn all_pages(mut client: Client) -> Result<proto::ListWorkflowsResponse, Failure> {
    let mut all = proto::ListWorkflowsResponse::default();
    loop {
        let request =
            proto::ListWorkflowsRequest { page_size: 1000, page_token: all.next_page_token };
        let page = client.list_workflows(request).await?.into_inner();
        all.workflows.extend(page.workflows);
        all.next_page_token = page.next_page_token;
        if all.next_page_token.is_empty() {
            return Ok(all);
        }
    }
}

#[derive(clap::Args)]
pub struct Watch {
    /// The workflow's key
    workflow: String,
    #[command(flatten)]
    call: Call,
}

impl Watch {
    /// Outlasts restarts of the service.
    pub async fn run(self) -> Result<(), Failure> {
        let mut client = self.call.connect().await?;
        let mut request = WatchPlanRequest { name: self.workflow.clone(), ..Default::default() };
        loop {
            match self.follow(&mut client, &mut request).await {
                Err(Failure::Refused(status))
                    if request.serial > 0
                        && matches!(
                            status.code(),
                            Code::Unavailable | Code::Unknown | Code::Cancelled
                        ) =>
                {
                    tracing::warn!("{}; trying again", status.message());
                    tokio::time::sleep(Duration::from_secs(2)).await;
                }
                outcome => return outcome,
            }
        }
    }

    async fn follow(
        &self,
        client: &mut Client,
        request: &mut WatchPlanRequest,
    ) -> Result<(), Failure> {
        let mut stream = client.watch_plan(request.clone()).await?.into_inner();
        while let Some(news) = stream.message().await? {
            self.call.show(&news, show_news)?;
            let status = news.status.unwrap_or_default();
            (request.revision, request.serial) = (status.revision, status.serial);
            if status.phase() == Phase::Failed {
                return Err(Failure::Negative(format!("workflow {:?} has failed", status.name)));
            }
        }
        Ok(())
    }
}

fn show_news(news: &WatchPlanResponse, out: &mut Stdout) -> io::Result<()> {
    if news.snapshot {
        show::placements(&news.placements, out)?;
        writeln!(out)?;
        return show::workflows(&news.status, out);
    }
    show::revisions(&news.revisions, out)?;
    for placement in &news.placements {
        writeln!(
            out,
            "{}: {} on {}",
            plain(&placement.task),
            show::state(placement),
            plain(&placement.node)
        )?;
    }
    match &news.status {
        Some(status) if status.finished_at.is_some() => {
            writeln!(out, "{}: {}", plain(&status.name), show::phase(status))
        }
        _ => Ok(()),
    }
}

#[derive(clap::Args)]
pub struct Delete {
    /// The workflow's key
    workflow: String,
    #[command(flatten)]
    call: Call,
}

impl Delete {
    pub async fn run(self) -> Result<(), Failure> {
        let request = proto::DeleteWorkflowRequest { name: self.workflow };
        let answer = self.call.connect().await?.delete_workflow(request).await?;
        self.call.show(answer.get_ref(), |answer, out| {
            writeln!(
                out,
                "{}",
                if answer.existed { "deleted" } else { "there was no such workflow" }
            )
        })
    }
}
