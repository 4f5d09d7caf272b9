/// Raised whenever an older dagstow would misread the records.
pub const FORMAT: u32 = 2;

#[derive(Debug, thiserror::Error)]
pub enum StoreError {
    #[error("another dagstow is using it")]
    InUse,
    #[error(
        "it has format version {0}, but this dagstow reads only up to {FORMAT}; use a newer dagstow"
    )]
    Newer(u32),
    #[error("it is damaged ({0}); restore a backup, or move it away to start empty")]
    Damaged(String),
    #[error(transparent)]
    Io(#[from] std::io::Error),
}

pub fn damaged(what: impl ToString) -> StoreError {
    StoreError::Damaged(what.to_string())
}
