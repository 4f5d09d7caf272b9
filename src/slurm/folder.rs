//! The folder of one run, which the nodes share: its jobs' output, and their exit statuses.
//!
//! Slurm forgets a job `MinJobAge` after its end. The statuses tell a later runner what is done.

use std::fs;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use super::error::RunError;
use super::queue::{JobId, Slot};
use crate::formats::slurm::job::quote;

pub struct Folder(String);

/// What a job wrote at its end. One that wrote nothing did not get that far.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Status {
    pub has_succeeded: bool,
    pub job: Option<JobId>,
    pub node: String,
    pub seconds: u64,
}

impl Folder {
    pub fn open(parent: &Path, run: &str) -> Result<Self, RunError> {
        let open = || {
            let path = std::path::absolute(parent.join(run))?;
            let text = path.to_str().filter(|text| !text.contains('\\')).ok_or_else(|| {
                io::Error::other("sbatch needs a path in UTF-8 and without a backslash")
            })?;
            fs::create_dir_all(path.join("status"))?;
            Ok(Self(text.to_owned()))
        };
        open().map_err(RunError::at(parent.join(run)))
    }

    pub fn path(&self) -> &Path {
        Path::new(&self.0)
    }

    /// A file's name starts with the job's id as `squeue` shows it.
    pub fn output_option(&self, is_array: bool) -> String {
        let job = if is_array { "%A_%a" } else { "%j" };
        format!("--output={}/{job}-%x.out", self.0.replace('%', "%%"))
    }

    /// Ends a job's script, after the task of the slot in `$dagstow_slot` has run.
    pub fn epilogue(&self, is_array: bool) -> String {
        let job =
            if is_array { "${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID" } else { "$SLURM_JOB_ID" };
        let file = format!("{}/status/$dagstow_slot", quote(&self.0));
        format!(
            "status=$?\necho \"$status {job} $SLURMD_NODENAME $SECONDS\" >{file}\nexit $status\n"
        )
    }

    fn status_file(&self, slot: Slot) -> PathBuf {
        self.path().join(format!("status/{slot}"))
    }

    pub fn status(&self, slot: Slot) -> Option<Status> {
        let text = fs::read_to_string(self.status_file(slot)).ok()?;
        let mut words = text.split_whitespace();
        Some(Status {
            has_succeeded: words.next()? == "0",
            job: words.next().and_then(|job| job.parse().ok()),
            node: words.next().unwrap_or_default().to_owned(),
            seconds: words.next().and_then(|seconds| seconds.parse().ok()).unwrap_or(0),
        })
    }

    /// Makes the status agree with Slurm, which can know better than the job.
    pub fn correct(&self, slot: Slot, has_succeeded: bool) -> Result<(), RunError> {
        match self.status(slot).is_some_and(|status| status.has_succeeded) {
            false if has_succeeded => fs::write(self.status_file(slot), "0\n")
                .map_err(RunError::at(self.status_file(slot))),
            true if !has_succeeded => self.forget(slot),
            _ => Ok(()),
        }
    }

    pub fn forget(&self, slot: Slot) -> Result<(), RunError> {
        match fs::remove_file(self.status_file(slot)) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
            other => other.map_err(RunError::at(self.status_file(slot))),
        }
    }

    /// Changes when a job ends, and costs Slurm nothing to ask for.
    pub fn last_change(&self) -> Option<SystemTime> {
        // Opening makes a network file system check what it has cached.
        fs::File::open(self.path().join("status")).ok()?.metadata().ok()?.modified().ok()
    }
}

#[cfg(test)]
mod tests {
    use std::process::Command;

    use super::*;

    #[test]
    fn a_job_leaves_its_status_even_in_an_odd_folder() {
        let parent = tempfile::Builder::new().prefix("100%j $x'").tempdir().unwrap();
        let folder = Folder::open(parent.path(), "r").unwrap();
        assert!(folder.output_option(false).contains("100%%j"));
        for code in [3, 0] {
            let script = format!("dagstow_slot=4; (exit {code})\n{}", folder.epilogue(false));
            let variables = [("SLURM_JOB_ID", "7"), ("SLURMD_NODENAME", "n")];
            let exit = Command::new("bash").args(["-c", &script]).envs(variables).status().unwrap();
            let Status { has_succeeded, job, node, .. } = folder.status(4).unwrap();
            assert_eq!((exit.code(), has_succeeded), (Some(code), code == 0));
            assert_eq!((job, &*node), ("7".parse().ok(), "n"));
        }
        folder.correct(4, false).unwrap();
        assert_eq!(folder.status(4), None);
        folder.correct(4, true).unwrap();
        assert!(folder.status(4).unwrap().has_succeeded);
    }
}
