//! Which run a command continues: the last one of the same user, file, folder, name and cluster.

use std::collections::BTreeMap;
use std::fs::{self, File, TryLockError};
use std::io::{self, ErrorKind, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use super::error::RunError;
use super::queue::Slot;
use super::settings::Settings;
use crate::formats::Imported;
use crate::formats::slurm::job;
use crate::model::PerTask;

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Record {
    /// Names the run's folder, and marks its jobs. Empty before the first run.
    pub run: String,
    /// The workflow in the service that this run submitted last.
    pub submission: String,
    /// A digest of all that the jobs were submitted with.
    pub requests: String,
    pub has_succeeded: bool,
    /// Whether the submission went to a private service, which no other knows of.
    pub was_private: bool,
    /// The run before this one, whose jobs may take a while to end.
    pub replaced: String,
    /// By the fingerprint of each task.
    slots: BTreeMap<String, Slot>,
    next_slot: Slot,
}

impl Record {
    /// Starts a run in which nothing has succeeded yet.
    pub fn begin(&mut self, name: &str) {
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_millis();
        let run = format!("{now}-{}-{}", std::process::id(), name_mark(name));
        let Self { run: replaced, submission, .. } = std::mem::take(self);
        *self = Self { run, submission, replaced, ..Self::default() };
    }

    /// A task keeps its slot, and so its result, while its id, its command and all of its ancestors
    /// stay as they were.
    pub fn assign_slots(&mut self, input: &Imported) -> PerTask<Slot> {
        let dag = input.workflow.dag();
        let mut prints = dag.per_task(String::new());
        for &task in dag.topological() {
            let mut parents: Vec<_> = dag.parents(task).iter().map(|it| &prints[it.task]).collect();
            parents.sort();
            parents.dedup();
            let line = job::commands(input, &[task]);
            prints[task] = digest(parents.into_iter().chain([&line]));
        }
        let known = std::mem::take(&mut self.slots);
        let assign = |print: String| {
            let slot = known.get(&print).copied().unwrap_or(self.next_slot);
            self.next_slot = self.next_slot.max(slot + 1);
            self.slots.insert(print, slot);
            slot
        };
        prints.into_iter().map(assign).collect()
    }
}

/// Where a record is kept. Only one runner can have it, since two would submit every task twice.
pub struct RecordFile {
    path: PathBuf,
    _lock: File,
}

impl RecordFile {
    pub fn open(settings: &Settings, cluster: &str) -> Result<Self, RunError> {
        let here = std::env::current_dir().map_err(RunError::at("."))?;
        let file = fs::canonicalize(&settings.file).ok().filter(|path| path.is_file());
        let file = file.unwrap_or_else(|| settings.file.clone());
        let user = rustix::process::getuid().as_raw().to_string();
        let places = [&here, &file].map(|path| path.as_os_str().as_bytes());
        let names = [&*user, &settings.name, cluster].map(str::as_bytes);
        let stem = format!("{}-{}", job::name(&settings.name), digest(places.iter().chain(&names)));
        Self::at(&settings.log_dir, &stem).map_err(RunError::at(&settings.log_dir))
    }

    fn at(folder: &Path, stem: &str) -> io::Result<Self> {
        fs::create_dir_all(folder)?;
        let lock = private_file(&folder.join(format!(".{stem}.lock")))?;
        claim(&lock)?;
        Ok(Self { path: folder.join(format!("{stem}.json")), _lock: lock })
    }

    pub fn read(&self) -> Result<Record, RunError> {
        let read = || match fs::read(&self.path) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(Record::default()),
            Ok(_) if !is_own(&self.path) => Err(io::Error::other("it belongs to another user")),
            bytes => serde_json::from_slice(&bytes?).map_err(|error| {
                io::Error::other(format!(
                    "it is damaged ({error}); remove it to run every task anew"
                ))
            }),
        };
        read().map_err(RunError::at(&self.path))
    }

    /// Replaces the record whole or not at all.
    pub fn write(&self, record: &Record) -> Result<(), RunError> {
        let write = || {
            let draft = self.path.with_extension("new");
            let mut file = private_file(&draft)?;
            file.write_all(&serde_json::to_vec(record)?)?;
            file.sync_all()?;
            fs::rename(draft, &self.path)
        };
        write().map_err(RunError::at(&self.path))
    }
}

/// Locks a run for this runner, until the file is closed.
pub fn claim(lock: &File) -> io::Result<()> {
    match lock.try_lock() {
        Err(TryLockError::WouldBlock) => Err(io::Error::other("another runner is at work")),
        // Some cluster file systems have no locks.
        _ => Ok(()),
    }
}

pub fn private_file(path: &Path) -> io::Result<File> {
    File::options().write(true).create(true).truncate(true).mode(0o600).open(path)
}

pub fn is_own(path: &Path) -> bool {
    fs::metadata(path).is_ok_and(|file| file.uid() == rustix::process::getuid().as_raw())
}

/// Stands for a workflow's name where only letters and digits will do.
pub fn name_mark(name: &str) -> String {
    digest([name])[..6].to_owned()
}

/// Twenty hexadecimal digits that depend on every part and on where it ends.
pub fn digest(parts: impl IntoIterator<Item = impl AsRef<[u8]>>) -> String {
    let mut hash = Sha256::new();
    for part in parts {
        hash.update((part.as_ref().len() as u64).to_le_bytes());
        hash.update(part);
    }
    hash.finalize()[..10].iter().map(|byte| format!("{byte:02x}")).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::formats::testing::workflow;

    #[test]
    fn an_edit_gives_new_slots_to_the_task_and_its_descendants_only() {
        let mut record = Record::default();
        let mut slots = |b: &str| {
            let tasks = format!("[{{id: a}}, {{id: b, {b}}}, {{id: c}}, {{id: d}}]");
            let edges = "[{from: a, to: b}, {from: b, to: c}, {from: a, to: d}]";
            record.assign_slots(&workflow(&format!("tasks: {tasks}\nedges: {edges}")).unwrap()).raw
        };
        assert_eq!(slots("command: x"), [0, 1, 2, 3]);
        assert_eq!(slots("command: x, memory: 9Gi"), [0, 1, 2, 3]);
        assert_eq!(slots("command: z"), [0, 4, 5, 3]);
        // The other command may have overwritten the first one's output.
        assert_eq!(slots("command: x"), [0, 6, 7, 3]);
    }

    #[test]
    fn a_run_has_one_runner_and_its_record_lasts() {
        let folder = tempfile::tempdir().unwrap();
        let open = || RecordFile::at(folder.path(), "flow");
        let (file, mut record) = (open().unwrap(), Record::default());
        assert!(open().is_err_and(|error| error.to_string() == "another runner is at work"));
        record.begin("flow");
        file.write(&record).unwrap();
        assert_eq!(file.read().unwrap(), record);
        fs::write(&file.path, "{").unwrap();
        assert!(file.read().unwrap_err().to_string().contains("it is damaged"));
    }
}
