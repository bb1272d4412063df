//! What the database has to do later.

use std::time::Duration;

use crate::outstation::action::Freeze;
use crate::outstation::masters::MasterId;
use crate::outstation::table::Contact;
use crate::protocol::point::PointId;

/// Scheduling something replaces whatever had the same key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum ScheduleKey {
    Debounce(PointId),
    Pulse(u16),
    /// One for each direction, so that a pulse shorter than the delay still comes through.
    Follow(PointId, bool),
    Freeze,
}

#[derive(Debug)]
pub(super) enum Scheduled {
    Debounce(PointId),
    Pulse(Pulse),
    /// An input, and the value that it is to take.
    Follow(PointId, f64),
    /// With the master by whose clock it is timed.
    Freeze(MasterId, Freeze),
}

/// A train of pulses in progress.
#[derive(Clone, Copy, Debug)]
pub(super) struct Pulse {
    pub index: u16,
    /// For a trip or close, the contact that is pulsed.
    pub contact: Option<Contact>,
    /// The state between pulses and after the last.
    pub rest: bool,
    pub active_time: Duration,
    pub rest_time: Duration,
    /// Changes of state still to come; even while at rest.
    pub edges: u16,
}
