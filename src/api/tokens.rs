//! The token file: one token a line, then `read-only` or `read-write`, then perhaps `tenants=a,b`.

use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::time::Duration;

use subtle::ConstantTimeEq;
use tokio::sync::watch;

use super::access::Access;
use crate::formats::{FormatError, Source};

/// An editor may empty the file before it writes it, which must not end everybody's streams.
const SETTLE: Duration = Duration::from_millis(200);

type Entries = Vec<(String, Access)>;

/// The lines of a token file that are neither empty nor comments, with their numbers.
pub fn token_lines(text: &str) -> impl Iterator<Item = (usize, &str)> {
    (1..)
        .zip(text.lines().map(str::trim))
        .filter(|(_, line)| !line.is_empty() && !line.starts_with('#'))
}

/// Errors never show a line, since it may hold a token.
#[derive(Debug, thiserror::Error)]
#[error("the token file {path:?}: {problem}")]
pub struct TokenError {
    path: PathBuf,
    problem: Problem,
}

#[derive(Debug, thiserror::Error)]
enum Problem {
    #[error("there is no such file")]
    Missing,
    #[error("{0}")]
    Unreadable(std::io::Error),
    #[error("{0}")]
    NotText(String),
    #[error(
        "line {0} must be a token, then read-only or read-write, then nothing or tenants=NAME,NAME"
    )]
    Line(usize),
}

pub struct Tokens {
    path: PathBuf,
    known: watch::Sender<Entries>,
}

impl Tokens {
    pub fn load(path: PathBuf) -> Result<Self, TokenError> {
        match read(&path) {
            (entries, None) => {
                announce(&entries);
                Ok(Self { known: watch::Sender::new(entries), path })
            }
            (_, Some(problem)) => Err(TokenError { path, problem }),
        }
    }

    /// Only the good lines count from now on, so that a slip in one line cannot keep a revoked
    /// token alive. The earlier tokens stay only if the file is there and cannot be read.
    pub fn reload(&self) -> Result<(), TokenError> {
        let (mut entries, mut problem) = read(&self.path);
        if entries != *self.known.borrow() {
            std::thread::sleep(SETTLE);
            (entries, problem) = read(&self.path);
        }
        if entries != *self.known.borrow() && !matches!(problem, Some(Problem::Unreadable(_))) {
            announce(&entries);
            self.known.send_replace(entries);
        }
        problem.map_or(Ok(()), |problem| Err(TokenError { path: self.path.clone(), problem }))
    }

    pub(super) fn access(&self, token: &str) -> Option<Access> {
        look_up(&self.known.borrow(), token)
    }

    /// Resolves once `token` no longer gives exactly this `access`.
    pub(super) fn revoked(
        &self,
        token: String,
        access: Access,
    ) -> impl Future<Output = ()> + use<> {
        let mut known = self.known.subscribe();
        async move {
            // An error means that the service has stopped.
            let _ = known.wait_for(|known| look_up(known, &token).as_ref() != Some(&access)).await;
        }
    }
}

fn announce(entries: &Entries) {
    match entries.len() {
        0 => tracing::warn!("there is no token in the token file, so nobody is admitted"),
        tokens => tracing::info!(tokens, "the token file was read"),
    }
}

/// A token that stands on several lines may do what all of them allow.
fn look_up(known: &Entries, token: &str) -> Option<Access> {
    let lines = known.iter().filter(|(known, _)| known.as_bytes().ct_eq(token.as_bytes()).into());
    lines.map(|(_, access)| access.clone()).reduce(|all, one| all.intersection(&one))
}

/// The good lines, and the first thing that is wrong.
fn read(path: &Path) -> (Entries, Option<Problem>) {
    match std::fs::read(path).map(|bytes| Source::new("", bytes)) {
        Ok(source) => match source.text() {
            Ok(text) => parse(&text),
            Err(error) if error.error == FormatError::Empty => (Vec::new(), None),
            Err(error) => (Vec::new(), Some(Problem::NotText(error.error.to_string()))),
        },
        Err(error) if error.kind() == ErrorKind::NotFound => (Vec::new(), Some(Problem::Missing)),
        Err(error) => (Vec::new(), Some(Problem::Unreadable(error))),
    }
}

fn parse(text: &str) -> (Entries, Option<Problem>) {
    let (mut entries, mut problem) = (Vec::new(), None);
    for (number, line) in token_lines(text) {
        match entry(line) {
            Some(entry) => entries.push(entry),
            None => problem = problem.or(Some(Problem::Line(number))),
        }
    }
    (entries, problem)
}

fn entry(line: &str) -> Option<(String, Access)> {
    let mut words = line.split_whitespace();
    let token = words.next()?.to_owned();
    let access = match words.next()?.to_ascii_lowercase().as_str() {
        "read-only" => Access::READ,
        "read-write" => Access::WRITE,
        _ => return None,
    };
    let binding = words.collect::<Vec<_>>().join(" ");
    if binding.is_empty() {
        return Some((token, access));
    }
    let (key, names) = binding.split_once('=')?;
    let tenants: Vec<_> = names.split(',').map(str::trim).collect();
    let is_name = |name: &&str| !name.is_empty() && !name.contains([' ', '=', ';', '"', '\'']);
    (key.trim().eq_ignore_ascii_case("tenants") && tenants.iter().all(is_name))
        .then(|| (token, access.bound_to(&tenants)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_line_may_bind_its_token_to_tenants() {
        let access = |text| look_up(&parse(text).0, "t").unwrap();
        assert!(access("t read-write").is_unbound() && access("t read-only").may_see("any"));
        for text in ["t read-write tenants=b,a", "t\tREAD-WRITE  Tenants = a, b, a\r\n"] {
            let access = access(text);
            assert_eq!(access.tenants().unwrap(), ["a", "b"]);
            assert!(access.may_write() && !access.is_unbound() && access.may_see("a"));
            assert!(!access.may_see("A") && !access.may_see(""));
        }
        let thrice = "t read-write tenants=a,b\nt read-only\nt read-write tenants=b,c";
        assert_eq!(access(thrice), Access::READ.bound_to(&["b"]));
    }

    #[test]
    fn a_binding_that_is_not_understood_admits_nobody() {
        for rest in ["tenants=", "tenants=a,", "tenants=a b", "tenants=a;b", "tenant=a", "a,b"] {
            let (entries, problem) = parse(&format!("\nt read-only {rest}"));
            assert!(entries.is_empty() && matches!(problem, Some(Problem::Line(2))), "{rest}");
        }
    }

    #[test]
    fn a_token_is_revoked_whatever_else_is_wrong_with_the_file() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("tokens");
        std::fs::write(&path, "old read-write\nkept read-only").unwrap();
        let tokens = Tokens::load(path.clone()).unwrap();

        std::fs::write(&path, "new read-wirte\nkept read-only").unwrap();
        assert!(tokens.reload().unwrap_err().to_string().contains("line 1"));
        let access = ["old", "new", "kept"].map(|token| tokens.access(token));
        assert_eq!(access, [None, None, Some(Access::READ)]);

        std::fs::remove_file(&path).unwrap();
        assert!(tokens.reload().is_err() && tokens.access("kept").is_none());
    }
}
