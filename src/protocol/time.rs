//! DNP3 time, and the two clocks that state machines are handed.

use std::fmt;
use std::str::FromStr;
use std::time::{Duration, Instant};

/// Milliseconds since 1970 UTC, in the 48 bits that DNP3 gives them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Timestamp([u8; 6]);

impl Timestamp {
    const MAX: u64 = (1 << 48) - 1;

    pub fn from_millis(millis: u64) -> Self {
        let [a, b, c, d, e, f, ..] = millis.min(Self::MAX).to_le_bytes();
        Self([a, b, c, d, e, f])
    }

    pub fn millis(self) -> u64 {
        let [a, b, c, d, e, f] = self.0;
        u64::from_le_bytes([a, b, c, d, e, f, 0, 0])
    }

    pub fn octets(self) -> [u8; 6] {
        self.0
    }

    pub fn shifted(self, millis: i64) -> Self {
        Self::from_millis(self.millis().saturating_add_signed(millis))
    }

    /// Milliseconds from `earlier` to this time; negative if it is in fact later.
    pub fn since(self, earlier: Self) -> i64 {
        self.millis() as i64 - earlier.millis() as i64
    }
}

impl fmt::Display for Timestamp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match jiff::Timestamp::from_millisecond(self.millis() as i64) {
            Ok(time) => write!(f, "{time:.3}"),
            Err(_) => write!(f, "{} ms after 1970", self.millis()),
        }
    }
}

impl FromStr for Timestamp {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let millis = text.parse::<jiff::Timestamp>().ok().and_then(|time| u64::try_from(time.as_millisecond()).ok());
        millis
            .map(Self::from_millis)
            .ok_or_else(|| format!("{text:?} is not a time since 1970 with a zone, such as 2024-05-01T10:00:00.020Z"))
    }
}

/// A time, and whose clock it came from.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Stamp {
    pub time: Timestamp,
    /// A source supplied it, so it reaches masters unchanged.
    pub supplied: bool,
}

impl Stamp {
    pub fn host(time: Timestamp) -> Self {
        Self { time, supplied: false }
    }

    pub fn supplied(time: Timestamp) -> Self {
        Self { time, supplied: true }
    }

    /// The time as told to a master whose clock is `offset` milliseconds ahead of the host's.
    pub fn for_master(self, offset: i64) -> Timestamp {
        if self.supplied { self.time } else { self.time.shifted(offset) }
    }
}

/// The present: `mono` runs timers and `wall` stamps events.
#[derive(Clone, Copy, Debug)]
pub struct Now {
    pub mono: Instant,
    pub wall: Timestamp,
}

impl Now {
    /// The same clocks, read at another instant.
    pub fn at(self, mono: Instant) -> Self {
        let millis = |span: Duration| span.as_millis() as i64;
        let shift =
            millis(mono.saturating_duration_since(self.mono)) - millis(self.mono.saturating_duration_since(mono));
        Self { mono, wall: self.wall.shifted(shift) }
    }
}

/// The first of some optional deadlines.
pub fn earliest(deadlines: impl IntoIterator<Item = Option<Instant>>) -> Option<Instant> {
    deadlines.into_iter().flatten().min()
}
