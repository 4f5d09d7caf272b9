use tonic::Status;

use super::error::ApiError;

/// Keeps work that takes long off the async threads.
pub async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> Result<T, ApiError> + Send + 'static,
) -> Result<T, Status> {
    let outcome = tokio::task::spawn_blocking(work).await;
    Ok(outcome.map_err(|_| Status::internal("the call crashed, which is a bug in dagstow"))??)
}
