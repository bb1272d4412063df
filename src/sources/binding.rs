//! Which point takes which of a source's values.

use std::sync::Arc;
use std::time::Duration;

use super::Source;
use super::translation::{Procedure, Redirects};
use crate::modbus::Register;
use crate::protocol::app::Iin;
use crate::protocol::named_enum;
use crate::protocol::point::PointId;

/// Where in a source a value is.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Origin {
    Dnp3(PointId),
    Indication(DeviceIndication),
    Modbus(Register),
    /// By its name as [`super::replay::Recording::key`] spells it.
    Column(Arc<str>),
    /// On while the source is answering.
    Health,
}

impl Origin {
    /// The same for any two bindings that write to one place, however they read it.
    pub(super) fn place(&self) -> Self {
        match self {
            Self::Modbus(register) => Self::Modbus(register.place()),
            other => other.clone(),
        }
    }
}

impl std::fmt::Display for Origin {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Dnp3(point) => point.fmt(f),
            Self::Indication(indication) => write!(f, "indication {indication}"),
            Self::Modbus(register) => register.fmt(f),
            Self::Column(name) => write!(f, "column {name}"),
            Self::Health => f.write_str("health"),
        }
    }
}

named_enum! {
    /// One of the indications in every response of a DNP3 device.
    DeviceIndication {
        Local = "local",
        Trouble = "trouble",
        Overflow = "overflow",
        Restart = "restart",
        NeedTime = "need_time",
    }
}

impl DeviceIndication {
    pub fn bit(self) -> Iin {
        match self {
            Self::Local => Iin::LOCAL_CONTROL,
            Self::Trouble => Iin::DEVICE_TROUBLE,
            Self::Overflow => Iin::OVERFLOW,
            Self::Restart => Iin::RESTART,
            Self::NeedTime => Iin::NEED_TIME,
        }
    }
}

named_enum! {
    /// Which of a device's counters a freeze that is passed on covers.
    FreezeScope {
        Named = "named",
        All = "all",
    }
}

/// One of the two binaries that a double-bit input is made of.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Contact {
    Open,
    Closed,
}

/// What a binding gives, of a point that has several.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Share {
    pub is_backup: bool,
    pub contact: Option<Contact>,
}

/// How values and controls are changed on their way. The points of a range share one.
#[derive(Clone, Debug, PartialEq)]
pub struct Rules {
    /// The point takes the value times this, plus `offset`.
    pub multiplier: f64,
    pub offset: f64,
    pub invert: bool,
    /// The numbers by which the device says that it has no value.
    pub invalid: Vec<f64>,
    /// `None` to operate as the master did.
    pub procedure: Option<Procedure>,
    pub redirects: Redirects,
    /// A Modbus output takes a pulse, as two writes.
    pub may_pulse: bool,
    pub freeze: Option<FreezeScope>,
}

/// Ties one point to one value of a source.
#[derive(Clone, Debug, PartialEq)]
pub struct Binding {
    pub point: PointId,
    pub share: Share,
    /// A position in the outstation's list of source names.
    pub source: usize,
    pub origin: Origin,
    /// The lowest of the bits that a state takes from a DNP3 number, or from a register that
    /// is read whole.
    pub bit: Option<u8>,
    /// How often it is read, if not at the source's own period.
    pub period: Option<Duration>,
    pub rules: Arc<Rules>,
}

impl Binding {
    /// Whether both give one point the same value from the same device.
    fn is_like(&self, other: &Self) -> bool {
        self.share == other.share
            && self.origin == other.origin
            && self.bit == other.bit
            && self.rules == other.rules
    }
}

/// Where each sourced point of one outstation gets its value, under one configuration.
#[derive(Debug, Default)]
pub struct Mapping {
    /// By rising point. A point's backup comes after its other bindings.
    pub bindings: Arc<[Binding]>,
    /// What the bindings refer to by position.
    pub sources: Vec<Arc<Source>>,
}

/// The bindings of one point, among those of a mapping.
pub fn bindings_of(bindings: &[Binding], point: PointId) -> &[Binding] {
    let rest = &bindings[bindings.partition_point(|binding| binding.point < point)..];
    let own = rest.iter().take_while(|binding| binding.point == point);
    &rest[..own.count()]
}

impl Mapping {
    /// The point's first binding. An output has no other.
    pub fn find(&self, point: PointId) -> Option<&Binding> {
        bindings_of(&self.bindings, point).first()
    }

    /// A source keeps events of its own, which are gone once they have been confirmed.
    pub fn has_events(&self) -> bool {
        self.sources.iter().any(|source| source.device.has_events())
    }

    /// Whether the point has its value from the same addresses under both, or from no source under
    /// either.
    pub fn agrees_with(&self, other: &Self, point: PointId) -> bool {
        let own = bindings_of(&self.bindings, point);
        let theirs = bindings_of(&other.bindings, point);
        let is_same = |(own, theirs): (&Binding, &Binding)| {
            own.is_like(theirs)
                && self.sources[own.source].address == other.sources[theirs.source].address
        };
        own.len() == theirs.len() && own.iter().zip(theirs).all(is_same)
    }

    /// The points on which the two disagree, in rising order.
    pub fn differences(&self, other: &Self) -> Vec<PointId> {
        let bound = self
            .bindings
            .iter()
            .chain(other.bindings.iter())
            .map(|binding| binding.point);
        let mut points: Vec<_> = bound
            .filter(|&point| !self.agrees_with(other, point))
            .collect();
        points.sort_unstable();
        points.dedup();
        points
    }
}
