//! The one place that reads the clocks.

use std::time::{Instant, SystemTime, UNIX_EPOCH};

use crate::protocol::time::{Now, Timestamp};

/// The monotonic clock, as the runtime sees it: a test that pauses the runtime pauses this too.
pub fn mono() -> Instant {
    tokio::time::Instant::now().into_std()
}

pub fn now() -> Now {
    let since_1970 = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
    Now { mono: mono(), wall: Timestamp::from_millis(since_1970.as_millis() as u64) }
}

/// Sleeps until `deadline`, or for ever if there is none.
pub async fn until(deadline: Option<Instant>) {
    match deadline {
        Some(deadline) => tokio::time::sleep_until(deadline.into()).await,
        None => std::future::pending().await,
    }
}
