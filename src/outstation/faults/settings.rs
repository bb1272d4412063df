//! The keys under `faults`, which are also the body of its HTTP route.

use std::borrow::Cow;
use std::time::Duration;

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::de::Error;
use serde::{Deserialize, Deserializer};

use super::FaultKind;
use crate::outstation::settings::keys;
use crate::protocol::app::{Iin, Status};
use crate::protocol::link::Address;
use crate::protocol::named_enum;
use crate::units::{Span, Timeout, by_name, choose, scalar};

/// A session looks through its whole timeline at each change.
const MAX_EPISODES: usize = 1000;

keys! {
    Faults {
        /// How long everything that is sent is held back.
        delay: Span = Span::secs(0),
        /// The share of responses that are not sent.
        drop: Share = Share(0.0),
        /// The share of responses that have a bad CRC.
        corrupt: Share = Share(0.0),
        /// The share of responses that are sent twice.
        duplicate: Share = Share(0.0),
        /// The share of responses that have a wrong application sequence number.
        wrong_sequence: Share = Share(0.0),
        /// Hears nothing and answers nothing.
        silent: bool = false,
        /// Internal indications that every response has.
        indications: Vec<Indication> = Vec::new(),
        /// Added to the times that the host stamps.
        clock_skew: Skew = Skew(0),
        /// Every control gets this status, and does not act.
        control_status: Option<Failure> = None,
        /// The addresses of the masters that have these faults; empty for all.
        masters: Vec<u16> = Vec::new(),
        seed: u64 = 0,
        timeline: Vec<Episode> = Vec::new(),
    }
}

keys! {
    /// A stretch of a timeline.
    Episode {
        /// When it starts, from the moment that the timeline was set.
        at: Span = Span::secs(0),
        /// Without it, the episode never ends.
        lasts: Option<Timeout> = None,
        /// The share of the fleet that takes part.
        share: Share = Share(1.0),
        /// These take the place of the standing faults.
        faults: Option<Faults> = None,
        /// Happens as it starts.
        once: Option<Mishap> = None,
    }
}

named_enum! {
    /// A fault that happens at one moment.
    Mishap {
        Disconnect = "disconnect",
        Restart = "restart",
        Overflow = "overflow",
    }
}
by_name!(Mishap);

impl Mishap {
    pub fn kind(self) -> FaultKind {
        match self {
            Self::Disconnect => FaultKind::Disconnect,
            Self::Restart => FaultKind::Restart,
            Self::Overflow => FaultKind::Overflow,
        }
    }
}

impl Faults {
    /// Checks the keys against each other, and against the addresses of the outstation's masters.
    pub fn check(&self, masters: &[Address]) -> Result<(), FaultsError> {
        let is_unknown = |address: &&u16| !masters.contains(&Address(**address));
        if let Some(address) = self.masters.iter().find(is_unknown) {
            return Err(FaultsError::UnknownMaster(*address));
        }
        if self.timeline.len() > MAX_EPISODES {
            return Err(FaultsError::LongTimeline);
        }
        for episode in &self.timeline {
            match &episode.faults {
                Some(faults) if faults.seed != 0 || !faults.timeline.is_empty() => {
                    return Err(FaultsError::Nested);
                }
                Some(faults) => faults.check(masters)?,
                None if episode.once.is_none() => return Err(FaultsError::EmptyEpisode),
                None => {}
            }
        }
        Ok(())
    }

    /// A master of any address is `None`, and cannot be singled out.
    pub fn covers(&self, master: Option<Address>) -> bool {
        self.masters.is_empty() || master.is_some_and(|master| self.masters.contains(&master.0))
    }

    pub fn iin(&self) -> Iin {
        let bits = self.indications.iter().map(|indication| indication.0);
        bits.fold(Iin::NONE, |all, bit| all | bit)
    }

    /// The kinds that are switched on, the timeline apart.
    pub fn kinds(&self) -> impl Iterator<Item = FaultKind> + use<> {
        let switches = [
            (FaultKind::Delay, !self.delay.is_zero()),
            (FaultKind::Drop, self.drop.0 > 0.0),
            (FaultKind::Corrupt, self.corrupt.0 > 0.0),
            (FaultKind::Duplicate, self.duplicate.0 > 0.0),
            (FaultKind::WrongSequence, self.wrong_sequence.0 > 0.0),
            (FaultKind::Silent, self.silent),
            (FaultKind::Indications, !self.indications.is_empty()),
            (FaultKind::ClockSkew, self.clock_skew.0 != 0),
            (FaultKind::ControlStatus, self.control_status.is_some()),
        ];
        switches
            .into_iter()
            .filter_map(|(kind, is_on)| is_on.then_some(kind))
    }
}

#[derive(Debug, thiserror::Error)]
pub enum FaultsError {
    #[error("the outstation has no master with address {0}; name one of its own in `masters`")]
    UnknownMaster(u16),
    #[error("the timeline is too long; use {MAX_EPISODES} entries or fewer")]
    LongTimeline,
    #[error("an entry of the timeline has a `seed` or a `timeline` of its own; remove it")]
    Nested,
    #[error("an entry of the timeline does nothing; give it `faults` or `once`")]
    EmptyEpisode,
}

/// A number from 0 to 1.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Share(pub f64);

impl<'de> Deserialize<'de> for Share {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let number = f64::deserialize(deserializer)?;
        if (0.0..=1.0).contains(&number) {
            return Ok(Self(number));
        }
        let message = format!("{number} is not a share; use 0 to 1, such as 0.1 for a tenth");
        Err(D::Error::custom(message))
    }
}

impl JsonSchema for Share {
    fn schema_name() -> Cow<'static, str> {
        "Share".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        json_schema!({ "type": "number", "minimum": 0, "maximum": 1 })
    }
}

/// One of the internal indications.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Indication(Iin);

impl Indication {
    fn named() -> impl Iterator<Item = (Self, &'static str)> {
        let bits = (0..u16::BITS).map(|bit| Iin(1 << bit));
        bits.filter_map(|iin| Some((Self(iin), *iin.names().first()?)))
    }
}
scalar!(Indication, |text| choose(text, Indication::named()), {
    "enum": Iin(u16::MAX).names()
});

/// Any status of a control but success, which only a control that has acted may have.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Failure(pub Status);

impl Failure {
    fn named() -> impl Iterator<Item = (Self, &'static str)> {
        Status::NAMED
            .into_iter()
            .filter(|(status, _)| *status != Status::SUCCESS)
            .map(|(status, name)| (Self(status), name))
    }
}
scalar!(Failure, |text| choose(text, Failure::named()), {
    "enum": Failure::named().map(|(_, name)| name).collect::<Vec<_>>()
});

/// The milliseconds by which a clock is ahead; negative if it is behind.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Skew(pub i64);

impl Skew {
    fn parse(text: &str) -> Result<Self, String> {
        let (sign, size) = match text.strip_prefix('-') {
            Some(size) => (-1, size),
            None => (1, text),
        };
        let span: Span = Span::parse(size)?;
        Ok(Self(sign * span.as_millis() as i64))
    }
}
scalar!(Skew, Skew::parse, { "type": ["string", "integer"], "examples": ["90s", "-1h"] });

impl std::fmt::Display for Skew {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let sign = if self.0 < 0 { "-" } else { "" };
        let size = Duration::from_millis(self.0.unsigned_abs());
        write!(f, "{sign}{}", humantime::format_duration(size))
    }
}
