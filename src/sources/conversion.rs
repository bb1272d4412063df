//! What a point makes of a value as its source gave it.

use super::{Binding, Origin};
use crate::modbus::Format;
use crate::outstation::points::Update;
use crate::protocol::app::Measurement;
use crate::protocol::point::{Flags, Kind, Value};
use crate::protocol::time::Stamp;

/// The flags that mean the same for every type of point.
const COMMON_FLAGS: u8 = 0x1F;
// The states of a double-bit input that have an opposite.
const OFF: f64 = 1.0;
const ON: f64 = 2.0;

/// A value in its source's own terms.
#[derive(Clone, Debug, PartialEq)]
pub struct Raw {
    pub value: Value,
    pub flags: Flags,
    pub stamp: Option<Stamp>,
    pub is_event: bool,
}

impl Raw {
    /// A number with no flags or time of its own.
    pub fn number(number: f64) -> Self {
        Self {
            value: Value::Number(number),
            flags: Flags::ONLINE,
            stamp: None,
            is_event: false,
        }
    }
}

impl From<&Measurement> for Raw {
    fn from(measurement: &Measurement) -> Self {
        Self {
            value: measurement.value.clone(),
            flags: measurement.flags,
            stamp: measurement.stamp(),
            is_event: measurement.is_event(),
        }
    }
}

impl Binding {
    pub(super) fn update(&self, raw: &Raw) -> Update {
        let value = match raw.value {
            Value::Number(number) => self.convert(number).map(Value::Number),
            Value::Octets(_) => Some(raw.value.clone()),
        };
        let mut flags = self.convert_flags(raw.flags);
        // The last value stays, and is no longer online. Only an analog has a flag that says why.
        if value.is_none() {
            let cause = if self.point.kind.is_analog() {
                Flags::REFERENCE_ERROR
            } else {
                Flags::COMM_LOST
            };
            flags = flags.without(Flags::ONLINE) | cause;
        }
        Update {
            id: self.point,
            value,
            flags,
            stamp: raw.stamp,
            // An event of a whole word is one only for the bits that it changes.
            is_event: raw.is_event && self.bit.is_none(),
        }
    }

    /// The type that the value has once it is converted.
    fn kind(&self) -> Kind {
        match self.share.contact {
            Some(_) => Kind::BinaryInput,
            None => self.point.kind,
        }
    }

    /// The type that the value has in its source, if that has types.
    fn their_kind(&self) -> Option<Kind> {
        match self.origin {
            Origin::Dnp3(theirs) => Some(theirs.kind),
            // A recording has only on and off for a state.
            Origin::Column(_) if self.kind().is_state() => Some(Kind::BinaryInput),
            _ => None,
        }
    }

    /// `None` if the number stands for no value of this point.
    fn convert(&self, number: f64) -> Option<f64> {
        if !number.is_finite() || self.rules.invalid.contains(&number) {
            return None;
        }
        let kind = self.kind();
        if kind.is_state() {
            return self.convert_state(number);
        }
        let value = number * self.rules.multiplier + self.rules.offset;
        // A negative quantity would wrap, and pass for a huge count.
        let is_negative_count = kind.is_counter() && value < 0.0 && !self.goes_round();
        (value.is_finite() && !is_negative_count).then_some(value)
    }

    /// It is a count of a counter's own width. A PLC often keeps one in a signed register.
    fn goes_round(&self) -> bool {
        match self.origin {
            Origin::Modbus(register) => register.format == Format::I32,
            _ => self.their_kind().is_some_and(Kind::is_counter),
        }
    }

    fn convert_state(&self, number: f64) -> Option<f64> {
        let kind = self.kind();
        let is_double = kind == Kind::DoubleBitInput;
        let (state, has_two_bits) = match (self.bit, self.their_kind()) {
            (Some(_), _) if number.fract() != 0.0 => return None,
            (Some(bit), _) => {
                let mask = if is_double { 0b11 } else { 0b1 };
                (((number as i64 >> bit) & mask) as f64, is_double)
            }
            (None, Some(theirs)) => (number, theirs == Kind::DoubleBitInput),
            (None, None) => (number, is_double),
        };
        let is_on = match state {
            _ if !has_two_bits => state != 0.0,
            ON => true,
            OFF => false,
            // Intermediate and indeterminate have no opposite, and are neither on nor off.
            0.0 | 3.0 if is_double => return Some(state),
            _ => return None,
        };
        Some(Value::state(kind, is_on != self.rules.invert))
    }

    fn convert_flags(&self, flags: Flags) -> Flags {
        let Some(theirs) = self.their_kind() else {
            return flags;
        };
        let kind = self.kind();
        let is_same_sort = theirs.is_state() && kind.is_state()
            || theirs.is_analog() && kind.is_analog()
            || theirs.is_counter() && kind.is_counter();
        if is_same_sort {
            return flags;
        }
        let common = Flags(flags.0 & COMMON_FLAGS);
        // The point has no flag to say that the analog was over range, or had a reference error.
        if theirs.is_analog() && common != flags {
            return common.without(Flags::ONLINE);
        }
        common
    }
}
