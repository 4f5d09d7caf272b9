//! The flags that name a database, and backups of it.

use std::error::Error;
use std::path::PathBuf;

use tokio_util::sync::CancellationToken;

use crate::cli::Failure;
use crate::live::store::{Backup, StoreError};
use crate::postgres::{Database, DatabaseError, Fenced};

#[derive(clap::Args)]
pub struct DatabaseArgs {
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

impl DatabaseArgs {
    pub fn read(&self) -> Result<Option<Database>, Failure> {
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

pub async fn export(database: Database) -> Result<Backup, StoreError> {
    let connection = match database.connect().await {
        Ok(connection) => connection,
        Err(error @ DatabaseError::Settings(_)) => return Err(error.into()),
        Err(_) => {
            let connection = database.for_reading().connect().await?;
            tracing::warn!("no host takes writes, so the backup is of a copy, which may lag");
            connection
        }
    };
    Backup::of_records(&connection.records().await?)
}

/// Leads for one commit, so that no replica works from what it replaces.
pub async fn import(
    database: &Database,
    backup: Backup,
    replace: bool,
) -> Result<(), Box<dyn Error>> {
    let connection = database.connect().await?;
    connection.create_tables().await?;
    let term = connection.take_lease("", "", "").await?.ok_or(StoreError::InUse)?;
    let mut store = Fenced::open(database, &term, CancellationToken::new()).await?;
    let outcome = backup.restore(&mut store, replace);
    // If this fails, the lease runs out by itself.
    let _ = connection.resign(&term).await;
    Ok(outcome?)
}
