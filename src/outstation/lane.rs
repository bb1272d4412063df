//! How an event is named while it waits in a queue, and once a response has carried it.

use smallvec::SmallVec;

use super::reading::Reading;
use crate::protocol::point::{Classes, Kind};

/// A queue has a lane for each kind and set of classes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct LaneId {
    pub kind: Kind,
    pub classes: Classes,
}

/// An event in its lane.
#[derive(Clone, Debug, PartialEq)]
pub struct Queued {
    /// Orders events across lanes.
    pub serial: u64,
    pub index: u16,
    pub reading: Reading,
}

/// What a response carried.
#[derive(Clone, Debug, Default)]
pub struct Receipt {
    /// For each lane, the serial number of the newest event carried; 0 for none.
    pub(super) marks: SmallVec<[u64; 4]>,
    /// The response had the overflow bit set.
    pub(super) showed_overflow: bool,
}

impl Receipt {
    pub(super) fn mark(&self, lane: usize) -> u64 {
        self.marks.get(lane).copied().unwrap_or(0)
    }
}
