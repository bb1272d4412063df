//! The time as one master has set it. The system's clock is never touched.

use std::time::{Duration, Instant};

use crate::outstation::settings::TimeSync;
use crate::protocol::time::{Now, Timestamp};

/// A freeze further ahead than this is refused.
const FURTHEST: Duration = Duration::from_secs(366 * 24 * 3600);

pub struct MasterClock {
    policy: TimeSync,
    /// Milliseconds by which this master is ahead of the host.
    pub offset: i64,
    /// The master has set the time since the start.
    set: bool,
    asking: bool,
    ask_again: Option<Instant>,
    /// When the master last said "record current time".
    pub recorded: Option<Timestamp>,
}

impl MasterClock {
    pub fn new(policy: TimeSync) -> Self {
        Self { policy, offset: 0, set: false, asking: policy != TimeSync::Never, ask_again: None, recorded: None }
    }

    /// Asks for the time again, and keeps the offset until it comes.
    pub fn restart(&mut self) {
        *self = Self { offset: self.offset, ..Self::new(self.policy) };
    }

    pub fn needs_time(&self) -> bool {
        self.asking
    }

    /// An outstation that never asks for the time trusts the host's.
    pub fn is_synchronised(&self) -> bool {
        self.set || self.policy == TimeSync::Never
    }

    /// The master says that it was `time` when the host's clock read `host`.
    pub fn handle_write(&mut self, now: Instant, time: Timestamp, host: Timestamp) {
        if self.policy != TimeSync::Never {
            (self.offset, self.set) = (time.since(host), true);
            self.stop_asking(now);
        }
    }

    pub fn stop_asking(&mut self, now: Instant) {
        self.asking = false;
        self.ask_again = if let TimeSync::Every(period) = self.policy { Some(now + period) } else { None };
    }

    pub fn handle_timeout(&mut self, now: Instant) {
        self.asking |= self.ask_again.take_if(|due| *due <= now).is_some();
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.ask_again
    }

    /// The first instant, from now on, at which this clock reads `time` plus a whole number of `interval`s.
    pub fn next_occurrence(&self, now: Now, time: Timestamp, interval: Duration) -> Option<Instant> {
        let ahead = match (time.since(now.wall.shifted(self.offset)), interval.as_millis() as i64) {
            (ahead @ 0.., _) => ahead,
            // Time zero with no interval is the standard's way to say "now".
            (_, 0) if time.millis() == 0 => 0,
            (_, 0) => return None,
            (behind, interval) => behind.rem_euclid(interval),
        };
        Some(Duration::from_millis(ahead as u64)).filter(|ahead| *ahead <= FURTHEST).map(|ahead| now.mono + ahead)
    }
}
