//! What the database hands to its owner.

use std::time::Duration;

use crate::outstation::masters::MasterId;
use crate::outstation::reading::{ControlRecord, Event, Reading};
use crate::protocol::point::PointId;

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
    /// The serial number of the first new entry in the history.
    pub first_entry: Option<u64>,
    pub effects: Vec<Effect>,
}
