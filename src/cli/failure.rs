use std::error::Error;
use std::io::{self, Write};
use std::process::ExitCode;

use tonic::{Code, Status};

use crate::formats::output::WriteError;
use crate::formats::output::text::plain;
use crate::formats::{FileError, FormatError};
use crate::model::InputError;
use crate::planner::PlanError;

/// Why a command failed, which decides its exit status.
#[derive(Debug, thiserror::Error)]
pub enum Failure {
    /// Status 2, like every variant about files.
    #[error("{0}")]
    Usage(String),
    #[error("{file}: {error}")]
    Unreadable { file: String, error: io::Error },
    #[error(transparent)]
    File(#[from] FileError),
    #[error(transparent)]
    Format(#[from] FormatError),
    /// Status 3, unless it is about the input.
    #[error(transparent)]
    Plan(#[from] PlanError),
    /// The status that the same cause has without a service.
    #[error("{}", refusal(.0))]
    Refused(#[from] Status),
    /// Status 1: the command worked, and its answer is no.
    #[error("{0}")]
    Negative(String),
    #[error("cannot write the result: {0}")]
    Output(#[from] io::Error),
    /// Status 1: something outside the input failed.
    #[error("{0}")]
    Runtime(String),
}

impl Failure {
    /// Keeps the causes, which is where network errors say what happened.
    pub fn runtime(error: impl Error + 'static) -> Self {
        Self::Runtime(with_causes(&error))
    }

    pub fn report(self) -> ExitCode {
        // A reader such as `head` has all that it wanted.
        if matches!(&self, Self::Output(error) if error.kind() == io::ErrorKind::BrokenPipe) {
            return ExitCode::SUCCESS;
        }
        if tracing::enabled!(tracing::Level::ERROR) {
            tracing::error!("{self}");
        } else {
            let _ = writeln!(io::stderr(), "error: {}", plain(&self.to_string()));
        }
        ExitCode::from(self.status())
    }

    fn status(&self) -> u8 {
        match self {
            Self::Usage(_) | Self::Unreadable { .. } | Self::File(_) | Self::Format(_) => 2,
            Self::Plan(PlanError::Input(_)) => 2,
            Self::Plan(PlanError::Impossible { .. } | PlanError::NotFound(_)) => 3,
            Self::Refused(status) => match status.code() {
                Code::InvalidArgument | Code::NotFound | Code::AlreadyExists => 2,
                Code::FailedPrecondition => 3,
                _ => 1,
            },
            Self::Plan(_) | Self::Negative(_) | Self::Output(_) | Self::Runtime(_) => 1,
        }
    }
}

/// An error and its causes in one line, without the wrappers that say nothing.
pub fn with_causes(error: &(dyn Error + 'static)) -> String {
    let causes = std::iter::successors(Some(error), |&error| error.source());
    let mut messages: Vec<_> = causes.map(ToString::to_string).collect();
    if error.is::<tonic::transport::Error>() && messages.len() > 1 {
        messages.retain(|message| message != "transport error");
    }
    messages.dedup_by(|cause, effect| effect.contains(&**cause));
    messages.join(": ")
}

/// A status has a source only if it comes from the connection, and not from the service.
fn refusal(status: &Status) -> String {
    match status.source() {
        Some(cause) => format!("the connection to the service failed: {}", with_causes(cause)),
        None => status.message().to_owned(),
    }
}

impl From<InputError> for Failure {
    fn from(error: InputError) -> Self {
        Self::Format(error.into())
    }
}

impl From<WriteError> for Failure {
    fn from(error: WriteError) -> Self {
        match error {
            WriteError::Format(error) => error.into(),
            WriteError::Io(error) => error.into(),
        }
    }
}
