//! The one place that reads the clocks, and notices when the system's has been stepped.

use std::sync::atomic::{AtomicU8, Ordering};
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

use crate::protocol::time::{Era, Eras, Now, Timestamp, millis_between};

/// The two clocks are read in whole milliseconds and not at once, so they may seem this far apart
/// without a step.
const JITTER_MS: i64 = 2;
/// A reading of both clocks that took longer than this was interrupted, and proves no step.
const PROMPT_READING: Duration = Duration::from_micros(500);
const MAX_READINGS: usize = 8;

/// The monotonic clock, as the runtime sees it: a test that pauses the runtime pauses this too.
pub fn mono() -> Instant {
    tokio::time::Instant::now().into_std()
}

pub fn now() -> Now {
    let tracker = system::tracker();
    let now = tracker.read();
    if tracker.has_stepped(now) {
        tracker.begin_era()
    } else {
        now
    }
}

/// Sleeps until `deadline`, or for ever if there is none.
pub async fn until(deadline: Option<Instant>) {
    match deadline {
        Some(deadline) => tokio::time::sleep_until(deadline.into()).await,
        None => std::future::pending().await,
    }
}

/// Follows how far the system's clock leads the monotonic one.
struct Tracker {
    start: Instant,
    eras: Eras,
    present: AtomicU8,
    /// Held while an era begins, so that two threads do not both begin one for the same step.
    stepping: Mutex<()>,
}

impl Tracker {
    fn new() -> Self {
        let tracker = Self {
            start: mono(),
            eras: Eras::new(),
            present: AtomicU8::new(0),
            stepping: Mutex::new(()),
        };
        tracker.enter(Era::FIRST, tracker.lead(mono(), system::wall()));
        tracker
    }

    fn read(&'static self) -> Now {
        let era = Era::new(self.present.load(Ordering::Acquire));
        Now {
            mono: mono(),
            wall: system::wall(),
            era,
            eras: &self.eras,
        }
    }

    fn lead(&self, mono: Instant, wall: Timestamp) -> i64 {
        wall.millis() as i64 - millis_between(self.start, mono)
    }

    fn has_stepped(&self, now: Now) -> bool {
        (self.lead(now.mono, now.wall) - self.eras.lead(now.era)).abs() > JITTER_MS
    }

    #[cold]
    fn begin_era(&'static self) -> Now {
        let _alone = self.stepping.lock().unwrap_or_else(PoisonError::into_inner);
        let mut now = self.read();
        for _ in 1..MAX_READINGS {
            if mono() - now.mono <= PROMPT_READING {
                break;
            }
            now = self.read();
        }
        if self.has_stepped(now) {
            now.era = now.era.next();
            self.enter(now.era, self.lead(now.mono, now.wall));
        }
        now
    }

    fn enter(&self, era: Era, lead: i64) {
        self.eras.set_lead(era, lead);
        self.present.store(era.number(), Ordering::Release);
    }
}

#[cfg(not(test))]
mod system {
    use std::sync::LazyLock;

    use super::{Timestamp, Tracker};

    pub(super) fn tracker() -> &'static Tracker {
        static TRACKER: LazyLock<Tracker> = LazyLock::new(Tracker::new);
        &TRACKER
    }

    pub(super) fn wall() -> Timestamp {
        let since_1970 = std::time::UNIX_EPOCH.elapsed().unwrap_or_default();
        Timestamp::from_millis(since_1970.as_millis() as u64)
    }
}

/// In tests, each thread has a system clock of its own, which runs on simulated time.
#[cfg(test)]
pub mod system {
    use std::cell::Cell;
    use std::time::Instant;

    use super::{Era, Timestamp, Tracker, millis_between, mono};

    /// 2024-05-01T10:00:00Z.
    pub const START: u64 = 1_714_557_600_000;

    thread_local! {
        static SET: Cell<(Instant, Timestamp)> = Cell::new((mono(), Timestamp::from_millis(START)));
        static TRACKER: &'static Tracker = Box::leak(Box::new(Tracker::new()));
    }

    pub(super) fn tracker() -> &'static Tracker {
        TRACKER.with(|tracker| *tracker)
    }

    pub(super) fn wall() -> Timestamp {
        let (set_at, time) = SET.get();
        time.shifted(millis_between(set_at, mono()))
    }

    /// As if the process had just started, at this time.
    pub fn reset(millis: u64) {
        SET.set((mono(), Timestamp::from_millis(millis)));
        tracker().enter(Era::FIRST, tracker().lead(mono(), wall()));
    }

    pub fn step(millis: i64) {
        let (set_at, time) = SET.get();
        SET.set((set_at, time.shifted(millis)));
    }
}
