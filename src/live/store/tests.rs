use std::fs;
use std::io::ErrorKind;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use redb::backends::InMemoryBackend;
use redb::{BackendError, StorageBackend};

use super::fuzz::fuzz_store;
use super::*;
use crate::live::tests::{bag, submission, upserting};
use crate::live::{Clock, Live, LiveError, Outcome, Pace, Report, Settings};
use crate::model::{Model, Node};

/// A store that outlives its journal.
#[derive(Clone, Default)]
pub struct Memory(Arc<std::sync::Mutex<Records>>);

impl Store for Memory {
    fn read_all(&mut self) -> Result<Records, StoreError> {
        Ok(self.0.lock().unwrap().clone())
    }

    fn commit(&mut self, batch: &Batch) -> Result<(), StoreError> {
        let mut records = self.0.lock().unwrap();
        for (key, value) in batch.clone() {
            match value {
                Some(value) => records.insert(key, value),
                None => records.remove(&key),
            };
        }
        Ok(())
    }
}

/// A device that fills up after a number of operations, and keeps what was written until then.
#[derive(Debug, Clone)]
struct Device {
    bytes: Arc<InMemoryBackend>,
    operations_left: Arc<AtomicUsize>,
}

impl Device {
    fn new() -> Self {
        Self { bytes: Arc::default(), operations_left: Arc::new(usize::MAX.into()) }
    }

    fn open(&self) -> Live {
        let device = self.clone();
        let disk = Disk::with(move |builder| builder.create_with_backend(device.clone()));
        Live::with_store(Settings::default(), disk, Clock::System).unwrap()
    }

    fn spend(&self) -> Result<(), BackendError> {
        let left = self.operations_left.try_update(Relaxed, Relaxed, |left| left.checked_sub(1));
        left.map(drop).map_err(|_| BackendError::Io(ErrorKind::StorageFull.into()))
    }
}

impl StorageBackend for Device {
    fn len(&self) -> Result<u64, BackendError> {
        self.bytes.len()
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        self.bytes.read(offset, out)
    }

    fn set_len(&self, len: u64) -> Result<(), BackendError> {
        self.spend().and_then(|()| self.bytes.set_len(len))
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        self.spend()
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        self.spend().and_then(|()| self.bytes.write(offset, data))
    }
}

pub fn fill(live: &Live) {
    live.update_nodes(upserting(["n0", "n1"].map(|name| Node::new(name, 1.0, 100)))).unwrap();
    live.submit(submission("w", &bag(70, 10), Model::Task, Pace::Released)).unwrap();
}

fn succeed(live: &Live, task: &str) -> Result<(), LiveError> {
    live.report("w".into(), &[Report::new(task, Outcome::Succeeded)]).map(drop)
}

fn refusal(directory: &Path) -> String {
    Live::open(Settings::default(), directory, Clock::System).err().unwrap().to_string()
}

#[test]
fn a_directory_serves_one_process_at_a_time_and_keeps_its_state() {
    let root = tempfile::tempdir().unwrap();
    let directory = root.path().join("not/yet");
    let live = Live::open(Settings::default(), &directory, Clock::System).unwrap();
    fill(&live);
    assert!(refusal(&directory).ends_with("another dagstow is using it"));
    let before = live.snapshot();
    drop(live);
    assert_eq!(
        Live::open(Settings::default(), &directory, Clock::System).unwrap().snapshot(),
        before
    );
}

#[test]
fn a_damaged_file_is_refused_and_never_taken_for_an_empty_one() {
    let directory = tempfile::tempdir().unwrap();
    fill(&Live::open(Settings::default(), directory.path(), Clock::System).unwrap());
    let path = directory.path().join(disk::FILE);
    let whole = fs::read(&path).unwrap();
    let mut flipped = whole.clone();
    for at in (0..whole.len()).filter(|&at| whole[at..].starts_with(b"t69")) {
        flipped[at] ^= 1;
    }
    for bytes in [&[][..], b"not a database", &whole[..whole.len() / 2], &flipped] {
        fs::write(&path, bytes).unwrap();
        let message = refusal(directory.path());
        assert!(message.contains("it is damaged"), "{message}");
    }
}

#[test]
fn a_missing_record_is_noticed() {
    let mut store = Memory::default();
    fill(&Live::with_store(Settings::default(), store.clone(), Clock::System).unwrap());
    let records = store.read_all().unwrap();
    for key in records.keys().filter(|key| !key.contains("node/") && !key.contains("revision/")) {
        let mut fewer = records.clone();
        fewer.remove(key);
        assert!(matches!(layout::restore(&fewer), Err(StoreError::Damaged(_))), "{key}");
    }
}

#[test]
fn only_what_changed_is_written() {
    let live = Live::in_memory(Settings::default(), Clock::System);
    fill(&live);
    let before = live.snapshot();
    let running = live.snapshot().plan("w", 0.0).unwrap().placements.remove(0).task;
    live.report("w".into(), &[Report::new(running, Outcome::Running)]).unwrap();
    assert_eq!(layout::difference(&before, &live.snapshot()).len(), 2, "the head and one page");
}

#[test]
fn an_idle_tick_leaves_the_disk_alone() {
    let device = Device::new();
    let live = device.open();
    fill(&live);
    let left = device.operations_left.load(Relaxed);
    live.tick().and_then(|()| live.repair()).unwrap();
    assert_eq!(device.operations_left.load(Relaxed), left);
}

#[test]
fn a_disk_that_fills_at_any_point_loses_nothing_and_recovers() {
    for operations in 0.. {
        let device = Device::new();
        let live = device.open();
        fill(&live);
        let before = live.snapshot();
        device.operations_left.store(operations, Relaxed);
        let Err(error) = live.delete("w".into()) else { return assert!(operations > 2) };
        assert!(matches!(error, LiveError::Store(_)));
        assert!(succeed(&live, "t0").is_err() && live.tick().is_ok() && !live.store_is_healthy());
        assert!(live.snapshot() == before);
        assert_eq!(live.counters().store_failures, 3, "the deletion twice, and the report");

        device.operations_left.store(usize::MAX, Relaxed);
        if operations % 2 == 0 { live.tick() } else { succeed(&live, "t69") }.unwrap();
        assert!(live.store_is_healthy());
        let after = live.snapshot();
        drop(live);
        assert_eq!(device.open().snapshot(), after);
    }
}

#[test]
fn a_backup_that_is_damaged_or_cut_short_is_refused() {
    let live = Live::in_memory(Settings::default(), Clock::System);
    fill(&live);
    let file = Backup::of(&live.snapshot()).to_bytes().unwrap();
    assert_eq!(Backup::from_bytes(&file).unwrap().workflows, 1);
    for at in 0..file.len() {
        assert!(Backup::from_bytes(&file[..at]).is_err(), "cut at {at}");
        let mut flipped = file.clone();
        flipped[at] ^= 1;
        // Some bits, such as those of gzip's time stamp, mean nothing.
        let read = Backup::from_bytes(&flipped).map(|backup| backup.to_bytes().unwrap());
        assert!(read.ok().is_none_or(|bytes| bytes == file), "flipped at {at}");
    }
}

#[test]
fn damaged_records_open_whole_or_are_refused() {
    let rng = &mut crate::planner::testing::rng(1);
    for length in (4..16).cycle().take(3000) {
        fuzz_store(&(0..length).map(|_| rand::RngExt::random(rng)).collect::<Vec<u8>>());
    }
}
