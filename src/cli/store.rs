//! Backups, which also move the state from one store to another.

use std::fmt::Display;
use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use tokio_util::sync::CancellationToken;

use super::remote::ConnectionArgs;
use super::{Failure, inputs, print};
use crate::live::store::{Backup, Disk, Store, StoreError};
use crate::postgres::{Database, Fenced};
use crate::proto::ExportStateRequest;

/// Where the state is kept.
#[derive(clap::Args)]
#[command(next_help_heading = "Store")]
pub struct StoreArgs {
    /// The directory of the embedded store
    #[arg(long, value_name = "DIR")]
    pub state_dir: Option<PathBuf>,
    /// A database instead, which replicas share: postgres://USER@HOST:PORT/DATABASE
    #[arg(long, value_name = "URL", conflicts_with = "state_dir")]
    store: Option<String>,
    /// A file whose first line is its password [default: the variable PGPASSWORD]
    #[arg(long, value_name = "FILE", requires = "store")]
    store_password_file: Option<PathBuf>,
    /// Demand TLS of the database, with a certificate from this authority
    #[arg(long, value_name = "PEM", requires = "store")]
    store_ca: Option<PathBuf>,
}

impl StoreArgs {
    pub fn database(&self) -> Result<Option<Database>, Failure> {
        let Some(url) = &self.store else { return Ok(None) };
        let database =
            Database::new(url, self.store_password_file.as_deref(), self.store_ca.as_deref())
                .map_err(|error| Failure::Usage(format!("--store: {error}")))?;
        if database.is_unverified() {
            tracing::warn!("the database's certificate is not checked; give --store-ca");
        }
        Ok(Some(database))
    }
}

#[derive(clap::Subcommand)]
pub enum Command {
    /// Write the whole state to a file: that of a running service, or of a store
    Export(Export),
    /// Put a backup into a store that no service is using
    Import(Import),
}

impl Command {
    pub fn run(self) -> Result<(), Failure> {
        let runtime = tokio::runtime::Runtime::new().map_err(Failure::runtime)?;
        match self {
            Self::Export(args) => runtime.block_on(args.run()),
            Self::Import(args) => runtime.block_on(args.run()),
        }
    }
}

#[derive(clap::Args)]
pub struct Export {
    /// The file to write, or - for standard output
    file: PathBuf,
    #[command(flatten)]
    store: StoreArgs,
    #[command(flatten)]
    connection: ConnectionArgs,
}

impl Export {
    async fn run(self) -> Result<(), Failure> {
        let backup = match self.read_store().await? {
            Some(backup) => backup,
            None => self.download().await?,
        };
        let bytes = backup.to_bytes()?;
        if self.file == Path::new("-") {
            return print(|out| out.write_all(&bytes));
        }
        replace_file(&self.file, &bytes).map_err(blame(self.file.display()))?;
        print(|out| writeln!(out, "Exported {}.", contents(&backup)))
    }

    /// `None` if no store is named.
    async fn read_store(&self) -> Result<Option<Backup>, Failure> {
        if let Some(database) = self.store.database()? {
            let records = async {
                Backup::of_records(&database.for_reading().connect().await?.records().await?)
            };
            return records.await.map(Some).map_err(blame("the database"));
        }
        let Some(directory) = &self.store.state_dir else { return Ok(None) };
        if !Disk::exists(directory) {
            return Err(Failure::Usage(format!("{} holds no store", directory.display())));
        }
        match Disk::open(directory).and_then(|mut disk| Backup::of_records(&disk.read_all()?)) {
            Err(StoreError::InUse) => Err(Failure::Runtime(format!(
                "a service is using {}; to ask it for the backup, leave out --state-dir",
                directory.display()
            ))),
            backup => backup.map(Some).map_err(blame(directory.display())),
        }
    }

    async fn download(&self) -> Result<Backup, Failure> {
        let mut client = self.connection.connect().await?;
        let mut parts = client.export_state(ExportStateRequest {}).await?.into_inner();
        let mut bytes = Vec::new();
        while let Some(next) = parts.message().await? {
            bytes.extend(next.part);
        }
        Backup::from_bytes(&bytes).map_err(blame("what the service sent"))
    }
}

#[derive(clap::Args)]
pub struct Import {
    /// What `dagstow store export` wrote, or - for standard input
    file: PathBuf,
    /// Discard what the store holds
    #[arg(long)]
    replace: bool,
    #[command(flatten)]
    store: StoreArgs,
}

impl Import {
    async fn run(self) -> Result<(), Failure> {
        let source = inputs::load(&self.file)?;
        let backup = Backup::from_bytes(&source.bytes)
            .map_err(|error| Failure::Usage(format!("{}: {error}", source.name)))?;
        let contents = contents(&backup);
        match (self.store.database()?, &self.store.state_dir) {
            (Some(database), _) => {
                self.fill_database(&database, backup).await.map_err(blame("the database"))?;
            }
            (None, Some(directory)) => {
                let mut disk = Disk::open(directory).map_err(blame(directory.display()))?;
                backup.restore(&mut disk, self.replace).map_err(blame(directory.display()))?;
            }
            (None, None) => return Err(Failure::Usage("give --state-dir or --store".to_owned())),
        }
        print(|out| writeln!(out, "Imported {contents}."))
    }

    /// Leads for one commit, so that no replica works from what it replaces.
    async fn fill_database(
        &self,
        database: &Database,
        backup: Backup,
    ) -> Result<(), Box<dyn std::error::Error>> {
        let connection = database.connect().await?;
        connection.create_tables().await?;
        let term = connection.take_lease("", "", "").await?.ok_or(StoreError::InUse)?;
        let mut store = Fenced::open(database, &term, CancellationToken::new()).await?;
        let outcome = backup.restore(&mut store, self.replace);
        // If this fails, the lease runs out by itself.
        let _ = connection.resign(&term).await;
        Ok(outcome?)
    }
}

fn contents(Backup { workflows, nodes, .. }: &Backup) -> String {
    let plural = |count: usize| if count == 1 { "" } else { "s" };
    format!("{workflows} workflow{} and {nodes} node{}", plural(*workflows), plural(*nodes))
}

fn blame<E: Display>(what: impl Display) -> impl FnOnce(E) -> Failure {
    move |error| Failure::Runtime(format!("{what}: {error}"))
}

/// An earlier backup stays whole until the new one is. Only the owner may read it.
fn replace_file(path: &Path, bytes: &[u8]) -> io::Result<()> {
    if fs::metadata(path).is_ok_and(|found| !found.is_file()) {
        return fs::write(path, bytes);
    }
    let draft = path.with_added_extension(format!("{}.part", std::process::id()));
    let mut file = File::options().write(true).create_new(true).mode(0o600).open(&draft)?;
    let written = file.write_all(bytes).and_then(|()| file.sync_all());
    written.and_then(|()| fs::rename(&draft, path)).inspect_err(|_| drop(fs::remove_file(&draft)))
}
