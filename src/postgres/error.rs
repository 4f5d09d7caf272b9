use std::error::Error;
use std::io;

use tokio_rustls::rustls;

use crate::live::store::StoreError;

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum DatabaseError {
    /// Waiting will not help: the URL, the password, the rights or a certificate is wrong.
    #[error("{0}")]
    Settings(String),
    #[error("{0}")]
    Away(String),
    #[error("the database did not answer in time")]
    Timeout,
    #[error("this replica's lease has ended")]
    Deposed,
}

impl From<tokio_postgres::Error> for DatabaseError {
    fn from(error: tokio_postgres::Error) -> Self {
        if let Some(refusal) = error.as_db_error() {
            // Authorization, no such database, no such schema, and access rules.
            let is_lasting =
                matches!(refusal.code().code().get(..2), Some("28" | "3D" | "3F" | "42"));
            let message = refusal.message().to_owned();
            return if is_lasting { Self::Settings(message) } else { Self::Away(message) };
        }
        let Some(cause) = error.source() else { return Self::Away(error.to_string()) };
        let advice = match cause.to_string().as_str() {
            "password missing" => "; give --store-password-file, or set PGPASSWORD",
            _ => "",
        };
        let message = format!("{error}: {cause}{advice}");
        match cause.downcast_ref::<io::Error>() {
            Some(cause) if !cause.get_ref().is_some_and(|inner| inner.is::<rustls::Error>()) => {
                Self::Away(message)
            }
            _ => Self::Settings(message),
        }
    }
}

impl From<tokio::time::error::Elapsed> for DatabaseError {
    fn from(_: tokio::time::error::Elapsed) -> Self {
        Self::Timeout
    }
}

impl From<DatabaseError> for StoreError {
    fn from(error: DatabaseError) -> Self {
        io::Error::other(error).into()
    }
}
