//! The rounds: look at Slurm, tell the service, and mend the queue.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use tonic::Code;
use tonic::service::Interceptor;
use tracing::{debug, info, warn};

use super::cluster::Cluster;
use super::error::RunError;
use super::given::MemoryForm;
use super::pace::Pace;
use super::pins::{Pins, Rooms, Stalls};
use super::private::PrivateService;
use super::record::Record;
use super::report::Outbox;
use super::run::{Run, start};
use super::service::{Client, Service, submission};
use super::settings::{Pin, Settings};
use super::sizing::{Learnt, Sizing};
use super::submitter::{Order, Submitter};
use super::workload::Workload;
use super::{batch, ends, progress, released};
use crate::formats::Imported;
use crate::formats::slurm::job;
use crate::model::{PerTask, TaskId};
use crate::proto::{MemorySizing, Placement};

const RELEARN: Duration = Duration::from_secs(10);
/// Each is a call of its own.
const REPINS_PER_ROUND: usize = 50;

/// Submits the workflow, or finds it again, and returns when it has ended.
pub async fn run<I: Interceptor>(
    cluster: Cluster,
    client: Client<I>,
    mut private: Option<&mut PrivateService>,
    input: Imported,
    settings: &Settings,
) -> Result<(), RunError> {
    let mut runner = Runner::new(cluster, client, private.is_some(), input, settings).await?;
    let (mut pace, mut was_woken) = (Pace::new(settings.poll, Instant::now()), false);
    loop {
        let (stamp, before) = (runner.run.folder.last_change(), runner.progress.clone());
        if let Some(service) = &mut private {
            service.keep_alive().await?;
        }
        match runner.round().await {
            Ok(true) => return runner.run.conclude(&runner.workload, &settings.name),
            Ok(false) => runner.complaint.clear(),
            Err(error) if error.is_passing() => runner.complain(format!("{error}; trying again")),
            // Any call may be the first to find the workflow gone.
            Err(RunError::Service(status)) if status.code() == Code::NotFound => {
                return runner.read_plan().await.and(Err(status.into()));
            }
            Err(error) => return Err(error),
        }
        let has_changed = was_woken || runner.progress != before;
        was_woken = pace.wait(has_changed, || runner.run.folder.last_change() != stamp).await;
    }
}

struct Runner<'s, I> {
    settings: &'s Settings,
    cluster: Cluster,
    service: Service<I>,
    is_private: bool,
    workload: Workload,
    run: Run,
    /// `Auto` only where Slurm counts memory.
    pin: Pin,
    /// Every task, parents and the most urgent first.
    order: Vec<TaskId>,
    learnt: (Learnt, Instant),
    placements: PerTask<Placement>,
    rooms: Rooms,
    outbox: Outbox,
    stalls: Stalls,
    /// Ready tasks that were asked for, and have not been released since.
    asked: BTreeSet<TaskId>,
    /// The most live jobs: less than the user allows, after Slurm has refused more.
    window: usize,
    /// When the queue was read, until a round has used that.
    fresh_look: Option<Instant>,
    progress: String,
    complaint: String,
}

impl<'s, I: Interceptor> Runner<'s, I> {
    async fn new(
        mut cluster: Cluster,
        client: Client<I>,
        is_private: bool,
        input: Imported,
        settings: &'s Settings,
    ) -> Result<Self, RunError> {
        let (name, tenant, seen) = (settings.name.clone(), settings.tenant.clone(), Instant::now());
        let mut warnings = Vec::from_iter(job::check_commands(&input)?);
        if !settings.speeds.is_empty() {
            cluster.inventory.check_speeds(&settings.speeds, &mut warnings);
        }
        let whole = cluster.nodes(settings, true);
        let workload = Workload::new(input, &name, whole, &cluster.inventory, &cluster.given)?;
        let counts_memory = workload.node_sets().flatten().all(|node| {
            cluster.inventory.selection(&cluster.inventory.hosts[&node.name]).reserves_memory
        });
        if !counts_memory {
            warnings.push(
                "this Slurm reserves no memory, so other jobs can take what tasks need".into(),
            );
        }
        warnings.iter().for_each(|warning| warn!("{warning}"));

        let mut service = Service { client, name, tenant };
        let runs = service.runs().await?;
        cluster.discount(|job| runs.contain(&job.tag.run));
        service.offer(&cluster.nodes(settings, settings.ignore_load), settings.bandwidth).await?;
        let run = start(&mut service, is_private, &cluster, &workload, settings).await?;
        let learnt = (service.learnt().await?, Instant::now());
        let mut runner = Self {
            pin: if settings.pin == Pin::Auto && !counts_memory {
                Pin::Always
            } else {
                settings.pin
            },
            order: Vec::new(),
            placements: PerTask::new(),
            rooms: Rooms::new(),
            outbox: Outbox::default(),
            stalls: Stalls::default(),
            asked: BTreeSet::new(),
            window: settings.max_jobs,
            fresh_look: Some(seen),
            progress: String::new(),
            complaint: String::new(),
            settings,
            cluster,
            service,
            is_private,
            workload,
            run,
            learnt,
        };
        let sizing = sizing(&runner.workload, &runner.learnt.0, &runner.cluster, settings);
        runner.order = job::by_urgency(&runner.workload.input.workflow, |task| sizing.work(task));
        if runner.run.is_continued {
            runner.read_plan().await?;
            let Self { run, cluster, placements, outbox, .. } = &mut runner;
            ends::collect_missed(run, cluster, placements, outbox).await;
        }
        Ok(runner)
    }

    /// Returns whether every task is over.
    async fn round(&mut self) -> Result<bool, RunError> {
        // 1. Read the queue, and the nodes if pins depend on them.
        let seen = self.look().await?;
        // 2. See which jobs have ended.
        let sizing = sizing(&self.workload, &self.learnt.0, &self.cluster, self.settings);
        ends::collect(&mut self.run, &mut self.cluster, &sizing, &mut self.outbox).await?;
        // 3. Tell the service about nodes and tasks, and hear where tasks should go.
        self.offer_nodes().await?;
        self.read_plan().await?;
        ends::accept_from_service(&mut self.run, &self.order, &self.placements)?;
        if self.pin == Pin::Always {
            let Self { workload, run, placements, rooms, .. } = self;
            released::withdraw_stranded(workload, &mut run.tracker, placements, rooms);
        }
        self.report().await?;
        // 4. Cancel the jobs that no task wants.
        self.drop_refused_limits();
        self.cancel_strays().await?;
        // 5. Move or widen the jobs whose pins no longer pay.
        if self.pin == Pin::Auto {
            self.repin().await;
        }
        // 6. Submit more.
        self.submit(seen).await?;
        // 7. Show how the run stands.
        let progress = progress::line(&self.run.tracker, |task| self.workload.id(task));
        if progress != self.progress {
            info!("{progress}");
            self.progress = progress;
        }
        Ok(self.run.tracker.tracks.iter().all(|track| track.is_over()))
    }

    /// Whether the choice of nodes is the service's, for some task.
    fn steers(&self) -> bool {
        let differ = |nodes| job::pins_pay(Iterator::map(nodes, |it| self.learnt.0.speed(it)));
        self.pin == Pin::Always || (self.pin == Pin::Auto && self.workload.node_sets().any(differ))
    }

    async fn look(&mut self) -> Result<Instant, RunError> {
        if let Some(seen) = self.fresh_look.take() {
            return Ok(seen);
        }
        let mut tracks = self.run.tracker.tracks.iter();
        let has_unstarted =
            tracks.any(|it| !it.is_over() && it.job().is_none_or(|job| job.is_pending()));
        let needs_nodes = self.steers() && (has_unstarted || !self.is_private);
        let (runs, seen) = (self.service.runs().await?, Instant::now());
        let own = &self.run.record.run;
        self.cluster
            .look(needs_nodes, |job| job.tag.run == *own || runs.contain(&job.tag.run))
            .await?;
        Ok(seen)
    }

    async fn offer_nodes(&mut self) -> Result<(), RunError> {
        let free = self.cluster.nodes(self.settings, false);
        let open =
            free.iter().filter(|node| !node.cordoned).filter_map(|it| it.clone().into_model().ok());
        self.rooms = open.map(|node| (node.name.clone(), node)).collect();
        let whole = self.settings.ignore_load
            || (self.is_private && !self.steers())
            || (self.pin == Pin::Always
                && released::lacks_room(&self.workload, &self.run.tracker, &self.rooms));
        let nodes = if whole { self.cluster.nodes(self.settings, true) } else { free };
        Ok(self.service.offer(&nodes, self.settings.bandwidth).await?)
    }

    async fn read_plan(&mut self) -> Result<(), RunError> {
        let placements = match self.service.plan().await {
            Ok((status, placements)) if submission(&status) == self.run.record.submission => {
                placements
            }
            Err(status) if status.code() != Code::NotFound => return Err(status.into()),
            _ => {
                let jobs = self.run.tracker.queued().map(|(_, job)| job.id);
                self.cluster.slurm.cancel(&Vec::from_iter(jobs)).await?;
                self.run.file.write(&Record::default())?;
                return Err(RunError::Deleted(self.settings.name.clone()));
            }
        };
        self.placements = self.workload.input.workflow.dag().per_task(Placement::default());
        for placement in placements {
            if let Some(task) = self.workload.find(&placement.task) {
                self.placements[task] = placement;
            }
        }
        Ok(())
    }

    async fn report(&mut self) -> Result<(), RunError> {
        let hold_room = self.pin == Pin::Always;
        let events =
            self.outbox.events(&self.order, &self.run.tracker, &self.placements, hold_room);
        if events.is_empty() {
            return Ok(());
        }
        self.service.report(events).await?;
        self.outbox.clear();
        if self.learnt.1.elapsed() > RELEARN {
            self.learnt = (self.service.learnt().await?, Instant::now());
        }
        self.read_plan().await
    }

    /// Slurm may accept a time limit that a QOS or an account forbids, and then never start the job.
    fn drop_refused_limits(&mut self) {
        let sizing = sizing(&self.workload, &self.learnt.0, &self.cluster, self.settings);
        let tracker = &mut self.run.tracker;
        let refused = tracker.queued().filter(|&(task, job)| {
            job.asks_too_long() && sizing.time_limit(task, &tracker.tracks[task]).is_some()
        });
        for task in Vec::from_iter(refused.map(|(task, _)| task)) {
            warn!(
                "task {:?}: Slurm allows less time; trying without a limit",
                self.workload.id(task)
            );
            tracker.withdraw(task);
            tracker.tracks[task].forgoes_limit = true;
        }
    }

    async fn cancel_strays(&mut self) -> Result<(), RunError> {
        let Run { record, tracker, .. } = &mut self.run;
        let jobs = self.cluster.jobs.iter();
        let strays =
            tracker.strays(&Vec::from_iter(jobs.clone().filter(|job| job.tag.run == record.run)));
        if jobs.filter(|job| job.is_live()).any(|job| job.tag.run == record.replaced) {
            tracker.hold_all();
        }
        self.cluster.slurm.cancel(&strays).await
    }

    async fn repin(&mut self) {
        let Self { workload, placements, rooms, learnt: (learnt, _), run, .. } = self;
        for task in self.stalls.overdue(&run.tracker, placements, Instant::now()) {
            run.tracker.tracks[task].forgoes_pin = true;
        }
        let changes = Pins { workload, tracker: &run.tracker, placements, rooms, learnt }.changes();
        for (task, job, node) in changes.into_iter().take(REPINS_PER_ROUND) {
            let id = workload.id(task);
            match (self.cluster.slurm.pin(job, node, run.folder.path()).await, node) {
                (Ok(()), Some(node)) => info!("task {id:?}: repinned job {job} to {node}"),
                (Ok(()), None) => {
                    info!("task {id:?}: job {job} now queues for all nodes that suit it")
                }
                // Most likely it has just started. If not, the next round tries again.
                (Err(error), _) => debug!("task {id:?}: {error}"),
            }
        }
    }

    async fn submit(&mut self, seen: Instant) -> Result<(), RunError> {
        let Self { workload, placements, rooms, learnt: (learnt, _), run, settings, pin, .. } =
            self;
        let sizing = sizing(workload, learnt, &self.cluster, settings);
        let tasks = match pin {
            Pin::Always => released::select(
                workload,
                &run.tracker,
                &self.order,
                placements,
                rooms,
                self.window,
            ),
            _ => batch::select(&run.tracker, &self.order, self.window),
        };
        let pins = Pins { workload, tracker: &run.tracker, placements, rooms, learnt };
        // The service sizes only where it sees memory short. That will do where it hands out the
        // room, but in Slurm's queue a smaller job always starts more easily, pinned or not.
        let may_shrink =
            settings.options.memory_sizing() == MemorySizing::Learned && *pin != Pin::Always;
        let order = |task: TaskId| {
            let (placement, track) = (&placements[task], &run.tracker.tracks[task]);
            let node = match pin {
                Pin::Always => Some(placement.node.clone()),
                Pin::Auto => pins.choose(task).map(str::to_owned),
                Pin::Never => None,
            };
            let asked = workload.input.workflow.task(task).memory;
            let granted = placement.memory_bytes.map_or(asked, i64::unsigned_abs);
            Order { task, memory: sizing.memory(task, track, granted, may_shrink), pin: node }
        };
        let orders: Vec<_> = tasks.into_iter().map(order).collect();
        let (cluster, tracker, folder) = (&mut self.cluster, &mut run.tracker, &run.folder);
        let may_unpin = *pin == Pin::Auto;
        let mut submitter =
            Submitter { cluster, tracker, sizing, folder, run: &run.record.run, seen, may_unpin };
        let submitted = submitter.submit(&orders).await;
        let live = run.tracker.queued().count();
        self.window = match &submitted {
            // An array counts as all of its jobs, so one that is too large would never be accepted.
            Err(error) if error.is_full_queue() => {
                live.max(self.window.min(live + orders.len()) / 2).max(1)
            }
            _ => settings.max_jobs.min(self.window + 1),
        };
        submitted?;
        if self.pin == Pin::Always {
            self.report().await?;
            let room = self.window.saturating_sub(live);
            for task in released::unasked(
                &self.run.tracker,
                &self.order,
                &self.placements,
                &mut self.asked,
                room,
            ) {
                self.service.ask_for(self.workload.id(task)).await?;
                self.asked.insert(task);
            }
        }
        Ok(())
    }

    /// Warns once of trouble that lasts.
    fn complain(&mut self, complaint: String) {
        if complaint != self.complaint {
            warn!("{complaint}");
            self.complaint = complaint;
        }
    }
}

fn sizing<'a>(
    workload: &'a Workload,
    learnt: &'a Learnt,
    cluster: &Cluster,
    settings: &Settings,
) -> Sizing<'a> {
    Sizing {
        workload,
        learnt,
        has_time_limit: cluster.given.has_time_limit,
        sets_memory: cluster.given.memory != MemoryForm::PerGpu,
        retries: settings.retries,
    }
}
