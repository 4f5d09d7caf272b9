use crate::model::InputError;

/// Why a message does not describe a workflow, a cluster, options or a plan.
#[derive(Debug, Clone, PartialEq, thiserror::Error)]
pub enum MessageError {
    #[error(transparent)]
    Input(#[from] InputError),
    #[error("{owner}: {problem}")]
    Field { owner: String, problem: String },
}

impl MessageError {
    /// `owner` is the task, node or edge at fault.
    pub fn field(owner: impl Into<String>, problem: impl Into<String>) -> Self {
        Self::Field { owner: owner.into(), problem: problem.into() }
    }
}

/// Sizes are signed on the wire, as many languages have no other integers.
pub(super) fn unsigned(
    bytes: i64,
    field: &str,
    owner: impl FnOnce() -> String,
) -> Result<u64, MessageError> {
    u64::try_from(bytes).map_err(|_| {
        MessageError::field(owner(), format!("{field} is {bytes}, but must not be negative"))
    })
}

/// Refuses an enum value from a newer client, where prost's getters would take the default.
pub(crate) fn known<E: TryFrom<i32>>(
    value: i32,
    field: &str,
    owner: &str,
) -> Result<E, MessageError> {
    E::try_from(value)
        .map_err(|_| MessageError::field(owner, format!("{field} has the unknown value {value}")))
}
