//! The one place that reads the clocks.

use std::time::Instant;

use crate::protocol::time::{Now, Timestamp};

/// The monotonic clock, as the runtime sees it: a test that pauses the runtime pauses this too.
pub fn mono() -> Instant {
    tokio::time::Instant::now().into_std()
}

#[cfg(not(test))]
pub fn now() -> Now {
    let since_1970 = std::time::UNIX_EPOCH.elapsed().unwrap_or_default();
    Now { mono: mono(), wall: Timestamp::from_millis(since_1970.as_millis() as u64) }
}

/// In tests, the wall clock runs on simulated time too, from 2024-05-01T10:00:00Z.
#[cfg(test)]
pub fn now() -> Now {
    thread_local!(static START: Instant = mono());
    Now { mono: START.with(|start| *start), wall: Timestamp::from_millis(1_714_557_600_000) }.at(mono())
}

/// Sleeps until `deadline`, or for ever if there is none.
pub async fn until(deadline: Option<Instant>) {
    match deadline {
        Some(deadline) => tokio::time::sleep_until(deadline.into()).await,
        None => std::future::pending().await,
    }
}
