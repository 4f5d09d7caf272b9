//! The embedded store: a redb database in a directory that this process has locked.

mod reserve;
#[cfg(test)]
mod tests;
mod witness;

use std::fs::{self, File, TryLockError};
use std::io::{self, ErrorKind};
use std::path::Path;

use redb::{
    Builder, CompactionMode, Database, DatabaseError, ReadableDatabase, ReadableTable,
    TableDefinition,
};

use super::error::{StoreError, damaged};
use super::records::{Batch, Records, Store};
use reserve::Reserve;
use witness::Witness;

pub const FILE: &str = "state.redb";
const TABLE: TableDefinition<&str, &[u8]> = TableDefinition::new("records");
/// One row: how many batches have been committed.
const COMMITS: TableDefinition<(), u64> = TableDefinition::new("commits");
/// Records are read once, at the start, so the cache serves only the inner pages of the tree.
const CACHE_BYTES: usize = 16 << 20;

type Connect = Box<dyn Fn(&Builder) -> Result<Database, DatabaseError> + Send>;

pub struct Disk {
    /// After an I/O error redb refuses all work until it is opened again.
    database: Option<Database>,
    connect: Connect,
    witness: Option<Witness>,
    reserve: Option<Reserve>,
    /// Whether the file may hold space that compacting it would give back.
    may_shrink: bool,
}

struct Lock(File);

impl Lock {
    fn take(directory: &Path) -> Result<Self, StoreError> {
        let file = File::create(directory.join("lock"))?;
        match file.try_lock() {
            Ok(()) => Ok(Self(file)),
            Err(TryLockError::WouldBlock) => Err(StoreError::InUse),
            Err(TryLockError::Error(error)) => Err(error.into()),
        }
    }
}

impl Drop for Lock {
    /// Closing is not enough while a child that is being started shares the file.
    fn drop(&mut self) {
        let _ = self.0.unlock();
    }
}

impl Disk {
    pub fn exists(directory: &Path) -> bool {
        directory.join(FILE).exists()
    }

    /// Creates the directory and the database, if they are missing.
    pub fn open(directory: &Path) -> Result<Self, StoreError> {
        fs::create_dir_all(directory)?;
        let lock = Lock::take(directory)?;
        let path = directory.join(FILE);
        if !path.try_exists()? {
            File::create(directory.join(witness::FILE))?.sync_all()?;
            create(directory, &path)?;
        }
        let (witness, reserve) = (Witness::open(directory)?, Reserve::open(directory, &path)?);
        let mut disk = Self::with(move |builder| {
            // Unlike redb's own lock, this one lasts while the database is being reopened.
            let _held = &lock;
            builder.open(&path)
        });
        (disk.witness, disk.reserve) = (Some(witness), Some(reserve));
        Ok(disk)
    }

    pub fn with(
        connect: impl Fn(&Builder) -> Result<Database, DatabaseError> + Send + 'static,
    ) -> Self {
        Self {
            database: None,
            connect: Box::new(connect),
            witness: None,
            reserve: None,
            may_shrink: true,
        }
    }

    fn transact<T>(
        &mut self,
        work: impl FnOnce(&mut Database) -> Result<T, redb::Error>,
    ) -> Result<T, StoreError> {
        let mut database = match self.database.take() {
            Some(database) => database,
            None => self.open_database()?,
        };
        let value = work(&mut database)?;
        self.database = Some(database);
        Ok(value)
    }

    /// Verifies every checksum, and that no commit is missing.
    fn open_database(&self) -> Result<Database, StoreError> {
        let mut builder = Builder::new();
        builder.set_cache_size(CACHE_BYTES).set_check_integrity_on_open(true);
        let database = (self.connect)(&builder).map_err(redb::Error::from)?;
        let found = last_commit(&database)?;
        match self.witness.as_ref().map_or(0, Witness::last_commit) {
            known if known > found => Err(damaged(format!(
                "{FILE} ends at commit {found}, but {} says {known}",
                witness::FILE
            ))),
            _ => Ok(database),
        }
    }

    fn write(&mut self, batch: &Batch) -> Result<(), StoreError> {
        let commit = self.transact(|database| apply(database, batch))?;
        self.witness.iter().for_each(|witness| witness.record(commit));
        Ok(())
    }

    /// Writes in what the volume has besides the whole reserve.
    fn write_beside_reserve(&mut self, batch: &Batch) -> Result<(), StoreError> {
        self.reserve.iter().try_for_each(Reserve::fill)?;
        self.write(batch)
    }

    /// Does `work`, and if the volume refuses, does it again with the reserve given up.
    fn drawing_on_reserve<T>(
        &mut self,
        work: impl Fn(&mut Self) -> Result<T, StoreError>,
    ) -> Result<T, StoreError> {
        match (work(self), &self.reserve) {
            (Err(StoreError::Io(_)), Some(reserve)) => {
                reserve.release()?;
                work(self)
            }
            (outcome, _) => outcome,
        }
    }

    /// A second try for a batch that the volume has refused with `error`.
    fn write_on_full_volume(&mut self, batch: &Batch, error: io::Error) -> Result<(), StoreError> {
        let batch = &self.drawing_on_reserve(|disk| disk.transact(|db| news_in(db, batch)))?;
        if self.transact(|database| frees_room(database, batch))? {
            self.may_shrink = true;
            self.reserve.iter().try_for_each(Reserve::release)?;
            return self.write(batch);
        }
        if !std::mem::take(&mut self.may_shrink) {
            return Err(error.into());
        }
        self.reserve.iter().try_for_each(Reserve::release_half)?;
        self.transact(|database| Ok(database.compact(CompactionMode::Balanced)?))?;
        self.write_beside_reserve(batch)
    }
}

impl Store for Disk {
    fn read_all(&mut self) -> Result<Records, StoreError> {
        self.drawing_on_reserve(|disk| disk.transact(|database| records(database)))
    }

    fn commit(&mut self, batch: &Batch) -> Result<(), StoreError> {
        match self.write_beside_reserve(batch) {
            Ok(()) => {
                self.may_shrink |= batch.values().any(Option::is_none);
                Ok(())
            }
            Err(StoreError::Io(error)) if self.reserve.is_some() => {
                let outcome = self.write_on_full_volume(batch, error);
                // Takes back what is left, before anybody else does. The next batch tries again.
                let _ = self.reserve.iter().try_for_each(Reserve::fill);
                outcome
            }
            Err(error) => Err(error),
        }
    }
}

impl Drop for Disk {
    fn drop(&mut self) {
        if let Some(Err(error)) = self.database.take().map(Database::close) {
            tracing::warn!(%error, "the store was not closed; the next start recovers it");
        }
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

fn records(database: &Database) -> Result<Records, redb::Error> {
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
}

fn last_commit(database: &Database) -> Result<u64, redb::Error> {
    match database.begin_read()?.open_table(COMMITS) {
        Err(redb::TableError::TableDoesNotExist(_)) => Ok(0),
        table => Ok(table?.get(())?.map_or(0, |count| count.value())),
    }
}

/// Commits `batch`, and returns the number of the commit.
fn apply(database: &Database, batch: &Batch) -> Result<u64, redb::Error> {
    let commit = last_commit(database)? + 1;
    let mut transaction = database.begin_write()?;
    // After a commit in one phase, redb takes damage for a crash and goes back to the one before.
    transaction.set_two_phase_commit(true);
    transaction.open_table(COMMITS)?.insert((), commit)?;
    let mut table = transaction.open_table(TABLE)?;
    for (key, value) in batch {
        match value {
            Some(value) => table.insert(key.as_str(), value.as_slice())?,
            None => table.remove(key.as_str())?,
        };
    }
    drop(table);
    transaction.commit()?;
    Ok(commit)
}

/// Taking back a failed batch mostly repeats what is stored, which could use up the reserve.
fn news_in(database: &Database, batch: &Batch) -> Result<Batch, redb::Error> {
    let table = match database.begin_read()?.open_table(TABLE) {
        Err(redb::TableError::TableDoesNotExist(_)) => return Ok(batch.clone()),
        table => table?,
    };
    let mut news = Batch::new();
    for (key, value) in batch {
        if table.get(key.as_str())?.as_ref().map(|stored| stored.value()) != value.as_deref() {
            news.insert(key.clone(), value.clone());
        }
    }
    Ok(news)
}

/// Whether `batch` leaves fewer records, as deleting a workflow does, or as many in no more bytes,
/// as taking back a failed batch does.
fn frees_room(database: &Database, batch: &Batch) -> Result<bool, redb::Error> {
    let table = match database.begin_read()?.open_table(TABLE) {
        Err(redb::TableError::TableDoesNotExist(_)) => return Ok(false),
        table => table?,
    };
    let (mut before, mut after) = (Vec::new(), Vec::new());
    for (key, value) in batch {
        before.extend(table.get(key.as_str())?.map(|stored| stored.value().len()));
        after.extend(value.as_ref().map(Vec::len));
    }
    let size = |lengths: Vec<usize>| (lengths.len(), lengths.iter().sum::<usize>());
    Ok(size(after) <= size(before))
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
            redb::Error::UpgradeRequired(version) => {
                damaged(format!("{FILE} claims to be of version {version}"))
            }
            other => Self::Io(io::Error::other(other.to_string())),
        }
    }
}
