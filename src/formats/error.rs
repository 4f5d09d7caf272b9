use crate::model::InputError;
use crate::proto::MessageError;

/// Why some text could not be read or written.
#[derive(Debug, Clone, PartialEq, thiserror::Error)]
pub enum FormatError {
    #[error("it is empty")]
    Empty,
    #[error("{0}; save it as UTF-8")]
    Encoding(String),
    #[error("{what} of more than {limit} is refused")]
    TooLarge { what: &'static str, limit: &'static str },
    #[error("it comes to more than {limit} {what}, which is the limit for input of its size")]
    OverBudget { what: &'static str, limit: usize },
    /// A format that dagstow knows, but cannot use.
    #[error("it is {what}, which dagstow cannot use; {advice}")]
    Unusable { what: &'static str, advice: &'static str },
    #[error("it is not {0}")]
    Unrecognised(&'static str),
    #[error("bad {format}: {problem}")]
    Syntax { format: &'static str, problem: String },
    #[error(transparent)]
    Content(#[from] MessageError),
}

impl FormatError {
    pub fn syntax(format: &'static str, problem: impl ToString) -> Self {
        Self::Syntax { format, problem: problem.to_string() }
    }

    /// `owner` is the task, node, edge or line at fault.
    pub fn field(owner: impl Into<String>, problem: impl Into<String>) -> Self {
        Self::Content(MessageError::field(owner, problem))
    }
}

impl From<InputError> for FormatError {
    fn from(error: InputError) -> Self {
        Self::Content(error.into())
    }
}

/// A [`FormatError`] and the file that has it.
#[derive(Debug, Clone, PartialEq, thiserror::Error)]
#[error("{file}: {error}")]
pub struct FileError {
    pub file: String,
    pub error: FormatError,
}
