//! What the database hands to its owner.

use std::time::Duration;

use crate::outstation::masters::MasterId;
use crate::outstation::reading::{Event, Reading};
use crate::protocol::app::{Control, Function, Status};
use crate::protocol::link::Address;
use crate::protocol::point::PointId;
use crate::protocol::time::Timestamp;

/// Something that the database's owner must do or pass on.
#[derive(Clone, Debug, PartialEq)]
pub enum Effect {
    Control(ControlRecord),
    Freeze(DeviceFreeze),
    SwitchToModbus {
        master: MasterId,
    },
    TerminalOutput {
        master: MasterId,
        index: u16,
        bytes: Vec<u8>,
    },
    /// The outstation restarts, and is silent for this long.
    Restart(Duration),
}

/// A freeze of counters whose devices do their own freezing.
#[derive(Clone, Debug, PartialEq)]
pub struct DeviceFreeze {
    pub master: MasterId,
    /// Their indices.
    pub counters: Vec<u16>,
    pub clear: bool,
}

/// What has happened since the owner last looked.
#[derive(Debug, Default)]
pub struct Changes {
    pub events: Vec<Event>,
    /// Every change of a point, in order; kept only while `Database::tracking`.
    pub points: Vec<(PointId, Reading)>,
    pub attributes: bool,
    pub effects: Vec<Effect>,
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
