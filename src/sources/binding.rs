//! Which point takes which of a source's values.

use std::sync::Arc;

use super::Source;
use crate::modbus::Register;
use crate::outstation::points::Update;
use crate::protocol::app::{Command, Control, Variation};
use crate::protocol::point::{Flags, Kind, PointId};

/// Where in a source a value is.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Origin {
    Dnp3(PointId),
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

/// Ties one point to one value of a source. The point takes the value times `multiplier`, plus
/// `offset`.
#[derive(Clone, Debug, PartialEq)]
pub struct Binding {
    pub point: PointId,
    /// A position in the outstation's list of source names.
    pub source: usize,
    pub origin: Origin,
    pub multiplier: f64,
    pub offset: f64,
}

impl Binding {
    pub fn to_point(&self, raw: f64) -> f64 {
        raw * self.multiplier + self.offset
    }

    pub fn to_device(&self, value: f64) -> f64 {
        (value - self.offset) / self.multiplier
    }

    /// Whether both give one point the same value from the same device.
    pub(super) fn is_like(&self, other: &Self) -> bool {
        self.point == other.point
            && self.origin == other.origin
            && self.multiplier == other.multiplier
            && self.offset == other.offset
    }

    /// The update for a number that the source gave, with no flags or time of its own.
    pub(super) fn update(&self, raw: f64) -> Update {
        let kind = self.point.kind;
        let value = self.to_point(raw);
        let is_valid =
            value.is_finite() && (kind != Kind::DoubleBitInput || (0.0..=3.0).contains(&value));
        if !is_valid {
            // The last value stays, and is no longer online. Only an analog has a flag that says
            // why.
            let mut update = Update::lost(self.point);
            if kind.is_analog() {
                update.flags = Flags::REFERENCE_ERROR;
            }
            return update;
        }
        if kind.is_binary() {
            return Update::online(self.point, (value != 0.0).into());
        }
        Update::online(self.point, value)
    }

    /// A master's control in the device's terms. `scale` is the output's.
    pub fn downstream(&self, control: &Control, scale: f64) -> Control {
        let index = if let Origin::Dnp3(theirs) = self.origin {
            theirs.index
        } else {
            control.index
        };
        let Command::Analog(variation, wire) = control.command else {
            return Control {
                index,
                command: control.command,
            };
        };
        let value = self.to_device(wire / scale);
        let is_whole = (value - value.round()).abs() < 1e-9;
        // The master's variation is kept if it can carry the converted value.
        let carries =
            |row: &Variation| row.encoding.holds(value) && (is_whole || row.encoding.is_float());
        let mut candidates = std::iter::once(variation).chain(Variation::of_group(variation.group));
        Control {
            index,
            command: Command::Analog(candidates.find(carries).unwrap_or(variation), value),
        }
    }
}

/// Where each sourced point of one outstation gets its value, under one configuration.
#[derive(Debug, Default)]
pub struct Mapping {
    /// By rising point.
    pub bindings: Arc<[Binding]>,
    /// What the bindings refer to by position.
    pub sources: Vec<Arc<Source>>,
}

impl Mapping {
    pub fn find(&self, point: PointId) -> Option<&Binding> {
        let position = self
            .bindings
            .binary_search_by_key(&point, |binding| binding.point)
            .ok()?;
        Some(&self.bindings[position])
    }

    /// Whether the point has its value from the same address under both, or from no source under
    /// either.
    pub fn agrees_with(&self, other: &Self, point: PointId) -> bool {
        match (self.find(point), other.find(point)) {
            (Some(own), Some(theirs)) => {
                own.is_like(theirs)
                    && self.sources[own.source].address == other.sources[theirs.source].address
            }
            (None, None) => true,
            _ => false,
        }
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
