//! The state that outlives a process or a change of configuration, and the steps by which it
//! changes.

use std::time::Duration;

use super::history::SavedHistory;
use super::lane::{LaneId, Queued};
use super::masters::MasterKey;
use super::reading::Reading;
use crate::protocol::link::Address;
use crate::protocol::point::{Classes, Kind, PointId};
use crate::protocol::time::Timestamp;

/// How long the state of an outstation or a master is kept after it has left the configuration.
const KEPT_FOR: Duration = Duration::from_secs(24 * 3600);

/// Whether what left the configuration at `since` need no longer be kept.
pub fn has_expired(since: Timestamp, now: Timestamp) -> bool {
    now.since(since) > KEPT_FOR.as_millis() as i64
}

#[derive(Clone, Debug, PartialEq)]
pub struct SavedPoint {
    pub id: PointId,
    pub reading: Reading,
    /// The reading came from a source or a calculation.
    pub sourced: bool,
    /// The value in the point's latest event.
    pub reported: f64,
    /// What a master has written in place of the configuration's.
    pub deadband: Option<f64>,
    pub classes: Option<Classes>,
}

/// Only what differs from a fresh start.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct SavedPoints {
    pub points: Vec<SavedPoint>,
    pub attributes: Vec<(u8, String)>,
    pub history: SavedHistory,
}

impl SavedPoints {
    pub fn is_empty(&self) -> bool {
        self.points.is_empty() && self.attributes.is_empty() && self.history.entries.is_empty()
    }

    /// Of points and of entries in the history.
    pub fn row_count(&self) -> usize {
        self.points.len() + self.history.entries.len()
    }
}

/// Why a master is shown the overflow bit.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Losses {
    /// The kinds whose buffers have overflowed.
    pub buffers: Vec<Kind>,
    /// Events were lost before they reached the queue, in a device's own buffer for one.
    pub upstream: bool,
}

/// A request that must not act again if its master repeats it.
#[derive(Clone, Debug, PartialEq)]
pub struct SavedRequest {
    pub source: Address,
    pub broadcast: bool,
    pub octets: Vec<u8>,
    /// `None` for a request that is not answered.
    pub response: Option<Vec<u8>>,
    pub time: Timestamp,
}

/// When a master left the configuration.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Absence {
    pub since: Timestamp,
    /// The serial number of the first event that it missed.
    pub serial: u64,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct SavedMaster {
    pub key: MasterKey,
    pub events: Vec<(LaneId, Queued)>,
    pub losses: Losses,
    pub requests: Vec<SavedRequest>,
    pub absence: Option<Absence>,
}

impl SavedMaster {
    pub fn is_empty(&self) -> bool {
        self.events.is_empty() && self.losses == Losses::default() && self.requests.is_empty()
    }
}

/// The whole of one outstation.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Saved {
    pub points: SavedPoints,
    /// The masters that are configured, and then the absent ones.
    pub masters: Vec<SavedMaster>,
    /// No event has had this serial number, or a higher one.
    pub next_serial: u64,
    /// When the outstation left the configuration.
    pub absent_since: Option<Timestamp>,
}

impl Saved {
    pub fn event_count(&self) -> usize {
        self.masters.iter().map(|master| master.events.len()).sum()
    }

    pub fn is_empty(&self) -> bool {
        self.points.is_empty() && self.masters.iter().all(SavedMaster::is_empty)
    }
}

/// One change to what is kept for a master.
#[derive(Clone, Debug)]
pub enum MasterChange {
    /// This event and every older one in the lane have left.
    Released(LaneId, u64),
    Replaced(LaneId, u64),
    Losses(Losses),
    Requests(Vec<SavedRequest>),
}

/// What has changed in an outstation since its latest [`Saved`] or `SavedChanges`.
#[derive(Clone, Debug, Default)]
pub struct SavedChanges {
    pub points: SavedPoints,
    /// New events. Each is here once, and waits for every configured master.
    pub events: Vec<(LaneId, Queued)>,
    /// Each master by its position in the latest [`Saved`].
    pub masters: Vec<(usize, Vec<MasterChange>)>,
}

impl SavedChanges {
    pub fn is_empty(&self) -> bool {
        self.points.is_empty() && self.events.is_empty() && self.masters.is_empty()
    }
}
