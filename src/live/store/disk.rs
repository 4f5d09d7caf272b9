//! The embedded store: one redb table in a directory that this process has locked.

use std::fs::{self, File, TryLockError};
use std::io::{self, ErrorKind};
use std::path::Path;

use redb::{Builder, Database, DatabaseError, ReadableDatabase, ReadableTable, TableDefinition};

use super::{Batch, Records, Store, StoreError, damaged};

pub const FILE: &str = "state.redb";
const TABLE: TableDefinition<&str, &[u8]> = TableDefinition::new("records");
/// Records are read once, at the start, so the cache serves only the inner pages of the tree.
const CACHE_BYTES: usize = 16 << 20;

type Connect = Box<dyn Fn(&Builder) -> Result<Database, DatabaseError> + Send>;

pub struct Disk {
    /// After an I/O error redb refuses all work until it is opened again.
    database: Option<Database>,
    connect: Connect,
}

impl Disk {
    /// Creates the directory and the database, if they are missing.
    pub fn open(directory: &Path) -> Result<Self, StoreError> {
        fs::create_dir_all(directory)?;
        let lock = File::create(directory.join("lock"))?;
        lock.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => StoreError::InUse,
            TryLockError::Error(error) => error.into(),
        })?;
        let path = directory.join(FILE);
        if !path.try_exists()? {
            create(directory, &path)?;
        }
        Ok(Self::with(move |builder| {
            // Unlike redb's own lock, this one lasts while the database is being reopened.
            let _held = &lock;
            builder.open(&path)
        }))
    }

    pub fn with(
        connect: impl Fn(&Builder) -> Result<Database, DatabaseError> + Send + 'static,
    ) -> Self {
        Self { database: None, connect: Box::new(connect) }
    }

    fn transact<T>(
        &mut self,
        work: impl FnOnce(&Database) -> Result<T, redb::Error>,
    ) -> Result<T, StoreError> {
        let database = match self.database.take() {
            Some(database) => database,
            None => {
                let mut builder = Builder::new();
                builder.set_cache_size(CACHE_BYTES).set_check_integrity_on_open(true);
                (self.connect)(&builder).map_err(redb::Error::from)?
            }
        };
        let value = work(&database)?;
        self.database = Some(database);
        Ok(value)
    }
}

/// The file gets its name only once it is whole, so a crash never leaves one that looks damaged.
fn create(directory: &Path, path: &Path) -> Result<(), StoreError> {
    let draft = path.with_extension("new");
    File::create(&draft)?;
    Database::create(&draft).and_then(Database::close).map_err(redb::Error::from)?;
    fs::rename(&draft, path)?;
    if cfg!(unix) {
        File::open(directory)?.sync_all()?;
    }
    Ok(())
}

impl Store for Disk {
    fn read_all(&mut self) -> Result<Records, StoreError> {
        self.transact(|database| {
            let table = match database.begin_read()?.open_table(TABLE) {
                Err(redb::TableError::TableDoesNotExist(_)) => return Ok(Records::new()),
                table => table?,
            };
            let mut records = Records::new();
            for record in table.iter()? {
                let (key, value) = record?;
                records.insert(key.value().to_owned(), value.value().to_vec());
            }
            Ok(records)
        })
    }

    fn commit(&mut self, batch: &Batch) -> Result<(), StoreError> {
        self.transact(|database| {
            let transaction = database.begin_write()?;
            let mut table = transaction.open_table(TABLE)?;
            for (key, value) in batch {
                match value {
                    Some(value) => table.insert(key.as_str(), value.as_slice())?,
                    None => table.remove(key.as_str())?,
                };
            }
            drop(table);
            Ok(transaction.commit()?)
        })
    }
}

impl From<redb::Error> for StoreError {
    fn from(error: redb::Error) -> Self {
        match error {
            redb::Error::DatabaseAlreadyOpen => Self::InUse,
            redb::Error::Corrupted(what) => damaged(format!("{FILE}: {what}")),
            redb::Error::Io(error) => match error.kind() {
                ErrorKind::InvalidData | ErrorKind::UnexpectedEof => {
                    damaged(format!("{FILE}: {error}"))
                }
                _ => Self::Io(error),
            },
            other => Self::Io(io::Error::other(other.to_string())),
        }
    }
}
