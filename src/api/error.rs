use tonic::{Code, Status};

use crate::formats::{FileError, FormatError};
use crate::live::LiveError;
use crate::planner::{PlanError, Violation};
use crate::proto::MessageError;

/// Proxies drop replies with long headers, which is where gRPC puts the message.
const MESSAGE_CHARS: usize = 2000;

/// Why a call failed.
#[derive(Debug, Clone, PartialEq, thiserror::Error)]
pub enum ApiError {
    #[error(transparent)]
    Message(#[from] MessageError),
    #[error(transparent)]
    Format(#[from] FormatError),
    #[error(transparent)]
    File(#[from] FileError),
    #[error(transparent)]
    Plan(#[from] PlanError),
    #[error(transparent)]
    Invalid(#[from] Violation),
    #[error(transparent)]
    Live(#[from] LiveError),
    #[error("this token may not act for tenant {0:?}")]
    OtherTenant(String),
}

impl ApiError {
    pub fn request(problem: impl Into<String>) -> Self {
        MessageError::field("the request", problem).into()
    }

    pub fn code(&self) -> Code {
        match self {
            Self::Message(_) | Self::Format(_) | Self::File(_) => Code::InvalidArgument,
            Self::OtherTenant(_) => Code::PermissionDenied,
            Self::Invalid(_) => Code::FailedPrecondition,
            Self::Plan(error) => match error {
                PlanError::Input(_) => Code::InvalidArgument,
                PlanError::Impossible { .. } | PlanError::NotFound(_) => Code::FailedPrecondition,
                PlanError::Cancelled => Code::Cancelled,
                PlanError::Unsound(_) => Code::Internal,
            },
            Self::Live(error) => match error {
                LiveError::Input(_) => Code::InvalidArgument,
                LiveError::UnknownWorkflow(_) | LiveError::UnknownTask { .. } => Code::NotFound,
                LiveError::Conflict { .. } => Code::AlreadyExists,
                LiveError::Precondition { .. } => Code::FailedPrecondition,
                LiveError::Crashed => Code::Internal,
                LiveError::Limit { .. } => Code::ResourceExhausted,
                LiveError::Store(_) | LiveError::StateDir { .. } | LiveError::Closed => {
                    Code::Unavailable
                }
            },
        }
    }
}

impl From<ApiError> for Status {
    fn from(error: ApiError) -> Self {
        Self::new(error.code(), error.to_string().chars().take(MESSAGE_CHARS).collect::<String>())
    }
}

/// tonic calls an oversized message `OUT_OF_RANGE`, where other gRPC servers say this.
pub fn oversize_as_exhausted(status: Status) -> Status {
    match status.code() {
        Code::OutOfRange => {
            Status::resource_exhausted(format!("{} (--max-message-size)", status.message()))
        }
        _ => status,
    }
}
