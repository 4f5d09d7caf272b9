//! The life of one replica: follow the leader while there is one, and otherwise try to be it.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::watch;
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;

use super::{Args, usage};
use crate::api::Gatekeeper;
use crate::api::replica::{Relay, Role, Tenure};
use crate::api::transport::{Address, Pass, ReplicaDoor};
use crate::cli::Failure;
use crate::live::Live;
use crate::live::store::StoreError;
use crate::postgres::{Connection, Database, DatabaseError, Fenced, LEASE, Leader};

const POLL: Duration = Duration::from_millis(200);
const RENEWAL: Duration = Duration::from_secs(1);
/// A leader trusts its lease for less than the database does, in case their clocks run apart.
const TRUSTED: Duration = LEASE.saturating_sub(Duration::from_millis(500));
/// How long the calls under way may delay a handover.
const DRAIN: Duration = Duration::from_secs(1);

pub struct Replica<'a> {
    pub args: &'a Args,
    pub database: Database,
    /// Where the other replicas reach this one.
    pub address: String,
    pub door: Arc<ReplicaDoor>,
    pub gatekeeper: Arc<Gatekeeper>,
    pub role: watch::Sender<Role>,
    pub shutdown: CancellationToken,
}

#[derive(Default)]
struct Memory {
    /// The last term in which this replica led.
    own_term: String,
    followed: Option<Leader>,
    heard_at: Option<Instant>,
    /// A lasting error is logged once.
    logged: Option<DatabaseError>,
}

enum Setback {
    Database(DatabaseError),
    Fatal(Failure),
}

impl From<DatabaseError> for Setback {
    fn from(error: DatabaseError) -> Self {
        Self::Database(error)
    }
}

impl Replica<'_> {
    /// Runs until shutdown. Only wrong settings at the start and an unreadable store are errors.
    pub async fn run(self) -> Result<(), Failure> {
        let mut memory = Memory::default();
        while !self.shutdown.is_cancelled() {
            match self.attend(&mut memory).await {
                Ok(()) => continue,
                Err(Setback::Fatal(failure)) => return Err(failure),
                Err(Setback::Database(DatabaseError::Settings(cause)))
                    if memory.heard_at.is_none() =>
                {
                    return Err(unusable(cause));
                }
                Err(Setback::Database(error)) => {
                    if memory.logged.replace(error.clone()).as_ref() != Some(&error) {
                        tracing::error!(%error, "the database failed; trying again");
                    }
                    if memory.heard_at.is_some_and(|at| at.elapsed() > LEASE) {
                        self.follow(None, &mut memory);
                    }
                }
            }
            sleep(POLL).await;
        }
        Ok(())
    }

    /// Waits for the lease, and leads for one term.
    async fn attend(&self, memory: &mut Memory) -> Result<(), Setback> {
        let Some(won) = self.shutdown.run_until_cancelled(self.stand_by(memory)).await else {
            return Ok(());
        };
        let (connection, tenure) = won?;
        let (term, stopping) = (&memory.own_term, tenure.ended.child_token());
        let mut live = None;
        let outcome = tokio::select! {
            error = renew(&connection, term, &tenure) => Err(error.into()),
            () = tenure.lapse() => Err(DatabaseError::Deposed.into()),
            outcome = self.lead(term, &tenure, &stopping, &mut live) => outcome,
            () = self.shutdown.cancelled() => Ok(()),
        };
        if outcome.is_err() {
            self.gatekeeper.count_lost_term();
        }
        self.role.send_replace(Role::Waiting);
        stopping.cancel();
        if outcome.is_ok() {
            let _ = timeout(DRAIN, tenure.drain()).await;
        }
        tenure.ended.cancel();
        tracing::info!(term, "this replica no longer leads");
        // If this fails, the lease runs out by itself.
        let _ = timeout(DRAIN, connection.resign(term)).await;
        tokio::task::spawn_blocking(move || live.as_deref().map(Live::close));
        outcome
    }

    async fn stand_by(&self, memory: &mut Memory) -> Result<(Connection, Arc<Tenure>), Setback> {
        let connection = self.database.connect().await?;
        connection.create_tables().await?;
        loop {
            let leader = connection.leader().await?.filter(|leader| leader.term != memory.own_term);
            (memory.heard_at, memory.logged) = (Some(Instant::now()), None);
            self.follow(leader, memory);
            if memory.followed.is_none() {
                let pass =
                    self.door.issue_pass().map_err(|error| Setback::Fatal(unusable(error)))?;
                let asked_at = Instant::now();
                if let Some(term) =
                    connection.take_lease(&memory.own_term, &self.address, &pass.0).await?
                {
                    memory.own_term = term;
                    return Ok((connection, Arc::new(Tenure::until(asked_at + TRUSTED))));
                }
            }
            sleep(POLL).await;
        }
    }

    fn follow(&self, leader: Option<Leader>, memory: &mut Memory) {
        if memory.followed == leader {
            return;
        }
        let relay = leader.as_ref().and_then(|Leader { term, address, pass }| {
            tracing::info!(term, leader = address, "this replica follows");
            let relay = Relay::to(address, &Pass(pass.clone()));
            relay.inspect_err(|error| tracing::warn!(%error, "the leader takes no calls")).ok()
        });
        let role = relay.map_or(Role::Waiting, |relay| Role::Following(Arc::new(relay)));
        if let Role::Following(former) = self.role.send_replace(role) {
            former.replaced.cancel();
        }
        memory.followed = leader;
    }

    /// Reads the store and serves from it, until it fails.
    async fn lead(
        &self,
        term: &str,
        tenure: &Arc<Tenure>,
        stopping: &CancellationToken,
        live: &mut Option<Arc<Live>>,
    ) -> Result<(), Setback> {
        let store = Fenced::open(&self.database, term, tenure.ended.clone()).await?;
        let (settings, clock) = (self.args.live(), self.args.clock());
        let opened = tokio::task::spawn_blocking(move || Live::with_store(settings, store, clock));
        let opened = match opened.await.map_err(|error| Setback::Fatal(Failure::runtime(error)))? {
            Ok(opened) => live.insert(Arc::new(opened)),
            Err(StoreError::Io(error)) => return Err(DatabaseError::Away(error.to_string()).into()),
            Err(error) => return Err(Setback::Fatal(unusable(error))),
        };
        match self
            .args
            .start(opened.clone(), Some(tenure.clone()), &self.gatekeeper, stopping)
            .await
        {
            Ok(routes) => {
                self.role.send_replace(Role::Leading(tenure.clone(), routes));
                tracing::info!(term, "this replica leads");
            }
            Err(_) if tenure.ended.is_cancelled() => {}
            Err(failure) => return Err(Setback::Fatal(failure)),
        }
        tenure.ended.cancelled().await;
        Err(DatabaseError::Away("a commit has failed".to_owned()).into())
    }
}

/// Where the other replicas reach this one.
pub fn advertised(args: &Args, grpc_address: Address) -> Result<String, Failure> {
    match (&args.advertise_addr, grpc_address) {
        (_, Address::Unix(_)) => Err(usage("with --store, --grpc-addr must be HOST:PORT")),
        (Some(address), _) => Ok(address.clone()),
        (None, Address::Tcp(address)) if address.ip().is_unspecified() => {
            Err(usage(format!("other replicas cannot connect to {address}; give --advertise-addr")))
        }
        (None, address) => Ok(address.to_string()),
    }
}

async fn renew(connection: &Connection, term: &str, tenure: &Tenure) -> DatabaseError {
    loop {
        sleep(RENEWAL).await;
        let asked_at = Instant::now();
        match connection.renew_lease(term).await {
            Ok(()) => tenure.extend(asked_at + TRUSTED),
            Err(error) => return error,
        }
    }
}

fn unusable(cause: impl std::fmt::Display) -> Failure {
    Failure::Runtime(format!("the database cannot be used: {cause}"))
}
