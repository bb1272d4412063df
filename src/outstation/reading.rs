//! What a point shows, an update that changes it, the event that reports the change, and the
//! record of a control.

use crate::protocol::app::{Control, Function, Status};
use crate::protocol::link::Address;
use crate::protocol::point::{Classes, Flags, PointId, Value};
use crate::protocol::time::{Now, Stamp, Timestamp};

/// A point's value, flags and time together.
#[derive(Clone, Debug, PartialEq)]
pub struct Reading {
    pub value: Value,
    pub flags: Flags,
    pub stamp: Stamp,
}

impl Reading {
    /// A good value that the host itself has given a point.
    pub(super) fn online(now: Now, value: f64) -> Self {
        Self {
            value: Value::Number(value),
            flags: Flags::ONLINE,
            stamp: Stamp::host(now),
        }
    }
}

/// A new value for a point.
#[derive(Clone, Debug, PartialEq)]
pub struct Update {
    pub id: PointId,
    /// `None` if the source has gone silent: the point keeps its value and is marked comm-lost.
    pub value: Option<Value>,
    pub flags: Flags,
    /// `None` for now.
    pub stamp: Option<Stamp>,
    /// The device reported it as an event, so it is one here, whatever the deadband or debounce.
    pub is_event: bool,
}

impl Update {
    pub fn online(id: PointId, value: f64) -> Self {
        Self {
            id,
            value: Some(Value::Number(value)),
            flags: Flags::ONLINE,
            stamp: None,
            is_event: false,
        }
    }

    pub fn lost(id: PointId) -> Self {
        Self {
            id,
            value: None,
            flags: Flags::COMM_LOST,
            stamp: None,
            is_event: false,
        }
    }
}

/// A reading that masters are to be told of.
#[derive(Clone, Debug, PartialEq)]
pub struct Event {
    pub id: PointId,
    pub classes: Classes,
    pub reading: Reading,
}

/// One attempt to operate one output.
#[derive(Clone, Debug, PartialEq)]
pub struct ControlRecord {
    pub time: Timestamp,
    pub master: Address,
    pub function: Function,
    pub control: Control,
    pub status: Status,
}
