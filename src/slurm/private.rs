//! A service for one runner, which nobody else can reach and which ends with the runner.
//!
//! It keeps what was learnt in the first of a user's numbered state folders that no other runner
//! has. So runs that follow each other share their knowledge, and runs side by side never meet.

use std::fs::{self, DirBuilder, File, TryLockError};
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{DirBuilderExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::time::Duration;

use tokio::net::UnixStream;
use tokio::process::{Child, Command};

use super::error::RunError;
use super::record::private_file;
use crate::formats::slurm::job;

const SOCKET: &str = "socket";
const LOG: &str = "service.log";
/// The longest path that every system takes for a socket.
const SOCKET_PATH_BYTES: usize = 100;
/// The service of a runner that was just killed may still hold the store for a moment.
const STARTS: u32 = 8;

pub struct PrivateService {
    folder: PathBuf,
    /// The folder, for a short way to a socket with a long path.
    handle: File,
    _lock: File,
    /// It ends when its standard input does, which is when the runner does, however that happens.
    child: Option<Child>,
}

impl PrivateService {
    /// `state_dir` defaults to the user's own place for state.
    pub async fn start(state_dir: Option<PathBuf>, cluster: &str) -> Result<Self, RunError> {
        let homeless = || io::Error::other("it is not set; give --state-dir");
        let root = state_dir.or_else(default_state_dir).ok_or_else(homeless);
        let root =
            root.map_err(RunError::at("$HOME"))?.join(format!("slurm-{}", job::name(cluster)));
        let mut service = Self::claim(&root).map_err(RunError::at(root))?;
        service.keep_alive().await?;
        Ok(service)
    }

    fn claim(root: &Path) -> io::Result<Self> {
        DirBuilder::new().recursive(true).mode(0o700).create(root)?;
        if !super::record::is_own(root) {
            return Err(io::Error::other("it belongs to another user; give another --state-dir"));
        }
        fs::set_permissions(root, fs::Permissions::from_mode(0o700))?;
        for number in 0_u32.. {
            let folder = std::path::absolute(root.join(number.to_string()))?;
            fs::create_dir_all(&folder)?;
            let lock = private_file(&folder.join("runner.lock"))?;
            if !matches!(lock.try_lock(), Err(TryLockError::WouldBlock)) {
                return Ok(Self { handle: File::open(&folder)?, folder, _lock: lock, child: None });
            }
        }
        Err(io::Error::other("every state folder is in use"))
    }

    pub fn socket(&self) -> PathBuf {
        match self.folder.join(SOCKET) {
            path if path.as_os_str().len() <= SOCKET_PATH_BYTES => path,
            _ => format!("/proc/self/fd/{}/{SOCKET}", self.handle.as_raw_fd()).into(),
        }
    }

    /// Starts the service unless it is running.
    pub(super) async fn keep_alive(&mut self) -> Result<(), RunError> {
        for start in 0..STARTS {
            if self.is_running() {
                return Ok(());
            }
            tokio::time::sleep(Duration::from_millis(200) * start).await;
            self.child = Some(self.spawn().map_err(RunError::at(&self.folder))?);
            while self.is_running() && UnixStream::connect(self.socket()).await.is_err() {
                tokio::time::sleep(Duration::from_millis(5)).await;
            }
        }
        Err(RunError::PrivateService { log: self.folder.join(LOG) })
    }

    fn is_running(&mut self) -> bool {
        self.child.as_mut().is_some_and(|child| matches!(child.try_wait(), Ok(None)))
    }

    fn spawn(&self) -> io::Result<Child> {
        // Whatever answers on the socket from now on is the new service.
        fs::remove_file(self.folder.join(SOCKET)).ok();
        let mut command = Command::new(std::env::current_exe()?);
        for (name, _) in std::env::vars_os() {
            if name.to_string_lossy().to_ascii_uppercase().starts_with("DAGSTOW_") {
                command.env_remove(name);
            }
        }
        command
            .args(["slurm", "private-service", "--state-dir=.", "--drain-timeout=1s"])
            .arg(format!("--grpc-addr=unix:{SOCKET}"))
            // A login node has many cores, and none of them is ours.
            .envs([("RAYON_NUM_THREADS", "2"), ("TOKIO_WORKER_THREADS", "2")])
            .current_dir(&self.folder)
            .process_group(0)
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .stderr(private_file(&self.folder.join(LOG))?)
            .spawn()
    }

    /// Returns once the service has closed its store.
    pub async fn stop(mut self) {
        if let Some(child) = &mut self.child {
            // This closes its standard input first.
            child.wait().await.ok();
        }
    }
}

fn default_state_dir() -> Option<PathBuf> {
    let stated =
        std::env::var_os("XDG_STATE_HOME").map(PathBuf::from).filter(|it| it.is_absolute());
    Some(stated.or_else(|| Some(std::env::home_dir()?.join(".local/state")))?.join("dagstow"))
}

/// Whether a process of this user listens on `address`. The kernel's table tells, so that nothing
/// is ever sent to the service of another user.
pub fn is_own_listener(address: SocketAddr) -> bool {
    let tables = ["/proc/net/tcp", "/proc/net/tcp6"].map(fs::read_to_string);
    let table: String = tables.into_iter().flatten().collect();
    is_only_listener(&table, address, rustix::process::getuid().as_raw())
}

fn is_only_listener(table: &str, address: SocketAddr, user: u32) -> bool {
    const LISTEN: &str = "0A";
    let IpAddr::V4(ip) = address.ip() else { return false };
    let host = format!("{:08X}", u32::from_ne_bytes(ip.octets()));
    let owner = |line: &str| {
        let [_, local, _, LISTEN, _, _, _, uid, ..] =
            line.split_whitespace().collect::<Vec<_>>()[..]
        else {
            return None;
        };
        let (bound, port) = local.split_once(':')?;
        let answers = bound.ends_with(&host) || bound.bytes().all(|digit| digit == b'0');
        (answers && u16::from_str_radix(port, 16) == Ok(address.port())).then(|| uid.parse::<u32>())
    };
    let owners: Vec<_> = table.lines().filter_map(owner).collect();
    !owners.is_empty() && owners.into_iter().all(|owner| owner == Ok(user))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_listener_of_the_same_user_counts() {
        let host = u32::from_ne_bytes([127, 0, 0, 1]);
        let row = |port: u16, state, uid| {
            format!("0: {host:08X}:{port:04X} 0:0 {state} 0:0 0:0 0 {uid} 0\n")
        };
        let is_own = |table: String| is_only_listener(&table, ([127, 0, 0, 1], 99).into(), 1000);
        assert!(is_own(row(99, "0A", 1000) + &row(98, "0A", 1001)));
        assert!(!is_own(row(99, "0A", 1001)) && !is_own(row(99, "01", 1000)));
    }

    #[test]
    fn runners_side_by_side_get_folders_of_their_own() {
        let parent = tempfile::tempdir().unwrap();
        let root = parent.path().join("state");
        let [first, second] = [(); 2].map(|()| PrivateService::claim(&root).unwrap());
        assert_eq!([first.folder, second.folder], ["0", "1"].map(|name| root.join(name)));
        assert_eq!(fs::metadata(root).unwrap().permissions().mode() & 0o777, 0o700);
    }
}
