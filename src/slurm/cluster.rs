//! The cluster as the runner last saw it. Each part is read no more often than it is needed.

use std::collections::{BTreeSet, HashMap};
use std::time::{Duration, Instant};

use tracing::warn;

use super::accounts::Account;
use super::commands::Slurm;
use super::error::RunError;
use super::given::Given;
use super::load::ForeignLoad;
use super::queue::{Job, JobId};
use super::settings::Settings;
use crate::formats::slurm::inventory::{Inventory, Share};
use crate::formats::slurm::scontrol;
use crate::formats::slurm::site::{Config, Grain};
use crate::proto;

/// How old the partitions may get, and the nodes while no pin depends on them.
const SELDOM: Duration = Duration::from_secs(300);
/// The list of nodes is Slurm's longest answer, so a larger cluster is asked for it less often.
const PAUSE_PER_NODE: Duration = Duration::from_millis(5);
/// The accounts hear of a job's end a moment after the queue.
const ACCOUNTING_LAGS: [Duration; 2] = [Duration::from_millis(200), Duration::from_millis(800)];

pub struct Cluster {
    pub(super) slurm: Slurm,
    pub(super) given: Given,
    /// What it shows as allocated is what others have.
    pub(super) inventory: Inventory,
    /// Every job that a runner of this user submitted.
    pub(super) jobs: Vec<Job>,
    config: String,
    partitions: (String, Instant),
    nodes_read: Instant,
    reserved: BTreeSet<String>,
    load: ForeignLoad,
    accounts_have_failed: bool,
}

impl Cluster {
    pub async fn read(settings: &Settings) -> Result<Self, RunError> {
        let variable = |name: &str| std::env::var(name).ok();
        let given = Given::new(&settings.sbatch_options, &settings.partitions, variable)?;
        let slurm = Slurm { cluster: given.cluster.clone() };
        let (config, partitions, nodes, jobs) = tokio::try_join!(
            slurm.show("config"),
            slurm.show("partitions"),
            slurm.show("nodes"),
            slurm.jobs()
        )?;
        let reserved = match &given.reservation {
            Some(names) => slurm.reserved_nodes(names).await?,
            None => BTreeSet::new(),
        };
        let mut cluster = Self {
            slurm,
            given,
            inventory: Inventory::default(),
            jobs,
            config,
            partitions: (partitions, Instant::now()),
            nodes_read: Instant::now(),
            reserved,
            load: ForeignLoad::default(),
            accounts_have_failed: false,
        };
        cluster.inventory = cluster.parse(&nodes)?;
        Ok(cluster)
    }

    pub fn name(&self) -> &str {
        &self.config().cluster
    }

    pub(super) fn config(&self) -> &Config {
        &self.inventory.config
    }

    fn parse(&self, nodes: &str) -> Result<Inventory, RunError> {
        let unread =
            || RunError::Command { program: "scontrol", message: "it shows nothing".into() };
        let text = [nodes, &self.partitions.0, &self.config].join("\n\n");
        let mut inventory = scontrol::read(&text)?.ok_or_else(unread)?;
        inventory.chosen = self.given.partitions.iter().cloned().collect();
        if self.given.is_exclusive {
            inventory.partitions.values_mut().for_each(|it| it.selection.grain = Grain::Node);
        }
        if !self.reserved.is_empty() {
            inventory.keep_to_reservation(&self.reserved);
        }
        Ok(inventory)
    }

    /// Takes the jobs that were there at the start, and that the service accounts for, out of the
    /// load of others.
    pub(super) fn discount(&mut self, is_own: impl Fn(&Job) -> bool) {
        let own: Vec<_> = self.jobs.iter().filter(|job| is_own(job)).collect();
        self.load.isolate(&mut self.inventory, &own, &own);
    }

    /// Reads the queue, and before that the nodes if they are due.
    pub(super) async fn look(
        &mut self,
        needs_nodes: bool,
        is_own: impl Fn(&Job) -> bool,
    ) -> Result<(), RunError> {
        let pause = PAUSE_PER_NODE * self.inventory.hosts.len() as u32;
        if self.nodes_read.elapsed() < if needs_nodes { pause } else { SELDOM } {
            self.jobs = self.slurm.jobs().await?;
            return Ok(());
        }
        if self.partitions.1.elapsed() > SELDOM {
            self.partitions = (self.slurm.show("partitions").await?, Instant::now());
        }
        let mut inventory = self.parse(&self.slurm.show("nodes").await?)?;
        let jobs = self.slurm.jobs().await?;
        let [before, after] =
            [&self.jobs, &jobs].map(|it| Vec::from_iter(it.iter().filter(|it| is_own(it))));
        self.load.isolate(&mut inventory, &before, &after);
        (self.inventory, self.jobs, self.nodes_read) = (inventory, jobs, Instant::now());
        Ok(())
    }

    /// The nodes with what others leave free, or else `whole`.
    pub(super) fn nodes(&self, settings: &Settings, whole: bool) -> Vec<proto::Node> {
        if !whole {
            return self.inventory.nodes(&settings.speeds);
        }
        let mut idle = self.inventory.clone();
        idle.hosts.values_mut().for_each(|host| host.allocated = Share::default());
        idle.nodes(&settings.speeds)
    }

    /// What the accounts have of jobs that have ended. A site may keep none, or hide them.
    pub(super) async fn accounts(&mut self, jobs: &[&Job]) -> HashMap<JobId, Account> {
        let (mut found, mut lags) = (HashMap::new(), ACCOUNTING_LAGS.into_iter());
        let asked = jobs.iter().filter(|_| self.config().has_accounting);
        let mut missing = Vec::from_iter(asked.map(|job| job.account_id));
        while !missing.is_empty() {
            match self.slurm.accounts(&missing).await {
                Ok(accounts) => found.extend(accounts),
                Err(error) => {
                    if !std::mem::replace(&mut self.accounts_have_failed, true) {
                        warn!("{error}; while that lasts, no peaks of memory are learnt");
                    }
                    break;
                }
            }
            missing.retain(|job| !found.contains_key(job));
            let Some(lag) = lags.next().filter(|_| !missing.is_empty()) else { break };
            tokio::time::sleep(lag).await;
        }
        jobs.iter().filter_map(|job| Some((job.id, found.remove(&job.account_id)?))).collect()
    }
}
