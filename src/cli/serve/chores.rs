use std::fmt::Display;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::Duration;

use tokio_util::sync::CancellationToken;

/// Does `chore` on a thread of its own until shutdown. A lasting error is logged once.
pub fn repeat<E: Display>(
    what: &'static str,
    pause: Duration,
    shutdown: &CancellationToken,
    chore: impl Fn() -> Result<(), E> + Send + 'static,
) {
    let shutdown = shutdown.clone();
    std::thread::spawn(move || {
        let mut last = None;
        while !shutdown.is_cancelled() {
            let error = catch_unwind(AssertUnwindSafe(&chore))
                .map_or(Some("a crash".to_owned()), |done| {
                    done.err().map(|error| error.to_string())
                });
            if let Some(error) =
                error.as_ref().filter(|_| error != last && !shutdown.is_cancelled())
            {
                tracing::error!(error, "{what} failed");
            }
            last = error;
            std::thread::sleep(pause);
        }
    });
}
