//! The rounds: look at Slurm, tell the service, and do what it has released.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use tonic::Code;
use tonic::service::Interceptor;
use tracing::{info, warn};

use super::decide::{self, Step};
use super::folder::Folder;
use super::load::ForeignLoad;
use super::queue::{Ending, Job, JobId, JobState, RunId, Tag};
use super::service::{Client, Service};
use super::workload::Workload;
use super::{RunError, Settings, commands};
use crate::formats::Imported;
use crate::formats::output::text::some_of;
use crate::formats::slurm::inventory::Share;
use crate::formats::slurm::job;
use crate::model::TaskId;
use crate::proto::{self, Phase, Placement, TaskEvent, TaskState, WorkflowStatus};

/// Submits the workflow, or finds it again, and returns when it has ended.
pub async fn run<I: Interceptor>(
    client: Client<I>,
    input: Imported,
    settings: &Settings,
) -> Result<(), RunError> {
    let mut runner = Runner::start(client, input, settings).await?;
    loop {
        match runner.round().await {
            Ok(true) => return Ok(()),
            Ok(false) => {}
            Err(error) if error.is_passing() => runner.complain(format!("{error}; trying again")),
            Err(error) => return Err(error),
        }
        tokio::time::sleep(settings.poll).await;
    }
}

struct Runner<'s, I> {
    settings: &'s Settings,
    service: Service<I>,
    workload: Workload,
    run: RunId,
    folder: Folder,
    load: ForeignLoad,
    /// The attempts that ran out of memory or lost their node.
    mishaps: HashMap<TaskId, BTreeSet<u32>>,
    /// Ready tasks that were asked for, and have not been released since.
    asked: BTreeSet<TaskId>,
    last_complaint: String,
}

/// Slurm at the start of a round.
struct Sight {
    /// Those that take jobs.
    open: BTreeMap<String, proto::Node>,
    /// The newest job of each task of this run.
    jobs: HashMap<TaskId, Job>,
}

/// The service's view of the workflow, and what follows from it.
struct Agenda {
    status: WorkflowStatus,
    /// In the plan's order.
    tasks: Vec<(TaskId, Placement, Option<Step>)>,
}

impl<'s, I: Interceptor> Runner<'s, I> {
    async fn start(
        client: Client<I>,
        input: Imported,
        settings: &'s Settings,
    ) -> Result<Self, RunError> {
        let mut warnings = Vec::from_iter(job::check_commands(&input)?);
        let inventory = commands::inventory().await?;
        inventory.check_speeds(&settings.speeds, &mut warnings);
        warnings.iter().for_each(|warning| warn!("{warning}"));
        let workload = Workload::new(input, &inventory, settings)?;

        let (mut service, mut load) =
            (Service { client, name: settings.name.clone() }, ForeignLoad::default());
        look(&mut service, &mut load, settings).await?;
        let status =
            service.submit(workload.input.clone().into_message(), settings.options).await?;
        if status.finished_at.is_some() {
            warn!(
                "workflow {:?} has run before; to run it again, delete it or use --name",
                status.name
            );
        }
        let run = RunId::from(&status);
        let folder = Folder::open(&settings.log_dir, &run)?;
        info!("running workflow {:?}; logs: {}", status.name, folder.path().display());
        let (mishaps, asked, last_complaint) = Default::default();
        Ok(Self { settings, service, workload, run, folder, load, mishaps, asked, last_complaint })
    }

    /// Returns whether the workflow has succeeded.
    async fn round(&mut self) -> Result<bool, RunError> {
        let (nodes, mut jobs) = look(&mut self.service, &mut self.load, self.settings).await?;
        jobs.retain(|job| job.tag.run == self.run);
        jobs.sort_by_key(|job| (job.is_live(), job.tag.attempt, job.id));
        let open = nodes.into_iter().filter(|node| !node.cordoned);
        let sight = Sight {
            open: open.map(|node| (node.name.clone(), node)).collect(),
            jobs: jobs.into_iter().map(|job| (job.tag.task, job)).collect(),
        };
        let mut agenda = self.agenda(&sight).await?;
        let events = self.events(&agenda, &sight);
        if !events.is_empty() {
            self.service.report(events).await?;
            agenda = self.agenda(&sight).await?;
        }
        self.act(&agenda, &sight).await?;
        self.conclude(&agenda)
    }

    async fn agenda(&mut self, sight: &Sight) -> Result<Agenda, RunError> {
        let (status, placements) = match self.service.plan().await {
            Ok(plan) if RunId::from(&plan.0) == self.run => plan,
            Err(status) if status.code() != Code::NotFound => return Err(status.into()),
            _ => {
                for job in sight.jobs.values().filter(|job| job.is_live()) {
                    commands::cancel(job.id).await?;
                }
                return Err(RunError::Deleted(self.service.name.clone()));
            }
        };
        let decide = |placement: Placement| {
            let task = self.workload.find(&placement.task)?;
            let is_open = sight.open.contains_key(&placement.node);
            let step = decide::step(&placement, sight.jobs.get(&task), is_open);
            Ok::<_, RunError>((task, placement, step))
        };
        Ok(Agenda { status, tasks: placements.into_iter().map(decide).collect::<Result<_, _>>()? })
    }

    /// What the service has yet to hear.
    fn events(&mut self, agenda: &Agenda, sight: &Sight) -> Vec<TaskEvent> {
        let is_stuck = agenda.status.phase() == Phase::Waiting;
        let mut events = Vec::new();
        for (task, placement, step) in &agenda.tasks {
            let state = match *step {
                Some(Step::Adopt) => TaskState::Running,
                Some(Step::End(ending)) => self.judge(*task, placement, ending),
                Some(Step::Recall) => self.judge(*task, placement, self.folder.ending(*task)),
                Some(Step::Move) => {
                    info!(
                        "task {:?} must leave {}, which takes no jobs",
                        placement.task, placement.node
                    );
                    TaskState::Failed
                }
                None if is_stuck && self.has_outgrown_all(*task, placement) => TaskState::Abandoned,
                _ => continue,
            };
            let node = sight.jobs.get(task).map_or(&placement.node, |job| &job.node);
            events.push(event(placement, state, node));
        }
        events
    }

    fn judge(&mut self, task: TaskId, placement: &Placement, ending: Ending) -> TaskState {
        let id = &placement.task;
        let (retry, what) = match ending {
            Ending::Succeeded => {
                info!("task {id:?} has succeeded");
                return TaskState::Succeeded;
            }
            Ending::Failed => {
                warn!("task {id:?} has failed");
                return TaskState::Abandoned;
            }
            Ending::OutOfMemory => (TaskState::OutOfMemory, "ran out of memory"),
            Ending::Lost => (TaskState::Failed, "lost its node"),
        };
        let mishaps = self.mishaps.entry(task).or_default();
        mishaps.insert(placement.attempt());
        let may_retry = mishaps.len() <= self.settings.retries;
        warn!(
            "task {id:?} {what}, and {}",
            if may_retry { "runs again" } else { "has no retry left" }
        );
        if may_retry { retry } else { TaskState::Abandoned }
    }

    /// Otherwise one task whose memory was raised would hold up all the others for good.
    fn has_outgrown_all(&self, task: TaskId, placement: &Placement) -> bool {
        let memory = placement.memory_bytes().unsigned_abs();
        placement.state() == TaskState::Pending
            && placement.attempt() > 1
            && self.workload.check_fit(task, memory).inspect_err(|error| warn!("{error}")).is_err()
    }

    async fn act(&mut self, agenda: &Agenda, sight: &Sight) -> Result<(), RunError> {
        let live = sight.jobs.values().filter(|job| job.is_live()).count();
        let tasks = agenda.tasks.iter();
        let steps = tasks.clone().filter_map(|(task, at, step)| Some(((*task, at), (*step)?)));
        let idle = tasks.filter_map(|(task, at, step)| {
            let job = sight.jobs.get(task).filter(|job| job.state == JobState::Held)?;
            (step.is_none() && at.state() == TaskState::Pending).then_some(((*task, at), job.id))
        });
        let mut slots = self.settings.max_jobs.saturating_sub(live);
        for ((task, placement), step) in
            decide::ration(steps.collect(), live, self.settings.max_jobs, idle)
        {
            match step {
                Step::Submit => self.launch(task, placement, None, sight).await?,
                Step::Repin(job) => self.launch(task, placement, Some(job), sight).await?,
                Step::Hold(job) => commands::hold(job).await?,
                Step::Cancel(job) => commands::cancel(job).await?,
                Step::Adopt | Step::End(_) | Step::Recall | Step::Move => {}
            }
            slots -= usize::from(step == Step::Submit);
        }
        self.wake(agenda, slots).await
    }

    /// Submits a job, or repins one that is `held`.
    async fn launch(
        &mut self,
        task: TaskId,
        placement: &Placement,
        held: Option<JobId>,
        sight: &Sight,
    ) -> Result<(), RunError> {
        let Placement { task: id, node, .. } = placement;
        let request = self.workload.request(task, placement, &sight.open[node])?;
        let tag = Tag { run: self.run.clone(), task, attempt: placement.attempt() };
        if let Some(job) = held {
            if let Err(error) = commands::repin(job, &request, &tag).await {
                warn!("{error}; task {id:?} gets a new job instead");
                return commands::cancel(job).await;
            }
            commands::release(job).await?;
            info!("task {id:?}: repinned job {job} to {node}");
        } else {
            self.folder.forget(task)?;
            let script =
                job::script(&self.workload.input, &[task], Some(&self.folder.status_file(task)));
            let options =
                [&[self.folder.output_option()][..], &self.settings.sbatch_options].concat();
            let job = commands::submit(&request, &tag, &options, &script).await?;
            info!("task {id:?}: submitted job {job} to {node}");
        }
        Ok(self.service.report(vec![event(placement, TaskState::Running, node)]).await?)
    }

    /// Asks for up to `slots` ready tasks, in case their releases have lapsed.
    async fn wake(&mut self, agenda: &Agenda, slots: usize) -> Result<(), RunError> {
        let dag = self.workload.input.workflow.dag();
        let mut states = dag.per_task(TaskState::Pending);
        agenda.tasks.iter().for_each(|(task, placement, _)| states[*task] = placement.state());
        self.asked.retain(|&task| states[task] == TaskState::Pending);
        let is_done = |task| matches!(states[task], TaskState::Succeeded | TaskState::Skipped);
        let is_due = |&task: &TaskId| {
            states[task] == TaskState::Pending
                && !self.asked.contains(&task)
                && dag.parents(task).iter().all(|parent| is_done(parent.task))
        };
        let due: Vec<_> =
            agenda.tasks.iter().map(|(task, ..)| *task).filter(is_due).take(slots).collect();
        for task in due {
            self.service.ask_for(&self.workload.input.workflow.task(task).id).await?;
            self.asked.insert(task);
        }
        Ok(())
    }

    fn conclude(&mut self, Agenda { status, tasks }: &Agenda) -> Result<bool, RunError> {
        match status.phase() {
            Phase::Failed => {
                let failed = tasks.iter().filter(|(_, at, _)| at.state() == TaskState::Abandoned);
                let failed: Vec<_> = failed.map(|(_, at, _)| at.task.as_str()).collect();
                return Err(RunError::Failed {
                    tasks: some_of(failed.into_iter(), 10, ", "),
                    cancelled: status.tasks.unwrap_or_default().cancelled,
                    logs: self.folder.path(),
                });
            }
            Phase::Succeeded => info!("workflow {:?} has succeeded", status.name),
            Phase::Waiting => self.complain(format!("waiting for nodes: {}", status.reason)),
            _ => self.last_complaint.clear(),
        }
        Ok(status.phase() == Phase::Succeeded)
    }

    /// Warns once of trouble that lasts.
    fn complain(&mut self, complaint: String) {
        if complaint != self.last_complaint {
            warn!("{complaint}");
            self.last_complaint = complaint;
        }
    }
}

/// Reads Slurm's nodes and jobs, and brings the service's inventory up to date.
async fn look<I: Interceptor>(
    service: &mut Service<I>,
    load: &mut ForeignLoad,
    settings: &Settings,
) -> Result<(Vec<proto::Node>, Vec<Job>), RunError> {
    let before = commands::jobs().await?;
    let mut inventory = commands::inventory().await?;
    let jobs = commands::jobs().await?;
    if settings.ignore_load {
        inventory.hosts.values_mut().for_each(|host| host.allocated = Share::default());
    } else {
        let runs = service.runs().await?;
        let [before, after] = [&before, &jobs]
            .map(|jobs| jobs.iter().filter(|job| runs.contains(&job.tag.run)).collect::<Vec<_>>());
        load.isolate(&mut inventory, &before, &after);
    }
    let nodes = inventory.nodes(&settings.speeds);
    service.offer(&nodes, settings.bandwidth).await?;
    Ok((nodes, jobs))
}

fn event(placement: &Placement, state: TaskState, node: &str) -> TaskEvent {
    let (task, attempt) = (placement.task.clone(), placement.attempt());
    TaskEvent { task, state: state.into(), node: node.to_owned(), attempt, ..TaskEvent::default() }
}
