//! Backups, which also move the state from one store to another.

#[cfg(feature = "postgres")]
mod database;

use std::fmt::Display;
use std::fs;
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use tempfile::NamedTempFile;

use super::remote::ConnectionArgs;
use super::{Failure, inputs, print};
use crate::live::store::{Backup, Disk, Store, StoreError};
use crate::proto::ExportStateRequest;

/// Where the state is kept.
#[derive(clap::Args)]
#[command(next_help_heading = "Store")]
pub struct StoreArgs {
    /// The directory of the embedded store
    #[arg(long, value_name = "DIR")]
    pub state_dir: Option<PathBuf>,
    #[cfg(feature = "postgres")]
    #[command(flatten)]
    pub database: database::DatabaseArgs,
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
        #[cfg(feature = "postgres")]
        if let Some(database) = self.store.database.read()? {
            return database::export(database).await.map(Some).map_err(blame("the database"));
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
        self.restore(backup).await?;
        print(|out| writeln!(out, "Imported {contents}."))
    }

    async fn restore(&self, backup: Backup) -> Result<(), Failure> {
        #[cfg(feature = "postgres")]
        if let Some(database) = self.store.database.read()? {
            let imported = database::import(&database, backup, self.replace);
            return imported.await.map_err(blame("the database"));
        }
        let Some(directory) = &self.store.state_dir else {
            return Err(Failure::Usage("give --state-dir or --store".to_owned()));
        };
        let mut disk = Disk::open(directory).map_err(blame(directory.display()))?;
        backup.restore(&mut disk, self.replace).map_err(blame(directory.display()))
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
    let mut draft = NamedTempFile::new_in(path.parent().unwrap_or(Path::new(".")))?;
    draft.write_all(bytes)?;
    draft.as_file().sync_all()?;
    Ok(draft.persist(path).map(drop)?)
}
