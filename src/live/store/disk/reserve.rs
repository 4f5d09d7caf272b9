//! Space that is set aside on the store's volume. redb never overwrites what it holds, so even
//! removing a record takes room first.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};

use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64Mcg;

const FILE: &str = "reserve";
const LEAST_BYTES: u64 = 256 << 10;
/// A removal lists the pages that it frees, so the reserve grows with the database.
const DATABASE_BYTES_PER_BYTE: u64 = 32;
const BLOCK_BYTES: usize = 4096;

pub struct Reserve {
    file: File,
    database: PathBuf,
}

impl Reserve {
    pub fn open(directory: &Path, database: &Path) -> io::Result<Self> {
        let mut options = File::options();
        let file = options.write(true).create(true).truncate(false).open(directory.join(FILE))?;
        Ok(Self { file, database: database.to_owned() })
    }

    /// Takes the space that is due. If the volume has less, it keeps what it got.
    pub fn fill(&self) -> io::Result<()> {
        let (held, due) = (self.file.metadata()?.len(), self.due()?);
        if held > 2 * due {
            return self.file.set_len(due);
        }
        (held..due).step_by(BLOCK_BYTES).try_for_each(|offset| {
            // Zeros would take no room on a volume that compresses.
            let mut block = [0_u8; BLOCK_BYTES];
            Pcg64Mcg::seed_from_u64(offset).fill(&mut block[..]);
            self.file.write_all_at(&block, offset)
        })
    }

    pub fn release(&self) -> io::Result<()> {
        self.file.set_len(0)
    }

    /// Keeps half of what is due, however often it is called.
    pub fn release_half(&self) -> io::Result<()> {
        self.file.set_len(self.file.metadata()?.len().min(self.due()? / 2))
    }

    fn due(&self) -> io::Result<u64> {
        // The database is a sparse file, whose length says little.
        let database_bytes = fs::metadata(&self.database)?.blocks() * 512;
        Ok(LEAST_BYTES + database_bytes / DATABASE_BYTES_PER_BYTE)
    }
}
