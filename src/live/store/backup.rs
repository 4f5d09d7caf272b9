//! A store's records as one file: a line that names it, and then, gzipped, each key and each value
//! after its length. The checksum of gzip shows damage, and a missing end.

use std::io::{self, BufRead, BufReader, Read, Write};

use flate2::Compression;
use flate2::read::GzDecoder;
use flate2::write::GzEncoder;

use super::error::StoreError;
use super::layout;
use super::records::{Batch, Records, Store};
use crate::live::state::Snapshot;

const FIRST_LINE: &[u8] = b"dagstow backup 1\n";
const UNPACKED_BYTES: u64 = 1 << 30;

/// Records that are known to open.
pub struct Backup {
    records: Records,
    pub workflows: usize,
    pub nodes: usize,
}

#[derive(Debug, thiserror::Error)]
pub enum BackupError {
    #[error("it is not a backup; `dagstow store export` writes one")]
    Foreign,
    #[error("it is damaged, cut short or over {UNPACKED_BYTES} bytes when unpacked ({0})")]
    Damaged(#[from] io::Error),
    #[error("it holds workflows, nodes or learnt figures; --replace discards them")]
    Occupied,
    #[error(transparent)]
    Store(#[from] StoreError),
}

impl Backup {
    pub fn of(snapshot: &Snapshot) -> Self {
        let mut batch = layout::upgrade(&Records::new());
        batch.extend(layout::difference(&Snapshot::default(), snapshot));
        let records = batch.into_iter().filter_map(|(key, value)| Some((key, value?))).collect();
        Self { records, workflows: snapshot.runs.len(), nodes: snapshot.inventory.nodes.len() }
    }

    pub fn of_records(records: &Records) -> Result<Self, StoreError> {
        Ok(Self::of(&layout::restore_or_start(records)?))
    }

    pub fn to_bytes(&self) -> io::Result<Vec<u8>> {
        let mut file = GzEncoder::new(FIRST_LINE.to_vec(), Compression::fast());
        for part in self.records.iter().flat_map(|(key, value)| [key.as_bytes(), value]) {
            file.write_all(&(part.len() as u64).to_le_bytes())?;
            file.write_all(part)?;
        }
        file.finish()
    }

    pub fn from_bytes(bytes: &[u8]) -> Result<Self, BackupError> {
        let packed = bytes.strip_prefix(FIRST_LINE).ok_or(BackupError::Foreign)?;
        let mut file = BufReader::new(GzDecoder::new(packed).take(UNPACKED_BYTES));
        let mut records = Records::new();
        while !file.fill_buf()?.is_empty() {
            let key = String::from_utf8(part(&mut file)?).map_err(io::Error::other)?;
            records.insert(key, part(&mut file)?);
        }
        if file.get_ref().limit() == 0 {
            return Err(io::Error::from(io::ErrorKind::FileTooLarge).into());
        }
        Ok(Self::of(&layout::restore(&records)?))
    }

    /// Makes this the whole content of `store`, in one commit.
    pub fn restore(self, store: &mut impl Store, may_replace: bool) -> Result<(), BackupError> {
        let (present, empty) = (store.read_all()?, Self::of(&Snapshot::default()).records);
        if !may_replace && present.keys().any(|key| !empty.contains_key(key)) {
            return Err(BackupError::Occupied);
        }
        let mut batch: Batch = present.into_keys().map(|key| (key, None)).collect();
        batch.extend(self.records.into_iter().map(|(key, value)| (key, Some(value))));
        Ok(store.commit(&batch)?)
    }
}

fn part(file: &mut impl Read) -> io::Result<Vec<u8>> {
    let (mut length, mut part) = ([0; 8], Vec::new());
    file.read_exact(&mut length)?;
    let length = u64::from_le_bytes(length);
    match file.take(length).read_to_end(&mut part)? as u64 == length {
        true => Ok(part),
        false => Err(io::ErrorKind::UnexpectedEof.into()),
    }
}
