use std::sync::Arc;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::error::ApiError;
use crate::live::LiveError;

/// A bound on concurrent calls.
#[derive(Clone)]
pub struct Quota {
    places: Arc<Semaphore>,
    size: usize,
    what: &'static str,
}

impl Quota {
    pub fn new(size: usize, what: &'static str) -> Self {
        Self { places: Arc::new(Semaphore::new(size.min(Semaphore::MAX_PERMITS))), size, what }
    }

    /// A place, or a refusal if all are taken.
    pub fn take(&self) -> Result<OwnedSemaphorePermit, ApiError> {
        let full = LiveError::Limit { what: self.what, limit: self.size };
        self.places.clone().try_acquire_owned().map_err(|_| full.into())
    }

    /// A place, as soon as one is free.
    pub async fn queue(&self) -> Result<OwnedSemaphorePermit, ApiError> {
        self.places.clone().acquire_owned().await.map_err(|_| LiveError::Closed.into())
    }
}
