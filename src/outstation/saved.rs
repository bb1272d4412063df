//! The state that outlives a process or a change of configuration, and the steps by which it changes.

use std::sync::Arc;

use super::events::{LaneId, Queued};
use super::points::Reading;
use crate::protocol::point::{Classes, PointId};

#[derive(Clone, Debug, PartialEq)]
pub struct SavedPoint {
    pub id: PointId,
    pub reading: Reading,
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
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct SavedMaster {
    pub label: Arc<str>,
    pub events: Vec<(LaneId, Queued)>,
    /// One bit for each kind whose buffer has overflowed.
    pub overflow: u16,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Saved {
    pub points: SavedPoints,
    pub masters: Vec<SavedMaster>,
}

impl Saved {
    pub fn event_count(&self) -> usize {
        self.masters.iter().map(|master| master.events.len()).sum()
    }
}

/// One change to a master's queue.
#[derive(Clone, Debug)]
pub enum QueueChange {
    Added(LaneId, Queued),
    /// This event and every older one in the lane have left.
    Released(LaneId, u64),
    Replaced(LaneId, u64),
    Overflow(u16),
}
