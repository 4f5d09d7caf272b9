//! The number of the latest commit, kept outside the database.
//!
//! redb keeps its last two commits, and one bit without a checksum says which is current. Only a
//! second file can tell that this bit has flipped.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;

pub const FILE: &str = "last-commit";

pub struct Witness(File);

impl Witness {
    pub fn open(directory: &Path) -> io::Result<Self> {
        let mut options = File::options();
        options.read(true).write(true).create(true).truncate(false);
        options.open(directory.join(FILE)).map(Self)
    }

    /// A commit that the database must hold: 0 if this file is new, or is itself damaged.
    pub fn last_commit(&self) -> u64 {
        let mut words = [[0; 8]; 2];
        let read = self.0.read_exact_at(words.as_flattened_mut(), 0);
        let [number, complement] = words.map(u64::from_le_bytes);
        if read.is_ok() && number == !complement { number } else { 0 }
    }

    /// Called once the commit is durable. A number that lags behind refuses no good store, so this
    /// neither waits for the disk nor fails the commit.
    pub fn record(&self, commit: u64) {
        let words = [commit, !commit].map(u64::to_le_bytes);
        if let Err(error) = self.0.write_all_at(words.as_flattened(), 0) {
            tracing::warn!(%error, "{FILE} could not be written");
        }
    }
}
