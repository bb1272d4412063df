//! What the configuration says of one point.

use std::sync::Arc;
use std::time::Duration;

use crate::protocol::app::{Crob, Operation, Variation};
use crate::protocol::named_enum;
use crate::protocol::point::{Classes, Value};

named_enum! {
    /// The family of control codes that a binary output takes.
    Model {
        Latch = "latch",
        Pulse = "pulse",
        TripClose = "trip_close",
    }
}

impl Model {
    pub fn of(operation: Operation) -> Option<Self> {
        match operation {
            Operation::LatchOn | Operation::LatchOff => Some(Self::Latch),
            Operation::PulseOn | Operation::PulseOff => Some(Self::Pulse),
            Operation::Close | Operation::Trip => Some(Self::TripClose),
            Operation::Cancel => None,
        }
    }
}

named_enum! {
    /// How a master may operate an output.
    OperateMode {
        Select = "select",
        Direct = "direct",
        DirectNoAck = "direct_no_ack",
    }
}

named_enum! {
    /// What an output does in place of changing its state.
    OutputAction {
        ResetCounters = "reset_counters",
        SwitchToModbus = "switch_to_modbus",
        Log = "log",
    }
}

named_enum! {
    /// One of the two contacts of an output that trips and closes by pulses.
    Contact {
        Trip = "trip",
        Close = "close",
    }
}

impl Contact {
    pub fn of(operation: Operation) -> Option<Self> {
        match operation {
            Operation::Trip => Some(Self::Trip),
            Operation::Close => Some(Self::Close),
            _ => None,
        }
    }
}

/// Who has the last word on a control.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Decider {
    Host,
    Source,
    Program,
}

/// The fields that a binary command must have. One that is absent may have any value.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct CrobPattern {
    /// Any one of these.
    pub codes: Vec<u8>,
    pub count: Option<u8>,
    pub on_ms: Option<u32>,
    pub off_ms: Option<u32>,
}

impl CrobPattern {
    pub fn matches(&self, crob: Crob) -> bool {
        (self.codes.is_empty() || self.codes.contains(&crob.code))
            && self.count.is_none_or(|count| count == crob.count)
            && self.on_ms.is_none_or(|on| on == crob.on_ms)
            && self.off_ms.is_none_or(|off| off == crob.off_ms)
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct OutputSpec {
    pub models: Vec<Model>,
    pub modes: Vec<OperateMode>,
    pub pattern: CrobPattern,
    pub action: Option<OutputAction>,
    pub decider: Decider,
    pub min: f64,
    pub max: f64,
    pub command_classes: Classes,
    pub command_event: Variation,
}

/// What all the points of one entry have in common.
#[derive(Clone, Debug, PartialEq)]
pub struct PointSpec {
    pub unit: String,
    pub initial: Option<Value>,
    pub classes: Classes,
    pub event: Variation,
    pub deadband: f64,
    /// No master may write the deadband.
    pub fixed_deadband: bool,
    /// A warm restart too returns it to its initial value.
    pub volatile: bool,
    pub debounce: Duration,
    /// The count on the wire at which a counter returns to zero.
    pub rollover: f64,
    /// The value comes from a field device, so it outlives a restart of the outstation and goes
    /// stale with the host's.
    pub sourced: bool,
    pub output: Option<OutputSpec>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Point {
    pub index: u16,
    /// How many of the points that follow have the next indices, and the same `class_0`,
    /// `variation` and `scale`. The table works this out.
    pub alike: u16,
    pub class_0: bool,
    pub variation: Variation,
    /// The wire carries the value times this.
    pub scale: f64,
    pub name: Option<Arc<str>>,
    pub spec: Arc<PointSpec>,
}

impl Point {
    /// A counter wraps, in either direction, at its rollover. That is a count on the wire, so
    /// scaled.
    pub(super) fn rolled_over(&self, value: f64) -> f64 {
        let rollover = self.spec.rollover;
        let count = value * self.scale;
        if count < 0.0 || count.round() >= rollover {
            count.round().rem_euclid(rollover) / self.scale
        } else {
            value
        }
    }
}
