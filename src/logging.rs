//! Log output, and a limit on the lines that a peer can cause.

use std::io::IsTerminal;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use tracing_appender::non_blocking::{ErrorCounter, NonBlockingBuilder, WorkerGuard};
use tracing_subscriber::EnvFilter;

use crate::clock;
use crate::protocol::drop_reason::DropReason;

/// The span over which a [`RateLimit`] counts.
const WINDOW_MS: u64 = 10_000;
/// Lines in each window, for each reason to drop something.
const LINES_FOR_A_DROP: u64 = 5;

/// Lines that may wait for a slow reader of stderr. More are dropped and counted, so that no actor
/// ever waits.
const BACKLOG: usize = 8192;

static DROPPED: OnceLock<ErrorCounter> = OnceLock::new();

pub fn dropped_lines() -> usize {
    DROPPED.get().map_or(0, ErrorCounter::dropped_lines)
}

/// Logs go to stderr, at the level that `RUST_LOG` gives or else `info`. Dropping the guard writes
/// the last of them.
pub fn init(json: bool) -> WorkerGuard {
    let (writer, guard) = NonBlockingBuilder::default()
        .buffered_lines_limit(BACKLOG)
        .finish(std::io::stderr());
    DROPPED.get_or_init(|| writer.error_counter());
    let filter = EnvFilter::try_from_default_env()
        .unwrap_or_else(|_| EnvFilter::new("info,tokio_modbus=off"));
    let logs = tracing_subscriber::fmt()
        .with_env_filter(filter)
        .with_writer(writer)
        .with_target(false);
    if json {
        logs.json().flatten_event(true).init();
    } else {
        logs.with_ansi(std::io::stderr().is_terminal()).init();
    }
    guard
}

/// Lets `lines` log lines through in each ten seconds. The counters miss nothing.
pub struct RateLimit {
    lines: u64,
    /// The number of the window that `used` counts in.
    window: AtomicU64,
    used: AtomicU64,
}

impl RateLimit {
    pub const fn new(lines: u64) -> Self {
        Self {
            lines,
            window: AtomicU64::new(0),
            used: AtomicU64::new(0),
        }
    }

    /// Counts one line, and says whether it may be written.
    pub fn allows(&self) -> bool {
        let window = clock::now().wall.millis() / WINDOW_MS;
        let previous = self.window.swap(window, Relaxed);
        if previous != window {
            self.used.store(0, Relaxed);
        }
        let used = self.used.fetch_add(1, Relaxed);
        used < self.lines
    }
}

/// Whether a drop for this reason may be logged now.
pub fn allows_drop(reason: DropReason) -> bool {
    static LIMITS: [RateLimit; DropReason::ALL.len()] =
        [const { RateLimit::new(LINES_FOR_A_DROP) }; DropReason::ALL.len()];
    LIMITS[reason as usize].allows()
}
