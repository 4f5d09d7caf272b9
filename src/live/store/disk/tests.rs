use std::os::unix::fs::{FileExt, MetadataExt};

use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64Mcg;

use super::*;

/// The flags and the geometry, which no checksum covers.
const BARE_HEADER: std::ops::Range<usize> = 9..32;
const COMMIT_SLOTS: std::ops::Range<usize> = 64..320;

type Files = Vec<(&'static str, Vec<u8>)>;

fn put(key: &str, bytes: usize) -> (String, Option<Vec<u8>>) {
    (key.to_owned(), Some(vec![7; bytes]))
}

fn files(directory: &Path) -> Files {
    [FILE, witness::FILE].map(|name| (name, fs::read(directory.join(name)).unwrap())).into()
}

/// The records of a store, and its files as a kill and as a shutdown leave them.
fn written() -> (Records, [Files; 2]) {
    let directory = tempfile::tempdir().unwrap();
    let mut disk = Disk::open(directory.path()).unwrap();
    for commit in 0..12 {
        let batch = [put(&format!("key {commit}"), 500 * commit), put("shared", commit)];
        disk.commit(&batch.into()).unwrap();
    }
    let (records, killed) = (disk.read_all().unwrap(), files(directory.path()));
    drop(disk);
    (records, [killed, files(directory.path())])
}

fn open_flipped(files: &Files, file: usize, byte: usize, bit: u8) -> Result<Records, StoreError> {
    let directory = tempfile::tempdir().unwrap();
    for (name, bytes) in files {
        fs::write(directory.path().join(name), bytes).unwrap();
    }
    let (name, bytes) = &files[file];
    let flipped = File::options().write(true).open(directory.path().join(name)).unwrap();
    flipped.write_all_at(&[bytes[byte] ^ (1 << bit)], byte as u64).unwrap();
    Disk::open(directory.path())?.read_all()
}

#[test]
fn a_store_with_a_flipped_bit_opens_whole_or_is_refused() {
    let (records, images) = written();
    let mut rng = Pcg64Mcg::seed_from_u64(1);
    for files in images {
        let database = &files[0].1;
        let used: Vec<_> = (0..database.len()).filter(|&byte| database[byte] != 0).collect();
        let mut flips: Vec<_> =
            BARE_HEADER.flat_map(|byte| (0..8).map(move |bit| (byte, bit))).collect();
        for _ in 0..60 {
            flips.push((rng.random_range(COMMIT_SLOTS), rng.random_range(0..8)));
            flips.push((*used.choose(&mut rng).unwrap(), rng.random_range(0..8)));
        }
        let mut refused = 0;
        for &(byte, bit) in &flips {
            match open_flipped(&files, 0, byte, bit) {
                Ok(found) => assert!(found == records, "byte {byte}, bit {bit}"),
                Err(StoreError::Damaged(_)) => refused += 1,
                Err(error) => panic!("byte {byte}, bit {bit}: {error}"),
            }
        }
        assert!(0 < refused && refused < flips.len());
    }
}

#[test]
fn a_flipped_bit_of_the_witness_costs_nothing() {
    let (records, [killed, _]) = written();
    for byte in 0..killed[1].1.len() {
        assert!(open_flipped(&killed, 1, byte, 7).unwrap() == records);
    }
}

#[test]
fn an_earlier_database_is_refused_and_a_missing_one_starts_empty() {
    let directory = tempfile::tempdir().unwrap();
    let (open, path) = (|| Disk::open(directory.path()).unwrap(), directory.path().join(FILE));
    open().commit(&[put("first", 1)].into()).unwrap();
    let earlier = fs::read(&path).unwrap();
    open().commit(&[put("second", 1)].into()).unwrap();
    fs::write(&path, earlier).unwrap();
    let refusal = open().read_all().unwrap_err().to_string();
    assert!(refusal.contains("ends at commit 1, but last-commit says 2"), "{refusal}");
    fs::remove_file(&path).unwrap();
    assert!(open().read_all().unwrap().is_empty());
}

#[test]
fn only_a_batch_that_leaves_less_behind_may_use_the_reserve() {
    let directory = tempfile::tempdir().unwrap();
    let mut disk = Disk::open(directory.path()).unwrap();
    disk.commit(&[put("a", 10), put("b", 10)].into()).unwrap();
    let remove = |key: &str| (key.to_owned(), None);
    for (batch, expected) in [
        (vec![remove("a"), put("b", 100)], true),
        (vec![remove("never written"), put("b", 10)], true),
        (vec![put("b", 11)], false),
        (vec![remove("never written"), remove("nor this"), put("c", 1)], false),
    ] {
        let batch = Batch::from_iter(batch);
        assert_eq!(disk.transact(|db| frees_room(db, &batch)).unwrap(), expected, "{batch:?}");
    }
}

#[test]
fn the_reserve_is_not_spent_on_records_that_are_stored_already() {
    let directory = tempfile::tempdir().unwrap();
    let mut disk = Disk::open(directory.path()).unwrap();
    let mut batch: Batch = (0..500).map(|key| put(&key.to_string(), 3000)).collect();
    disk.commit(&batch).unwrap();
    let bytes = || fs::metadata(directory.path().join(FILE)).unwrap().blocks() * 512;
    let before = bytes();
    batch.insert("0".to_owned(), None);
    disk.write_on_full_volume(&batch, ErrorKind::StorageFull.into()).unwrap();
    assert!(bytes() < before + (256 << 10));
    assert_eq!(disk.read_all().unwrap().len(), 499);
}
