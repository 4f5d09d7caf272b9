//! The folder of one run, which the nodes share: its jobs' output, and their exit statuses.
//!
//! Slurm forgets a job `MinJobAge` after its end. The statuses are for a runner that was away longer.

use std::fs::{self, File, TryLockError};
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use super::RunError;
use super::queue::{Ending, RunId};
use crate::model::TaskId;

pub struct Folder {
    path: String,
    /// Two runners of one workflow would submit its tasks twice.
    _lock: File,
}

impl Folder {
    pub fn open(parent: &Path, run: &RunId) -> Result<Self, RunError> {
        let open = || {
            let path = std::path::absolute(parent.join(&run.0))?;
            let text = path.to_str().filter(|text| !text.contains('\\')).ok_or_else(|| {
                io::Error::other("sbatch needs a path in UTF-8 and without a backslash")
            })?;
            fs::create_dir_all(path.join("status"))?;
            let lock = File::create(path.join("status/lock"))?;
            match lock.try_lock() {
                Err(TryLockError::WouldBlock) => Err(io::Error::other("another runner is at work")),
                // Some cluster file systems have no locks.
                _ => Ok(Self { path: text.to_owned(), _lock: lock }),
            }
        };
        open().map_err(|error| RunError::Folder { path: parent.join(&run.0), error })
    }

    pub fn path(&self) -> PathBuf {
        PathBuf::from(&self.path)
    }

    pub fn output_option(&self) -> String {
        format!("--output={}/%j-%x.out", self.path.replace('%', "%%"))
    }

    pub fn status_file(&self, task: TaskId) -> String {
        format!("{}/status/{}", self.path, task.index())
    }

    /// How the task's last job ended. One that left no status did not get to its end.
    pub fn ending(&self, task: TaskId) -> Ending {
        match fs::read_to_string(self.status_file(task)).unwrap_or_default().trim() {
            "" => Ending::Lost,
            "0" => Ending::Succeeded,
            _ => Ending::Failed,
        }
    }

    pub fn forget(&self, task: TaskId) -> Result<(), RunError> {
        let path = PathBuf::from(self.status_file(task));
        match fs::remove_file(&path) {
            Err(error) if error.kind() != ErrorKind::NotFound => {
                Err(RunError::Folder { path, error })
            }
            _ => Ok(()),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::process::Command;

    use super::*;
    use crate::formats::slurm::job;
    use crate::formats::testing::workflow;

    #[test]
    fn a_job_leaves_its_status_even_in_an_odd_folder() {
        let parent = tempfile::Builder::new().prefix("100%j $x'").tempdir().unwrap();
        let folder = Folder::open(parent.path(), &RunId("r".into())).unwrap();
        assert!(folder.output_option().contains("100%%j"));
        let task = TaskId::new(0);
        for (status, expected) in [(0, Ending::Succeeded), (3, Ending::Failed)] {
            let input = workflow(&format!("tasks: [{{id: a, command: exit {status}}}]")).unwrap();
            let script = job::script(&input, &[task], Some(&folder.status_file(task)));
            let exit = Command::new("bash").args(["-c", &script]).status().unwrap();
            assert_eq!((exit.code(), folder.ending(task)), (Some(status), expected));
        }
        folder.forget(task).unwrap();
        assert_eq!(folder.ending(task), Ending::Lost);
    }

    #[test]
    fn a_run_has_one_runner() {
        let parent = tempfile::tempdir().unwrap();
        let open = || Folder::open(parent.path(), &RunId("r".into()));
        let _first = open().unwrap();
        assert!(
            open().is_err_and(|error| error.to_string().ends_with("another runner is at work"))
        );
    }
}
