//! DNP3 time, and the two clocks that state machines are handed.

use std::fmt;
use std::str::FromStr;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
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
        let wrong = || {
            format!(
                "{text:?} is not a time since 1970 with a zone, such as 2024-05-01T10:00:00.020Z"
            )
        };
        let time: jiff::Timestamp = text.parse().map_err(|_| wrong())?;
        let millis = u64::try_from(time.as_millisecond()).map_err(|_| wrong())?;
        Ok(Self::from_millis(millis))
    }
}

/// A stretch of time in which the system's clock was not stepped. The numbers go round.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Era(u8);

impl Era {
    pub const FIRST: Self = Self(0);
    /// The other two values of an octet mark the stamps of sources.
    const COUNT: u8 = 254;

    pub fn new(number: u8) -> Self {
        Self(number % Self::COUNT)
    }

    pub fn number(self) -> u8 {
        self.0
    }

    pub fn next(self) -> Self {
        Self::new(self.0 + 1)
    }
}

/// For each era, the milliseconds by which the system's clock led the monotonic one.
pub struct Eras([AtomicI64; Era::COUNT as usize]);

impl Eras {
    pub const fn new() -> Self {
        Self([const { AtomicI64::new(0) }; Era::COUNT as usize])
    }

    pub fn lead(&self, era: Era) -> i64 {
        self.0[usize::from(era.0)].load(Relaxed)
    }

    pub fn set_lead(&self, era: Era, lead: i64) {
        self.0[usize::from(era.0)].store(lead, Relaxed);
    }
}

impl fmt::Debug for Eras {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Eras")
    }
}

/// Whose clock a time was read from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stamper {
    Host(Era),
    /// A source supplied the time, so it reaches masters unchanged.
    Source,
    /// The same, but the source says that its clock has not been set.
    UnsynchronisedSource,
}

/// A time, and whose clock it came from.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Stamp {
    pub time: Timestamp,
    /// The [`Stamper`] in one octet, which keeps a point's value, flags and stamp within sixteen.
    stamper: u8,
}

impl Stamp {
    const SOURCE: u8 = Era::COUNT;
    const UNSYNCHRONISED_SOURCE: u8 = Era::COUNT + 1;

    pub fn new(time: Timestamp, stamper: Stamper) -> Self {
        let stamper = match stamper {
            Stamper::Host(era) => era.0,
            Stamper::Source => Self::SOURCE,
            Stamper::UnsynchronisedSource => Self::UNSYNCHRONISED_SOURCE,
        };
        Self { time, stamper }
    }

    pub fn host(now: Now) -> Self {
        Self::new(now.wall, Stamper::Host(now.era))
    }

    pub fn supplied(time: Timestamp) -> Self {
        Self::new(time, Stamper::Source)
    }

    pub fn stamper(self) -> Stamper {
        match self.stamper {
            Self::SOURCE => Stamper::Source,
            Self::UNSYNCHRONISED_SOURCE => Stamper::UnsynchronisedSource,
            era => Stamper::Host(Era(era)),
        }
    }

    pub fn is_supplied(self) -> bool {
        !matches!(self.stamper(), Stamper::Host(_))
    }
}

/// Turns the host's stamps into one master's time.
#[derive(Clone, Copy, Debug, Default)]
pub enum Shift {
    /// The master has not set its clock, and is told the system's time.
    #[default]
    None,
    /// The master's clock leads the monotonic one by `lead` milliseconds, whatever happens to the
    /// system's.
    Set { lead: i64, eras: &'static Eras },
    /// The system's time, and this many milliseconds.
    Skewed(i64),
}

impl Shift {
    /// For a master that says that it was `time` at `then`.
    pub fn setting(time: Timestamp, then: Now) -> Self {
        Self::Set {
            lead: time.since(then.wall) + then.eras.lead(then.era),
            eras: then.eras,
        }
    }

    /// The same clock, this many milliseconds further ahead.
    pub fn skewed(self, millis: i64) -> Self {
        match self {
            Self::None => Self::Skewed(millis),
            Self::Skewed(skew) => Self::Skewed(skew + millis),
            Self::Set { lead, eras } => Self::Set {
                lead: lead + millis,
                eras,
            },
        }
    }

    pub fn apply(self, stamp: Stamp) -> Timestamp {
        match (self, stamp.stamper()) {
            (Self::Set { lead, eras }, Stamper::Host(era)) => {
                stamp.time.shifted(lead - eras.lead(era))
            }
            (Self::Skewed(skew), Stamper::Host(_)) => stamp.time.shifted(skew),
            _ => stamp.time,
        }
    }
}

/// The present: `mono` runs timers and `wall` stamps events.
#[derive(Clone, Copy, Debug)]
pub struct Now {
    pub mono: Instant,
    pub wall: Timestamp,
    pub era: Era,
    pub eras: &'static Eras,
}

impl Now {
    /// The same clocks, read at another instant.
    pub fn at(self, mono: Instant) -> Self {
        Self {
            mono,
            wall: self.wall.shifted(millis_between(self.mono, mono)),
            ..self
        }
    }
}

/// Negative if `to` is the earlier.
pub fn millis_between(from: Instant, to: Instant) -> i64 {
    let millis = |span: Duration| span.as_millis() as i64;
    match to.checked_duration_since(from) {
        Some(span) => millis(span),
        None => -millis(from - to),
    }
}

/// The first of some optional deadlines.
pub fn earliest(deadlines: impl IntoIterator<Item = Option<Instant>>) -> Option<Instant> {
    deadlines.into_iter().flatten().min()
}
