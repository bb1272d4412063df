//! Log output, and a limit on the lines that a peer can cause.

use std::io::IsTerminal;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use tracing_subscriber::EnvFilter;

use crate::clock;
use crate::protocol::drop_reason::DropReason;

const WINDOW_MS: u64 = 10_000;

/// Logs go to stderr, at the level that `RUST_LOG` gives or else `info`.
pub fn init(json: bool) {
    let filter = EnvFilter::try_from_default_env().unwrap_or_else(|_| EnvFilter::new("info,tokio_modbus=off"));
    let logs = tracing_subscriber::fmt().with_env_filter(filter).with_writer(std::io::stderr).with_target(false);
    // A log that cannot be written, on a full disk for one, must not stop the host.
    let logs = logs.log_internal_errors(false);
    if json { logs.json().flatten_event(true).init() } else { logs.with_ansi(std::io::stderr().is_terminal()).init() }
}

/// Lets `lines` log lines through in each ten seconds. The counters miss nothing.
pub struct RateLimit {
    lines: u64,
    window: AtomicU64,
    used: AtomicU64,
}

impl RateLimit {
    pub const fn new(lines: u64) -> Self {
        Self { lines, window: AtomicU64::new(0), used: AtomicU64::new(0) }
    }

    pub fn allows(&self) -> bool {
        let window = clock::now().wall.millis() / WINDOW_MS;
        if self.window.swap(window, Relaxed) != window {
            self.used.store(0, Relaxed);
        }
        self.used.fetch_add(1, Relaxed) < self.lines
    }
}

/// Whether a drop for this reason may be logged now.
pub fn allows_drop(reason: DropReason) -> bool {
    static LIMITS: [RateLimit; DropReason::ALL.len()] = [const { RateLimit::new(5) }; DropReason::ALL.len()];
    LIMITS[reason as usize].allows()
}
