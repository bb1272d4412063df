//! The time as one master has set it. The system's clock is never touched.

use std::time::{Duration, Instant};

use crate::outstation::settings::TimeSync;
use crate::protocol::time::{Now, Shift, Stamp, Timestamp};

/// A freeze further ahead than this is refused.
const FURTHEST: Duration = Duration::from_secs(366 * 24 * 3600);

/// One master's view of the time, and whether it is being asked to set it.
///
/// After `handle_write` or `stop_asking`, call `handle_timeout` by `deadline`, so that `needs_time`
/// comes on again when the policy says so.
pub struct MasterClock {
    policy: TimeSync,
    pub shift: Shift,
    /// The master has set the time since the start.
    is_set: bool,
    is_asking: bool,
    ask_again: Option<Instant>,
    /// When the master last said "record current time".
    pub recorded: Option<Now>,
    /// The master has asked for a freeze at a time on this clock.
    pub times_a_freeze: bool,
}

impl MasterClock {
    pub fn new(policy: TimeSync) -> Self {
        Self {
            policy,
            shift: Shift::None,
            is_set: false,
            is_asking: policy.asks(),
            ask_again: None,
            recorded: None,
            times_a_freeze: false,
        }
    }

    /// Asks for the time again, and runs on until it comes.
    pub fn restart(&mut self, policy: TimeSync) {
        // An outstation that no longer takes the time goes by the system's.
        let shift = if policy == TimeSync::Never {
            Shift::None
        } else {
            self.shift
        };
        *self = Self {
            shift,
            times_a_freeze: self.times_a_freeze,
            ..Self::new(policy)
        };
    }

    pub fn read(&self, now: Now) -> Timestamp {
        self.shift.apply(Stamp::host(now))
    }

    pub fn needs_time(&self) -> bool {
        self.is_asking
    }

    /// An outstation that never asks for the time trusts the host's.
    pub fn is_synchronised(&self) -> bool {
        self.is_set || !self.policy.asks()
    }

    /// The master says that it was `time` at `then`. Returns the milliseconds by which that moves
    /// its clock.
    pub fn handle_write(&mut self, now: Instant, time: Timestamp, then: Now) -> i64 {
        if self.policy == TimeSync::Never {
            return 0;
        }
        let moved = time.since(self.read(then));
        self.shift = Shift::setting(time, then);
        self.is_set = true;
        self.stop_asking(now);
        moved
    }

    pub fn stop_asking(&mut self, now: Instant) {
        self.is_asking = false;
        self.ask_again = match self.policy {
            TimeSync::Every(period) => Some(now + period),
            TimeSync::Never | TimeSync::Accept | TimeSync::AtStart => None,
        };
    }

    pub fn handle_timeout(&mut self, now: Instant) {
        if self.ask_again.is_some_and(|due| due <= now) {
            self.ask_again = None;
            self.is_asking = true;
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.ask_again
    }

    /// The first instant, from now on, at which this clock reads `time` plus a whole number of
    /// `interval`s. `None` if there is no such instant, or it is too far ahead.
    pub fn next_occurrence(
        &self,
        now: Now,
        time: Timestamp,
        interval: Duration,
    ) -> Option<Instant> {
        let lead = time.since(self.read(now));
        let period = interval.as_millis() as i64;
        let millis = if lead >= 0 {
            lead
        } else if period > 0 {
            // A series that began in the past keeps its phase.
            lead.rem_euclid(period)
        } else if time.millis() == 0 {
            // Time zero with no interval is the standard's way to say "now".
            0
        } else {
            return None;
        };
        let ahead = Duration::from_millis(millis as u64);
        (ahead <= FURTHEST).then(|| now.mono + ahead)
    }
}
